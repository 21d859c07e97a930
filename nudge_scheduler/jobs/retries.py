"""Whether a job gets another attempt, and when."""

import random
from dataclasses import dataclass

from nudge_scheduler.backends.failures import seconds_asked

RETRYABLE_STATUSES = frozenset({408, 429, *range(500, 600)})
_LONGEST_BACKOFF = 300.0
_LONGEST_RETRY_AFTER = 3600.0


@dataclass(frozen=True)
class JobLimits:
    """The settings for retrying jobs and keeping results. Times are seconds, and sizes bytes."""

    max_attempts: int
    retry_backoff: float
    max_result: int
    result_ttl: float


def pause_before_retry(attempts: int, backoff: float, retry_after: bytes, now: float) -> float:
    """Return an exponential backoff with jitter, or longer if Retry-After asks for that."""
    ceiling = min(backoff * 2.0 ** min(attempts - 1, 30), _LONGEST_BACKOFF)
    asked = min(seconds_asked(retry_after, now), _LONGEST_RETRY_AFTER)
    return max(asked, ceiling / 2) + random.uniform(0, ceiling / 2)
