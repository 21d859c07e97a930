"""Whether a job gets another attempt, and when."""

import random
from datetime import UTC
from email.utils import parsedate_to_datetime

RETRYABLE_STATUSES = frozenset({408, 429, 500, 502, 503, 504})
_LONGEST_BACKOFF = 300.0
_LONGEST_RETRY_AFTER = 3600.0


def pause_before_retry(attempts: int, backoff: float, retry_after: bytes, now: float) -> float:
    """Doubles with each attempt, is jittered, and is never less than the backend asked for."""
    ceiling = min(backoff * 2.0 ** min(attempts - 1, 30), _LONGEST_BACKOFF)
    asked = min(_seconds_asked(retry_after.decode("latin-1").strip(), now), _LONGEST_RETRY_AFTER)
    return max(asked, ceiling / 2) + random.uniform(0, ceiling / 2)


def _seconds_asked(retry_after: str, now: float) -> float:
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
