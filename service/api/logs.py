"""One JSON object per line on standard error. Headers and queries are never logged."""

import json
import logging
from datetime import UTC, datetime
from typing import Any

_LOGGER = logging.getLogger("mdm")


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def configure_logging(level: str) -> None:
    """Libraries speak only from warnings up, since their chatter may quote requests."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=max(logging.WARNING, _number(level)), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in ("mdm", "service"):
        logging.getLogger(name).setLevel(_number(level))


def log(level: int, message: str, error: BaseException | None = None, /, **fields: Any) -> None:
    _LOGGER.log(level, message, exc_info=error, extra={"fields": fields})


def is_logged(level: int) -> bool:
    return _LOGGER.isEnabledFor(level)


def _number(level: str) -> int:
    return logging.getLevelNamesMapping()[level.upper()]
