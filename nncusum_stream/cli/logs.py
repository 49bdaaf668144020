"""This module sets up logging to standard error, as text or JSON, with secrets masked."""

import json
import logging
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from nncusum_stream.formats.sentences import printable


def masked(text: str, secrets: Sequence[str]) -> str:
    """Return the text with the secrets, bearer tokens and URLs' passwords replaced by stars."""
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    text = re.sub(r"(?i)(bearer )[\w.~+/-]{8,}=*", r"\1***", text)
    return re.sub(r"(://[^:/@\s]*:)\S*@", r"\1***@", text)


class _MaskingFormatter(logging.Formatter):
    """A _MaskingFormatter writes "json", "text" with time and level, or for None a bare message."""

    def __init__(self, log_format: str | None, secrets: Sequence[str]) -> None:
        super().__init__()
        self._log_format = log_format
        self._secrets = secrets

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {"time": time, "level": record.levelname.lower(), "logger": record.name}
        fields["message"] = masked(record.getMessage(), self._secrets)
        if record.exc_info:
            fields["trace"] = masked(self.formatException(record.exc_info), self._secrets)
        if self._log_format == "json":
            return json.dumps(fields)
        prefix = f"{time[:19]}Z {record.levelname:7} " if self._log_format else ""
        line = prefix + printable(fields["message"])
        return f"{line}\n{fields['trace']}" if record.exc_info else line


def set_up_logging(level: str | None, log_format: str | None, secrets: Sequence[str]) -> None:
    """Configure logging. With no level, as for most commands, only warnings and errors show."""
    handler = logging.StreamHandler()
    handler.setFormatter(_MaskingFormatter(log_format, secrets))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("nncusum_stream").setLevel((level or "warning").upper())
    logging.getLogger("faust").setLevel(logging.INFO if level == "debug" else logging.ERROR)
    logging.captureWarnings(True)
    muted = ["apprise", "urllib3"]  # these would log the URLs of notifications
    if level != "debug":
        # The clients log every retry, whereas this package logs when an outage starts and ends.
        muted += ["kafka", "aiokafka", "mode", "py.warnings", "httpx"]
    for name in muted:
        logging.getLogger(name).propagate = False
        logging.getLogger(name).addHandler(logging.NullHandler())
