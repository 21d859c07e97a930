"""Whether a job gets another attempt, and when."""

import random

from nudge_scheduler.backends.failures import seconds_asked

RETRYABLE_STATUSES = frozenset({408, 429, 500, 502, 503, 504})
_LONGEST_BACKOFF = 300.0
_LONGEST_RETRY_AFTER = 3600.0


def pause_before_retry(attempts: int, backoff: float, retry_after: bytes, now: float) -> float:
    """Return an exponential backoff with jitter, or longer if Retry-After asks for that."""
    ceiling = min(backoff * 2.0 ** min(attempts - 1, 30), _LONGEST_BACKOFF)
    asked = min(seconds_asked(retry_after, now), _LONGEST_RETRY_AFTER)
    return max(asked, ceiling / 2) + random.uniform(0, ceiling / 2)
