"""Each reason for not serving a request, mapped to its answer here and nowhere else."""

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
