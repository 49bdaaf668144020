"""Calm logs on standard error, with secrets masked."""

import json
import logging
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from nncusum_stream.formats.sentences import printable


def masked(text: str, secrets: Sequence[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    text = re.sub(r"(?i)(bearer )[\w.~+/-]{8,}=*", r"\1***", text)
    return re.sub(r"(://[^:/@\s]*:)\S*@", r"\1***@", text)


class _Formatter(logging.Formatter):
    def __init__(self, form: str | None, secrets: Sequence[str]) -> None:
        super().__init__()
        self._form, self._secrets = form, secrets

    def format(self, record: logging.LogRecord) -> str:
        message = masked(record.getMessage(), self._secrets)
        trace = (
            masked(self.formatException(record.exc_info), self._secrets) if record.exc_info else ""
        )
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._form == "json":
            fields = {"time": time, "level": record.levelname.lower(), "logger": record.name}
            return json.dumps({**fields, "message": message, **({"trace": trace} if trace else {})})
        start = f"{time[:19]}Z {record.levelname:7} " if self._form else ""
        return start + printable(message) + f"\n{trace}" * bool(trace)


def set_up_logging(level: str | None, form: str | None, secrets: Sequence[str]) -> None:
    """With no level, as for most commands, only our own warnings show."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form, secrets))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("nncusum_stream").setLevel((level or "warning").upper())
    logging.captureWarnings(True)
    for name in "apprise", "urllib3":  # these would log the URLs of notifications
        logging.getLogger(name).propagate = False
        logging.getLogger(name).addHandler(logging.NullHandler())
    if level == "debug":
        logging.getLogger("faust").setLevel(logging.INFO)
        return
    # The clients log every retry. We report each outage once, and when it ends.
    for name in ("kafka", "aiokafka", "mode", "py.warnings", "httpx"):
        logging.getLogger(name).propagate = False
        logging.getLogger(name).addHandler(logging.NullHandler())
    logging.getLogger("faust").setLevel(logging.ERROR)
