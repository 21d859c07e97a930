"""The no-proxy shadow: what each request's response time would have been with no queue at all.

Each arrival goes straight to the least busy of some simulated machines, which slow down as the
real ones have been learned to, and it needs the work that it really needed. The shadow runs behind
the real queue, because that work is known only afterwards.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter

from nudge_scheduler.dispatch.record import RESPONDED, RequestRecord
from nudge_scheduler.learning.capacity.model import BackendModel, SimulatedBackend
from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.telemetry.shadow_keys import MachineKeys

# The shadow waits this many seconds for a request to end, or for this many to arrive behind it.
# Then its work is guessed, so that one endless stream cannot stop the shadow.
LONGEST_WAIT, _MOST_PENDING = 120.0, 20_000
_COUNT = attrgetter("count")
_MOST_RUNNING = 5000  # With no proxy, overload piles up requests without end.


class _Machine(SimulatedBackend[RequestRecord]):
    """A simulated machine, with the affinity keys that are warm on it."""

    def __init__(self, model: BackendModel) -> None:
        super().__init__(model)
        self.keys = MachineKeys()


class DirectShadow:
    """A `QueueObserver`. `report` receives each answered request, and its time with no proxy."""

    def __init__(self, report: Callable[[RequestRecord, float], None]) -> None:
        self.mean_size = 0.0  # stands in for a request that never ran, and had no estimate
        self.affinity = Affinity()
        self.report = report
        self._enabled = False
        self._pending: deque[RequestRecord] = deque()
        self._machines: dict[str, _Machine] = {}
        self._models: Mapping[str, BackendModel] = {}  # the latest, which may not apply yet
        self._changes: deque[tuple[float, Callable[[], None]]] = deque()
        self._now = 0.0  # as of the latest `advance`

    def __len__(self) -> int:
        return len(self._pending)

    def set_models(self, models: Mapping[str, BackendModel] | None, now: float = 0.0) -> None:
        """Say how each machine behaves from now on, or with None that this cannot be estimated.

        A changed model applies only once the replay has reached `now`. Until then work was measured
        under the earlier model, and replaying it on a slower machine would invent a backlog.
        """
        self._enabled = models is not None
        if not self._enabled:
            self._pending.clear()
            self._changes.clear()
        earlier, self._machines = self._machines, {}
        for name, model in (models or {}).items():
            machine = self._machines[name] = earlier.get(name) or _Machine(model)
            if name in earlier and model != self._models[name]:
                self._changes.append((now, partial(machine.change, now, model)))
        self._models = models or {}

    def arrived(self, record: RequestRecord) -> None:
        if self._enabled:
            self._pending.append(record)

    def finished(self, record: RequestRecord) -> None:
        """Do nothing: the shadow already has the record, and reads its end in `advance`."""

    def advance(self, now: float, most: int) -> bool:
        """Replay as far as is known. Return True if it stopped only after `most` requests."""
        pending, machines, self._now = self._pending, self._machines.values(), now
        for _ in range(most if machines else 0):
            self._play_until(pending[0].arrived if pending else now)
            if not pending:
                return False
            record = pending[0]
            overdue = now - record.arrived > LONGEST_WAIT or len(pending) > _MOST_PENDING
            if not (record.outcome or overdue):
                return False
            self._arrive(pending.popleft())
        return bool(machines)

    def _arrive(self, record: RequestRecord) -> None:
        machine = min(self._machines.values(), key=_COUNT)
        if machine.count >= _MOST_RUNNING:  # Their times so far will do as lower bounds.
            while machine.count:
                self._step(machine, record.arrived)
        self._start(machine, record, record.arrived)

    def _start(self, machine: _Machine, record: RequestRecord, moment: float) -> None:
        work = self._work_of(record, self._now)
        if record.affinity_key:
            cold = machine.keys.start(record.affinity_key, self.affinity)
            work = self.affinity.size_elsewhere(work, record.estimate.size, record.recency, cold)
        # Until there are shares it may all be computing, which the first model will slow down.
        shares = machine.model.shares
        machine.start(moment, work, record, shares.get(record.prediction.route, float(not shares)))

    def _ended(self, record: RequestRecord, end: float) -> None:
        if record.outcome in RESPONDED:
            self.report(record, end - record.arrived)

    def _work_of(self, record: RequestRecord, now: float) -> float:
        if record.outcome and record.started is not None:
            return record.size
        estimate = self.mean_size if math.isnan(record.estimate.size) else record.estimate.size
        return max(estimate, record.service_until(now))

    def _play_until(self, moment: float) -> None:
        while self._changes and self._changes[0][0] <= moment:
            changed_at, change = self._changes.popleft()
            self._finish_until(changed_at)
            change()
        self._finish_until(moment)

    def _finish_until(self, moment: float) -> None:
        for machine in self._machines.values():
            while (end := machine.next_event) <= moment:
                self._step(machine, end)

    def _step(self, machine: _Machine, end: float) -> None:
        if not (record := machine.step()):
            return
        if record.affinity_key:
            machine.keys.end(record.affinity_key)
        self._ended(record, end)
