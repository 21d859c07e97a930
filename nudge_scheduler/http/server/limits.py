"""What a client may send, and how slowly."""

from dataclasses import dataclass

from nudge_scheduler.http.body import Body, Budget
from nudge_scheduler.http.problems import Problem

PIPELINE = 64
FIELD_OVERHEAD = 32  # counted for each field, as HTTP/2 does, so that many tiny ones add up
LINGER = 2.0  # closing on unread input sends a reset, which can destroy an answer in transit


@dataclass
class ClientLimits:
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
        """For `more` bytes of a body, which would make it `total`."""
        if total > self.max_body:
            return Problem(413, f"The request's body is over {self.max_body} bytes.")
        return None if self.budget.fits(more) else buffers_full()

    def store(self, body: Body, data: bytes) -> None:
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
