"""The log of `xmlpipeline run`. Where the organism's own code has set logging up, that is left in place."""

import json
import logging
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any

from xmlpipeline.cli.terminal import escape_lines
from xmlpipeline.settings.module_logging import after_each_load, all_loggers

_Redact = Callable[[str], str]

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def set_up_logging(level: str | None, format: str | None, redact: _Redact) -> None:
    """Call it once the organism's modules are imported. A `level` or `format` of None was not asked for."""
    own = logging.StreamHandler(sys.stderr)
    own.setFormatter(_JsonFormatter(redact) if format == "json" else _TextFormatter(redact))
    settle = partial(_settle, own, _Masking(redact), level, format)
    root, ours = logging.getLogger(), logging.getLogger("xmlpipeline")
    if level is None and not root.handlers and not ours.level and root.level > logging.INFO:
        ours.setLevel(logging.INFO)
    settle()
    after_each_load[:] = [settle]  # A reload may run the modules' own set-up again.
    if format == "json":
        logging.captureWarnings(True)


def _settle(own: logging.Handler, masking: logging.Filter, level: str | None, format: str | None) -> None:
    root = logging.getLogger()
    users = [handler for handler in root.handlers if handler is not own]
    for handler in users:
        if format is not None and getattr(handler, "stream", None) is sys.stderr:
            root.removeHandler(handler)
    if format is not None or not users:
        root.addHandler(own)
    else:
        root.removeHandler(own)
    if level is not None:
        root.setLevel(level.upper())
    for logger in all_loggers():
        for handler in list(logger.handlers):
            if handler is not own:
                handler.addFilter(masking)
        # `dictConfig` disables the loggers that exist already, and ours always do.
        if logger.name.partition(".")[0] == "xmlpipeline":
            logger.disabled = False


class _Masking(logging.Filter):
    """Masks secrets for a handler whose formatter is not ours. A record with none stays as it is."""

    def __init__(self, redact: _Redact) -> None:
        super().__init__()
        self._redact = redact

    def filter(self, record: logging.LogRecord) -> bool:
        try:
            message = record.getMessage()
        except Exception:
            return True  # The handler reports that, as it would have.
        if (masked := self._redact(message)) != message:
            record.msg, record.args = masked, ()
        if record.exc_info:
            text = logging.Formatter().formatException(record.exc_info)
            if (masked := self._redact(text)) != text:
                record.exc_info, record.exc_text = None, masked
        return True


class _TextFormatter(logging.Formatter):
    def __init__(self, redact: _Redact) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self._redact = redact

    def formatMessage(self, record: logging.LogRecord) -> str:
        thread_id, agent = vars(record).get("thread_id"), vars(record).get("agent")
        named = thread_id is None or str(thread_id) in record.message
        step = "" if named else f"[{agent} in thread {thread_id}] "
        return f"{self.formatTime(record, self.datefmt)} {record.levelname} {step}{record.message}"

    def format(self, record: logging.LogRecord) -> str:
        # Indented, so that a line break in a payload cannot pass for the start of a record.
        return escape_lines(self._redact(super().format(record))).replace("\n", "\n  ")


class _JsonFormatter(logging.Formatter):
    """One object a line, in ASCII, with whatever was passed as `extra`."""

    def __init__(self, redact: _Redact) -> None:
        super().__init__()
        self._redact = redact

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields: dict[str, Any] = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname,
            "logger": record.name,
            "message": self._redact(record.getMessage()),
        }
        extra = {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        extra |= {key: vars(record).get(key) for key in ("thread_id", "agent")}
        extra["exception"] = self.formatException(record.exc_info) if record.exc_info else record.exc_text
        extra["stack"] = record.stack_info
        for key, value in extra.items():
            if value is not None:
                fields.setdefault(str(key), self._masked(value))
        return json.dumps(fields)

    def _masked(self, value: object) -> object:
        if isinstance(value, str):
            return self._redact(value)
        try:
            return json.loads(self._redact(json.dumps(value, default=str, allow_nan=False)))
        except (TypeError, ValueError, RecursionError):
            return self._redact(repr(value))
