"""This module lets the commands print on a terminal whose encoding lacks some characters."""

import codecs
import io
import sys

BARS = "▁▂▃▄▅▆▇█"  # for a chart in a line of text
_IN_ASCII = {"±": "+/-", **dict(zip(BARS, "_.:-=+*#", strict=True))}


def _substitute(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(c) or ascii(c)[1:-1] for c in lacking), error.end


def substitute_in_output() -> None:
    """Make the output replace a character that it cannot encode, with ASCII or an escape."""
    codecs.register_error("nncusum-ascii", _substitute)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="nncusum-ascii")
