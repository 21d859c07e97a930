"""The shadow of `--mode enforce`, for while the real queue holds nothing.

It has the same simulated machines as the no-proxy shadow, behind a dispatcher of its own that gets
the policy and the limits that would be in force.
"""

import math
import sys
from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter

from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.limits import QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord, ResponseKind
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.telemetry.direct_shadow import LONGEST_WAIT, DirectShadow

_NEXT_EVENT = attrgetter("next_event")


class _Twin(Ticket):
    """Stands for a real request in the shadow's queue."""

    def __init__(self, real: RequestRecord, shadow: "EnforcedShadow") -> None:
        twin = RequestRecord(real.features, real.prediction, share=real.share, live=real.live)
        twin.deadline = real.deadline
        super().__init__(twin)
        self.real, self._shadow = real, shadow
        self.job_id = None if real.live else "job"

    def start(self) -> None:
        self._shadow.run(self)

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        self._shadow.report(self.real, self.record.response)
        return outcome


class EnforcedShadow(DirectShadow):
    """`report` receives each request, and the time that it would have had under `enforce`."""

    _policy: Policy
    _dispatcher: Dispatcher

    def __init__(self, report: Callable[[RequestRecord, float], None]) -> None:
        super().__init__(report)
        self._start_afresh()

    def set_models(self, models: Mapping[str, BackendModel] | None, now: float = 0.0) -> None:
        if (models or {}).keys() != self._machines.keys():
            self._machines.clear()
            self._changes.clear()
            self._start_afresh()
            self._dispatcher.pool.set_backends(Backend(name, sys.maxsize) for name in models or ())
        super().set_models(models, now)

    def set_policy(self, policy: Policy, now: float) -> None:
        """Put a policy in force, once the replay has reached `now`."""
        if self._machines and policy is not self._policy:
            self._policy = policy
            self._changes.append((now, partial(self._dispatcher.allocator.propose, policy)))

    def run(self, twin: _Twin) -> None:
        assert twin.backend
        self._running[twin.real] = twin
        self._start(self._machines[twin.backend.name], twin.real, self._clock.now())

    def _start_afresh(self) -> None:
        self._clock, self._policy = VirtualClock(), Policy()
        reports = Reports(self._clock, lambda _: None, [], [])
        self._dispatcher = Dispatcher(Pool(lambda _: None), reports, self._clock, LocalAllocator)
        self._dispatcher.limits = QueueLimits(queue_timeout=LONGEST_WAIT)
        self._running: dict[RequestRecord, _Twin] = {}

    def _arrive(self, record: RequestRecord) -> None:
        rejected = record.response_kind is ResponseKind.OVERLOADED
        if rejected and all(each.rejects_above == math.inf for each in self._models.values()):
            self.report(record, math.inf)  # No limit has been found that would prevent that.
        else:
            self._dispatcher.submit(_Twin(record, self))

    def _work_of(self, record: RequestRecord, now: float) -> float:
        if record.response_kind is ResponseKind.OVERLOADED:
            return self.mean_size if math.isnan(record.estimate.size) else record.estimate.size
        return super()._work_of(record, now)

    def _ended(self, record: RequestRecord, end: float) -> None:
        self._dispatcher.end(self._running.pop(record), OK)

    def _finish_until(self, moment: float) -> None:
        """The machines share a queue, so their events must be played in order."""
        while (machine := min(self._machines.values(), key=_NEXT_EVENT)).next_event <= moment:
            self._clock.advance_to(machine.next_event)
            self._step(machine, machine.next_event)
        self._clock.advance_to(moment)
