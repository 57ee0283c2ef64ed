"""Structured logs: one JSON object a line. Never give them a position or a message body."""

import json
import logging
import sys
import time
import traceback
from pathlib import Path
from typing import TextIO

from mcgw.model.times import iso

_logger = logging.getLogger("mcgw")
_logger.addHandler(logging.NullHandler())
_last_said: dict[tuple[str, str], float] = {}


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": iso(record.created),
            "level": record.levelname.lower(),
            "event": record.getMessage().partition("\n")[0],
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[1]:
            line |= describe(record.exc_info[1])
        return json.dumps(line, default=str)


def configure(level: str = "info") -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.raiseExceptions = False  # a full disk would put tracebacks among the JSON lines
    _logger.setLevel(level.upper())


def redirect(old: object, new: TextIO) -> None:
    for handler in logging.getLogger().handlers:
        if isinstance(handler, logging.StreamHandler) and handler.stream is old:
            handler.setStream(new)


def describe(error: BaseException) -> dict[str, object]:
    """Where an unexpected error arose. Its text is left out, since it may quote a message."""
    frames = traceback.extract_tb(error.__traceback__)[-6:]
    where = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames]
    return {"error": type(error).__name__, "where": where}


def debug(event: str, **fields: object) -> None:
    _logger.debug(event, extra={"fields": fields})


def info(event: str, **fields: object) -> None:
    _logger.info(event, extra={"fields": fields})


def warning(event: str, **fields: object) -> None:
    _logger.warning(event, extra={"fields": fields})


def error(event: str, **fields: object) -> None:
    _logger.error(event, extra={"fields": fields})


def recurring(event: str, key: str, **fields: object) -> None:
    """A warning that a peer can cause at will: said at most once in 10 s for each key."""
    now = time.monotonic()
    if now >= _last_said.get((event, key), 0):
        if len(_last_said) > 1000:
            _last_said.clear()
        _last_said[event, key] = now + 10
        warning(event, **fields)
