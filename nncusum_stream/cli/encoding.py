"""This module lets the commands print on a terminal whose encoding lacks some characters."""

import codecs
import io
import sys

_BARS = dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True))
_IN_ASCII = {"±": "+/-", **_BARS}


def _substitute(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(c) or ascii(c)[1:-1] for c in lacking), error.end


def substitute_in_output() -> None:
    """Print a sign of ours in ASCII where it is lacking, and any other character as an escape."""
    codecs.register_error("nncusum-ascii", _substitute)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="nncusum-ascii")
