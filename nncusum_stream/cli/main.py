"""The `nncusum-stream` command."""

import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from nncusum_stream.cli.arguments import COMMANDS, parser
from nncusum_stream.cli.logs import masked, set_up_logging
from nncusum_stream.formats.sentences import printable
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.settings import build


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 2 for a wrong setting or file, and 1 for a service that fails."""
    # Before numpy loads: its threads only slow arrays this small.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for number in signal.SIGINT, signal.SIGTERM:  # also when started in the background
        signal.signal(number, _interrupt)
    secrets: list[str] = []
    try:
        values = vars(parser().parse_args(arguments))
        if (command := values.pop("command")) is None:
            parser().print_help()
            return 2
        settings = build(COMMANDS[command], values)
        secrets = settings.secrets()
        level, form = getattr(settings, "log_level", None), getattr(settings, "log_format", None)
        set_up_logging(level, form, secrets)
        import_module(f"nncusum_stream.cli.commands.{command}").run(settings)
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, ServiceError) as error:
        print(f"error: {printable(masked(str(error), secrets))}", file=sys.stderr)
        return 1 if isinstance(error, ServiceError) else 2
    except KeyboardInterrupt:
        return 130
    finally:
        _interrupt_every(0)
    return 0


def _interrupt(*_: object) -> NoReturn:
    """Again and again, since kafka-python swallows an interrupt that lands in one of its tasks."""
    _interrupt_every(3)
    raise KeyboardInterrupt


def _interrupt_every(seconds: float) -> None:
    if sys.platform != "win32":
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, seconds, seconds)
