"""The scheduler's own log, on standard error."""

import json
import logging
from datetime import UTC, datetime
from typing import Any


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def formatter(as_json: bool) -> logging.Formatter:
    return _JsonLines() if as_json else logging.Formatter("%(asctime)s %(levelname)-7s %(message)s")


def worker_log_config(level: str, as_json: bool) -> dict[str, Any]:
    """Applies --log-level and --log-format to uvicorn. The app configures the root logger."""
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"nudge": {"()": f"{__name__}.{formatter.__name__}", "as_json": as_json}},
        "handlers": {"nudge": {"class": "logging.StreamHandler", "formatter": "nudge"}},
        "loggers": {
            "uvicorn": {"handlers": ["nudge"], "level": level.upper(), "propagate": False},
            "uvicorn.error": {"level": level.upper()},
        },
    }


def start_logging(level: str, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(formatter(as_json))
    logging.basicConfig(level=level.upper(), handlers=[handler])
