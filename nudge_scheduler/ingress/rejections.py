"""Maps each reason for not serving a request to its error response."""

import math
from collections.abc import Callable, Collection, Mapping

from starlette.types import Send

from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.http.problems import Problem

_LONGEST_RETRY_AFTER = 3600
_RESPONSES = {
    Outcome.QUEUE_FULL: (429, "The queue is full."),
    Outcome.QUEUE_TIMEOUT: (503, "The request waited too long for a slot."),
    Outcome.LATE: (503, "The request could not have been completed within its deadline."),
    Outcome.NO_BACKEND: (503, "Every backend is unreachable or unhealthy."),
    Outcome.UNAVAILABLE: (503, "The scheduler is stopping or, if it uses Redis, cannot reach it."),
    Outcome.REQUEST_TIMEOUT: (504, "The backend did not finish in time."),
    Outcome.BAD_GATEWAY: (502, "The backend failed."),
}


def problem_of(outcome: Outcome, detail: str = "") -> Problem:
    status, usual_detail = _RESPONSES[outcome]
    return Problem(status, detail or usual_detail, outcome)


class Rejections:
    """Builds error responses with Retry-After, and with CORS headers for the allowed `origins`."""

    def __init__(self, expected_wait: Callable[[], float]) -> None:
        self._expected_wait = expected_wait
        self.origins: Collection[str] = ()

    def of(self, outcome: Outcome, detail: str = "") -> Problem:
        problem = problem_of(outcome, detail)
        if outcome in (Outcome.QUEUE_FULL, Outcome.QUEUE_TIMEOUT, Outcome.LATE):
            seconds = min(max(math.ceil(self._expected_wait()), 1), _LONGEST_RETRY_AFTER)
            problem.headers["Retry-After"] = str(seconds)
        return problem

    def cors_headers(self, index: Mapping[bytes, bytes], exposed: str) -> dict[str, str]:
        """Return the headers that let a page on an allowed origin read the scheduler's response."""
        origin, headers = index.get(b"origin", b"").decode("latin-1"), {}
        if origin in self.origins:
            headers["Access-Control-Allow-Origin"] = origin
            headers["Access-Control-Allow-Credentials"] = "true"
        elif "*" in self.origins:
            headers["Access-Control-Allow-Origin"] = "*"
        if self.origins:
            headers |= {"Access-Control-Expose-Headers": exposed, "Vary": "Origin"}
        return headers

    def with_cors(self, problem: Problem, method: str, index: Mapping[bytes, bytes]) -> Problem:
        """Return the problem with CORS headers added for the request whose headers are `index`."""
        headers = problem.headers = problem.headers | self.cors_headers(index, "Retry-After")
        asked = method == "OPTIONS" and index.get(b"access-control-request-method")
        # A browser hides a failed preflight's status from the page. The preflight therefore
        # succeeds, so that the page can read the rejection of the real request.
        if asked and problem.status in (429, 503) and "Access-Control-Allow-Credentials" in headers:
            named = index.get(b"access-control-request-headers", b"")
            headers["Access-Control-Allow-Methods"] = asked.decode("latin-1")
            headers["Access-Control-Allow-Headers"] = named.decode("latin-1")
            headers["Access-Control-Max-Age"] = "0"
            return Problem(200, problem.detail, problem.outcome, headers)
        return problem


async def send_problem(problem: Problem, send: Send) -> None:
    """Send a problem as an ASGI response."""
    document = problem.document()
    stated = problem.headers | {"Content-Length": str(len(document))}
    headers = [(name.lower().encode(), value.encode("latin-1")) for name, value in stated.items()]
    await send({"type": "http.response.start", "status": problem.status, "headers": headers})
    await send({"type": "http.response.body", "body": document})
