"""Each reason for not serving a request, mapped to its answer here and nowhere else."""

from starlette.types import Send

from nudge_scheduler.dispatch.visit import Outcome
from nudge_scheduler.wire.problems import Problem

_ANSWERS = {
    Outcome.QUEUE_FULL: (429, "The queue is full."),
    Outcome.QUEUE_TIMEOUT: (503, "The request waited too long for a slot."),
    Outcome.NO_BACKEND: (503, "Every backend is unreachable or unhealthy."),
    Outcome.UNAVAILABLE: (503, "The scheduler is stopping or, if it uses Redis, cannot reach it."),
    Outcome.REQUEST_TIMEOUT: (504, "The backend did not finish in time."),
    Outcome.BAD_GATEWAY: (502, "The backend failed."),
}


def problem_of(outcome: Outcome, detail: str = "") -> Problem:
    status, usual_detail = _ANSWERS[outcome]
    return Problem(status, detail or usual_detail, outcome)


async def send_problem(problem: Problem, send: Send) -> None:
    """Through ASGI."""
    document = problem.document()
    stated = problem.headers | {"Content-Length": str(len(document))}
    headers = [(name.lower().encode(), value.encode("latin-1")) for name, value in stated.items()]
    await send({"type": "http.response.start", "status": problem.status, "headers": headers})
    await send({"type": "http.response.body", "body": document})
