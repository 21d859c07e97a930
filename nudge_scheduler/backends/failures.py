"""What a backend's status codes mean for learning and for its health."""

from datetime import UTC
from email.utils import parsedate_to_datetime
from time import time
from typing import NamedTuple

from nudge_scheduler.dispatch.record import RequestRecord, ResponseKind
from nudge_scheduler.http.client.messages import Response

_UNAVAILABLE_STATUSES = frozenset({429, 502, 503, 504})
FAILING_STATUSES = _UNAVAILABLE_STATUSES | {500}
_OVERLOADED_STATUSES = 429, 503
_SUCCESS = ResponseKind.SUCCESS


def note_status(record: RequestRecord, status: int) -> None:
    """Record that a response has begun."""
    record.status, record.response_kind = status, _SUCCESS
    if status >= 400:
        overloaded = status in _OVERLOADED_STATUSES
        record.response_kind = ResponseKind.OVERLOADED if overloaded else ResponseKind.ERROR


class Failure(NamedTuple):
    """One request's failure, as it counts against a backend."""

    cause: str  # a label of nudge_backend_failures_total
    detail: str  # completes "it ..."
    opens_circuit: bool = True  # A 500 does not, because the request is usually its cause.
    retry_after: float = 0.0

    @property
    def by_status(self) -> bool:
        return self.cause == "status"

    @classmethod
    def of(cls, response: Response) -> "Failure":
        status = response.status
        asked = seconds_asked(response.index.get(b"retry-after", b""), time())
        return cls("status", f"answered {status}", status in _UNAVAILABLE_STATUSES, asked)


def seconds_asked(retry_after: bytes, now: float) -> float:
    """Return the wait that a Retry-After header asks for, or 0 if it cannot be read."""
    if retry_after.isdigit():
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after.decode("latin-1"))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
