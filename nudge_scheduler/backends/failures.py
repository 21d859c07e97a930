"""Which answers and faults count against a backend."""

from datetime import UTC
from email.utils import parsedate_to_datetime
from time import time
from typing import NamedTuple

from nudge_scheduler.http.client.messages import Response

_UNWELL = frozenset({429, 502, 503, 504})
FAILING_STATUSES = _UNWELL | {500}


class Failure(NamedTuple):
    cause: str  # a label of nudge_backend_failures_total
    detail: str  # completes "it ..."
    holds: bool = True  # a 500 does not hold the line: it is usually the request's own doing
    retry_after: float = 0.0

    @classmethod
    def of(cls, response: Response) -> "Failure":
        asked = seconds_asked(response.index.get(b"retry-after", b""), time())
        return cls("status", f"answered {response.status}", response.status in _UNWELL, asked)


def seconds_asked(retry_after: bytes, now: float) -> float:
    if retry_after.isdigit():
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after.decode("latin-1"))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
