"""Limits on how much a client may send and how slowly, and the errors for exceeding them."""

import math
from dataclasses import dataclass

from nudge_scheduler.http.body import Body, Budget
from nudge_scheduler.http.problems import Problem

PIPELINE = 64
# Each header counts this many extra bytes, as in HTTP/2, so that many tiny headers add up.
FIELD_OVERHEAD = 32
# Closing a socket with unread input sends a reset, which can destroy a response in transit. The
# server therefore discards input for this many seconds before it closes.
LINGER = 2.0
LEAST_RATE = 1024  # Bytes a second. A client that averages less than this is trickling.


class Pace:
    """The deadline of a transfer, which passes only if the client stalls or trickles.

    Each byte earns the time that it would take at `LEAST_RATE`, up to a timeout ahead of the clock.
    """

    __slots__ = ("_deadline", "_transferred")

    def __init__(self) -> None:
        self._transferred, self._deadline = 0, math.inf

    def time_left(self, transferred: int, timeout: float, now: float) -> float:
        """Note the total number of bytes so far, and return the time to the deadline."""
        earned, self._transferred = (transferred - self._transferred) / LEAST_RATE, transferred
        self._deadline = min(self._deadline + max(earned, 0), now + timeout)
        return self._deadline - now


@dataclass
class ClientLimits:
    """The limits that apply to client connections. Sizes are in bytes and timeouts in seconds."""

    max_header: int
    max_body: int
    max_connections: int
    header_timeout: float
    body_timeout: float
    idle_timeout: float
    send_timeout: float
    response_buffer: int
    budget: Budget

    def head_too_large(self) -> Problem:
        return Problem(431, f"The request's head is over {self.max_header} bytes.")

    def check_body_size(self, total: int, more: int) -> Problem | None:
        """Return the error, if any, for accepting `more` bytes that bring a body to `total`."""
        if total > self.max_body:
            return Problem(413, f"The request's body is over {self.max_body} bytes.")
        return None if self.budget.fits(more) else buffers_full()

    def store(self, body: Body, data: bytes) -> None:
        """Append `data` to a request body, or raise a `Problem` if it cannot be buffered."""
        if problem := self.check_body_size(body.size + len(data), len(data)):
            raise problem
        try:
            body.append(data)
        except OSError as error:
            raise Problem(503, f"The body could not be buffered: {error.strerror}.") from None


def buffers_full() -> Problem:
    return Problem(503, "The scheduler's buffers are full.")


def too_many_connections() -> Problem:
    return Problem(503, "The scheduler has too many open connections.")


def too_slow(part: str) -> Problem:
    return Problem(408, f"The request's {part} did not arrive in time.")
