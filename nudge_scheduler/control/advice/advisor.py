"""Keeps the advice current, and logs each item once."""

import asyncio
import logging
import math
from collections import defaultdict
from collections.abc import Callable

from nudge_scheduler.control.advice import affinity, findings
from nudge_scheduler.control.advice.findings import Snapshot
from nudge_scheduler.control.advice.what_if import WhatIf
from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.telemetry.demand import Demand
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.status import Advice

log = logging.getLogger(__name__)

_MOST_RECORDS, _OLDEST_RECORD = 600, 600.0  # The findings examine this many, up to this age.
_COMPARED_WITH_FCFS = 3000  # requests
_KEY_CHANGES_EVERY = 5.0  # seconds
_CALM_REVIEW_EVERY = 5.0  # seconds
_LOG_AGAIN_AFTER = 3600.0  # seconds for which an item must have been absent


class Advisor:
    """Runs the findings each second, or less often while nothing waits and nothing is advised."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        control: ControlLoop,
        measurements: Measurements,
        demand: Demand,
        say: Spelling,
        pattern_of: Callable[[RequestRecord], str],
        inspector: Inspector,
    ) -> None:
        self._dispatcher, self._control, self._measurements = dispatcher, control, measurements
        self._say, self._pattern_of, self._inspector = say, pattern_of, inspector
        self._demand = demand
        self._what_if = WhatIf(control, say)
        self._last_given: dict[str, float] = {}
        self._patterns: dict[RequestRecord, str] = {}  # as of the latest snapshot
        self._key_changes: str | None = None
        self._next_key_review = self._reviewed_at = -math.inf

    async def review_if_due(self) -> None:
        now, given = self._dispatcher.clock.now(), self._measurements
        calm = not (self._dispatcher.allocator.depth or given.replica_advice or given.queue_advice)
        if not calm or now >= self._reviewed_at + _CALM_REVIEW_EVERY:
            self._reviewed_at = now
            await self.review()

    async def review(self) -> None:
        """Update this replica's advice and, unless another replica leads, the whole queue's."""
        snapshot = self._snapshot()
        own = {}
        for finding in (
            findings.slot_held,
            findings.cheap_routes_wait,
            findings.slots_too_high,
            findings.never_queues,
            findings.one_caller,
        ):
            await asyncio.sleep(0)  # This lets a handoff run between findings.
            own[finding.__name__] = finding(snapshot)
        if (planner := self._control.controller.planner) and planner.shares_cores:
            own["large_requests"] = findings.large_requests(snapshot, planner.capacity)
        if own["slots_too_high"]:
            del own["never_queues"]
        own |= await self._affinity_findings(snapshot)
        self._measurements.replica_advice = self._publish(own)
        replica = self._dispatcher.allocator.replica
        self._measurements.queue_advice = self._publish(
            {} if replica and not replica.leads else await self._queue_findings(snapshot)
        )

    async def _affinity_findings(self, snapshot: Snapshot) -> dict[str, str | None]:
        records = [record for each in snapshot.served.values() for record in each]
        if source := self._inspector.affinity:
            return {"no_affinity_keys": affinity.no_affinity_keys(records, source, self._say)}
        if snapshot.now >= self._next_key_review:
            self._next_key_review, found = snapshot.now + _KEY_CHANGES_EVERY, None
            for found in affinity.key_changes(records, self._say):
                if found:
                    break
                await asyncio.sleep(0)
            self._key_changes = found
        return {"key_changes": self._key_changes}

    async def _queue_findings(self, snapshot: Snapshot) -> dict[str, str | None]:
        recent, controller = self._measurements.recent, self._control.controller
        planner, timeouts = controller.planner, controller.client_timeouts.learned
        found = {
            "clients_hang_up": findings.clients_hang_up(snapshot, timeouts),
            "overload": findings.overload(snapshot, self._demand.overload),
            "fell_back": controller.guard.message,
        }
        if planner and planner.shares_cores:
            return found  # The baseline is then no proxy, and the rest compare with a queue.
        pairs = recent.latest(min(_COMPARED_WITH_FCFS, recent.count - recent.excused_until))
        return found | {
            "worse_than_fcfs": findings.worse_than_fcfs(snapshot, pairs, controller.automatic),
            "auto_would_gain": await self._what_if.advice(self._dispatcher.policy, snapshot.now),
        }

    def _snapshot(self) -> Snapshot:
        now, served = self._dispatcher.clock.now(), defaultdict(list)
        known, self._patterns = self._patterns, {}
        for record in list(self._measurements.latest_records)[-_MOST_RECORDS:]:
            if (record in known or record.representative) and (
                now - (record.ended or 0) < _OLDEST_RECORD
            ):
                pattern = known.get(record) or self._pattern_of(record)
                self._patterns[record] = pattern
                served[pattern].append(record)
        tenancy = self._inspector.tenancy
        address_of = None if tenancy.source else tenancy.address
        auto_slots = self._control.controller.planner is not None
        return Snapshot(
            now, self._dispatcher, self._pattern_of, dict(served), self._say, address_of, auto_slots
        )

    def _publish(self, texts: dict[str, str | None]) -> list[Advice]:
        """Return the findings as advice, and log those that are new."""
        now = self._dispatcher.clock.now()
        items = [Advice(kind=k, text=text) for k, text in texts.items() if text]
        for item in items:
            if now - self._last_given.get(item.kind, -math.inf) > _LOG_AGAIN_AFTER:
                harmless = item.kind in ("never_queues", "auto_would_gain", "large_requests")
                log.log(logging.INFO if harmless else logging.WARNING, "advice: %s", item.text)
            self._last_given[item.kind] = now
        return items
