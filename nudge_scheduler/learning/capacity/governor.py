"""Decides one machine's limit. It is a pure function, and gives the reason for its decision.

docs/architecture.md has the table of reasons. The first that applies decides, and `_RULES` has each
mode's limit. Every doubt leads to `open`, which is how the backend would run with no proxy.
"""

import math
from enum import StrEnum
from typing import NamedTuple

from nudge_scheduler.learning.capacity.fit import BELIEVED, Fit
from nudge_scheduler.policy.machine import MachineLimit, Speed


class Mode(StrEnum):
    """How a machine is limited."""

    FIXED = "fixed"
    OPEN = "open"
    RAMP = "ramp"
    STEADY = "steady"
    BACKLOG = "backlog"
    OVERLOAD = "overload"


class _Rule(NamedTuple):
    gains: tuple[float, ...]  # The limit is the capacity times each of these in turn.
    slack: float  # the part of the waiting weight that is added to it
    passing: bool


OVERLOAD_GAIN = 2.0
# With slack, a wrong model can hold back only four fifths of the requests, and the concurrency
# varies enough to correct it. Where nothing else makes it vary, the gains do.
_RULES = {
    Mode.STEADY: _Rule((1.0,), slack=0.25, passing=True),
    Mode.BACKLOG: _Rule((1.0, 2.0), slack=0.25, passing=True),
    Mode.OVERLOAD: _Rule((1.0, OVERLOAD_GAIN), slack=0.0, passing=False),
}
_UNLIMITED = _Rule((math.inf,), slack=0.0, passing=False)
_REASONS = {
    "fixed": (Mode.FIXED, "Its limit is the number that was given."),
    "observing": (Mode.OPEN, "Enforcement is off just now, so it is not limited."),
    "outage": (Mode.RAMP, "After the outage, its limit doubles until the backlog is gone."),
    "unproven": (Mode.RAMP, "It gets twice what it has handled well, so that tenants can share."),
    "no_slowdown": (Mode.OPEN, "It is not limited."),
    "lost": (Mode.OPEN, "It is not limited for now, because that did worse than no proxy."),
    "stalled": (Mode.OPEN, "It is not limited for now, because its requests seem to be stalled."),
    "overloaded": (Mode.OVERLOAD, "It is overloaded, so its limit is firm and requests wait here."),
    "batches": (Mode.OPEN, "It is not limited, because that would cost throughput."),
    "jobs": (Mode.BACKLOG, "It gets jobs as fast as it can do them."),
    "quick": (Mode.OPEN, "It is not limited, because it is nearly as quick as the scheduler."),
    "doubtful": (Mode.OPEN, "It is not limited for now, because the evidence for that is weak."),
    "unpredictable": (Mode.OPEN, "It is not limited, because large requests cannot be told apart."),
    "slows": (Mode.STEADY, "While it is busy, further requests that compute wait in the queue."),
}
# A ramp starts low enough to show a small machine's capacity. Clients must not be held as jobs may.
_FIRST_FOR_JOBS, _FIRST_AFTER_OUTAGE, _FIRST_FOR_TENANTS = 2, 4, 8
_DOUBLES_EVERY = 2.0  # seconds, after an outage
_WITHHELD = 0.99  # The slack must add up to a whole request before one more starts.
_BATCH = 8  # requests for each core
_STANDING = 2  # A backlog stands if it has stayed above this many requests for each core.


class Signals(NamedTuple):
    """All that the governor knows of one machine, apart from its fit."""

    most: int  # requests: --max-slots, or fewer if the machine fails above that
    least: int = 1  # the workers of --app that should be kept busy
    fixed: int | None = None
    observing: bool = False
    probe: int = 0
    proven: int = 0  # the most requests at once that it has handled
    typical_share: float = 1.0  # of the requests that can be held
    machines: int = 1  # that share the queue
    backlog: float = 0.0  # the least weight that was running or waiting for it in the last second
    jobs_waiting: bool = False
    contested: bool = False  # Deadlines or fair shares apply, or clients are timing out.
    tenants: bool = False
    stalled: bool = False
    lost: bool = False  # The guard has stepped back.
    unpredictable: bool = False
    quick: bool = False  # The slowdown that is seen may be the scheduler's own.
    since_outage: float = math.inf  # seconds, while the outage's backlog still waits
    phase: int = 0  # counts the turns of the gains
    was: Mode = Mode.OPEN


class Decision(NamedTuple):
    """A machine's mode and limit, and the reason as one word."""

    mode: Mode
    limit: MachineLimit
    reason: str

    @property
    def explanation(self) -> str:
        return _REASONS[self.reason][1]


def govern(fit: Fit, signals: Signals) -> Decision:
    model, reason = fit.model, _reason(fit, signals)
    # Fair shares order only the requests that still wait here. So with tenants there is always a
    # ceiling, or one tenant's flood would reach the backend ahead of everyone else.
    ramps = signals.tenants and reason not in ("fixed", "observing", "overloaded")
    if ramps and _REASONS[reason][0] is Mode.OPEN:
        reason = "unproven"
    mode, ceiling = _REASONS[reason][0], signals.fixed or signals.most
    if reason == "outage":
        known = model.capacity / signals.typical_share if fit.believed else signals.proven
        doublings = min(signals.since_outage // _DOUBLES_EVERY, 30)
        ceiling = min(ceiling, math.ceil((known or _FIRST_AFTER_OUTAGE) * 2**doublings))
    if ramps:
        ceiling = min(ceiling, max(2 * signals.proven, _FIRST_FOR_TENANTS))
    gains, slack, passing = _RULES.get(mode, _UNLIMITED)
    weight = max(_useful(fit), signals.least * signals.typical_share)
    weight *= gains[signals.phase % len(gains)]
    # Inside a backend that queues, an extra request gains nothing and can no longer be passed.
    withheld, slack = (_WITHHELD, slack / 5) if model.queues else (0, slack)
    jobs = (
        math.inf if signals.observing else max(2 * signals.proven, _FIRST_FOR_JOBS, signals.least)
    )
    limit = MachineLimit(
        ceiling=ceiling,
        weight=weight - withheld,
        slack=slack * signals.typical_share / signals.machines,
        passing=passing and not model.queues,  # There, a request would only wait inside.
        jobs=signals.fixed or jobs,
        probe=signals.probe,
        slots=max(math.ceil(min(weight / signals.typical_share - 0.25, ceiling)), 1),
        speed=Speed(model.capacity, model.speed.batching),
        shares={} if model.queues else model.shares,
        other_share=float(model.queues),  # A request holds a worker even while it waits.
    )
    return Decision(mode, limit, reason)


def _useful(fit: Fit) -> float:
    """Return the weight at which the machine has most of its throughput."""
    return fit.model.capacity * (_BATCH if fit.model.speed.batching else 1)


def _reason(fit: Fit, signals: Signals) -> str:
    if signals.fixed:
        return "fixed"
    if signals.observing:
        return "observing"
    if signals.since_outage < math.inf:
        return "outage"
    if not fit.believed:
        return "no_slowdown"
    if signals.lost:
        return "lost"
    if signals.stalled:
        return "stalled"
    # An overload lasts until its backlog is gone, or its end would release that all at once.
    per_core = 1 if signals.was is Mode.OVERLOAD else _STANDING
    per_core *= 8 if signals.unpredictable else 1  # One huge request can cause such a backlog.
    standing = signals.backlog > per_core * _useful(fit)
    refuted = fit.latest_evidence < -BELIEVED
    if signals.contested and standing and not refuted:
        return "overloaded"
    if fit.model.speed.batching:
        return "batches"
    if signals.jobs_waiting:
        return "jobs"
    if signals.quick:
        return "quick"
    # A backlog raises the concurrency, so the latest evidence should be positive. A backend that
    # queues gets too little slack for that.
    expected = -2 if fit.model.queues else 0
    if standing and (fit.evidence < BELIEVED / 2 or fit.latest_evidence < expected):
        return "doubtful"
    return "unpredictable" if signals.unpredictable and not fit.model.queues else "slows"
