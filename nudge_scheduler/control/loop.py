"""Connects the clock-free controller to the running dispatcher."""

import asyncio
import logging
import os
from collections import Counter

from nudge_scheduler.control.decision_log import DecisionLog
from nudge_scheduler.control.feed import LearningFeed, sample_of
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import ResponseKind
from nudge_scheduler.learning.capacity.planner import Member, SlotPlanner
from nudge_scheduler.learning.capacity.samples import Result, Sample
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.telemetry.effect.experiment import Experiment

log = logging.getLogger(__name__)

GOVERN_EVERY = 0.25  # seconds
_REST_AFTER_FIT = 20  # times as long as a step took, which bounds the fit's share of the processor
_LONGEST_UNRESTED = 0.025  # seconds


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ControlLoop:
    """Reviews the controller each second, and puts its policy in force.

    Under `--slots auto`, its owner calls `govern_if_needed` and `refit` every `GOVERN_EVERY`.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        controller: Controller,
        feed: LearningFeed,
        experiment: Experiment,
    ) -> None:
        self.controller, self.experiment, self._feed = controller, experiment, feed
        self._turned_away: int | None = None  # as of the experiment's latest step
        self._dispatcher, self._clock = dispatcher, dispatcher.clock
        self._log = DecisionLog()

    @property
    def slots(self) -> int:
        """The slots that serve the whole queue, including those at other replicas."""
        if planner := self.controller.planner:
            return round(planner.capacity)
        return max(self._dispatcher.pool.all_slots, 1)

    @property
    def max_delay(self) -> float:
        """The most that the policy may delay a request: half of its queue timeout."""
        return self._dispatcher.limits.queue_timeout / 2

    def review(self) -> None:
        controller, now = self.controller, self._clock.now()
        self._dispatcher.reports.flush()
        self._feed.review_speeds()
        if planner := controller.planner:
            self._govern(now, planner)
        else:
            self.experiment.stop()
        controller.history.measure()
        before = controller.guard.message
        refitted = controller.review(now, self.slots, self.max_delay)
        was_split = controller.policy.split
        controller.review_split(now, self._ordinary_slots())
        if refitted or planner or was_split != controller.policy.split:
            self._dispatcher.allocator.propose(controller.in_force)
        self._feed.follow(self._dispatcher.policy, now)
        if controller.guard.message != before:
            log.info("policy: %s", controller.guard.message or "The fallback is over.")

    def govern_if_needed(self) -> None:
        """Govern, unless requests have only come singly and gone. Then `review` is often enough."""
        feed, controller = self._feed, self.controller
        if not controller.planner:
            return
        self._dispatcher.reports.flush()
        if (
            feed.needs_governing
            or feed.unfinished
            or controller.stale
            or controller.mode == "compare"
        ):
            self.govern()
        feed.needs_governing = bool(feed.unfinished)

    def govern(self) -> None:
        """Under `--slots auto`, decide the limits again, and put them in force."""
        if planner := self.controller.planner:
            self._dispatcher.reports.flush()
            self._govern(now := self._clock.now(), planner)
            if self.controller.stale:
                self.controller.history.measure()
                self.controller.review(now, self.slots, self.max_delay)
            # This also starts what can pass a running request that now counts as larger, by age.
            self._dispatcher.allocator.propose(self.controller.in_force)
            self._feed.follow(self._dispatcher.policy, now)

    async def refit(self) -> None:
        """Under `--slots auto`, fit the machines that are due, in steps of a few milliseconds."""
        steps, unrested = self.controller.planner.refit() if self.controller.planner else (), 0.0
        began = self._clock.now()
        for _ in steps:
            unrested += self._clock.now() - began
            # One machine's fit is too short to need a rest. Many take turns, with rests between.
            rest = _REST_AFTER_FIT * unrested if unrested > _LONGEST_UNRESTED else 0.0
            await asyncio.sleep(rest)
            unrested, began = 0.0 if rest else unrested, self._clock.now()
        if unrested:
            self.govern()
            await asyncio.sleep(_REST_AFTER_FIT * unrested)

    def traffic(self) -> Traffic:
        self._dispatcher.reports.flush()
        return self.controller.history.traffic(self._clock.now(), self.slots, self.max_delay)

    def expected_wait(self) -> float:
        """Return the wait of a newcomer at the back of the queue, for Retry-After."""
        dispatcher, history = self._dispatcher, self.controller.history
        if not (size := history.mean_size):
            dispatcher.reports.flush()
        if not size and len(history):
            size = self.traffic().mean
        elif not size and (ticket := next(iter(dispatcher.running), None)):
            size = ticket.record.service_until(self._clock.now())  # Nothing has finished yet.
        return (dispatcher.allocator.depth + 1) * size / self.slots

    def _ordinary_slots(self) -> int | None:
        """Return the slots on the ordinary backends, or None unless some others are large."""
        pool = self._dispatcher.pool
        if not any(each.for_large for each in pool.backends):
            return None
        replica = self._dispatcher.allocator.replica
        pools = replica.replicas if replica and pool.private else 1
        return pools * sum(each.slots for each in pool.healthy if not each.for_large)

    def _members(self) -> dict[str, Member]:
        pool = self._dispatcher.pool
        count = Counter(each.for_large for each in pool.backends)
        hosts = {each.host for each in pool.backends if not each.for_large}
        # The workers of --app are separate processes, so no limit should leave one idle beside a
        # free core. Threads that contend for an interpreter lock can look like fewer cores.
        least = {large: min(n, _cores()) if pool.private else 1 for large, n in count.items()}
        members = {
            name: Member("", None, least.get(large, 1), large, large)
            for name, large in pool.machines_elsewhere.items()
        }
        for each in pool.backends:
            fixed, large = each.slots if each.has_fixed_limit else None, each.for_large
            guest = large and each.host in hosts
            members[each.machine_name] = Member(each.group, fixed, least[large], large, guest)
        return members

    def _govern(self, now: float, planner: SlotPlanner) -> None:
        pool = self._dispatcher.pool
        planner.set_members(self._members())
        names = [*(backend.machine_name for backend in pool.healthy), *pool.machines_elsewhere]
        running: dict[str, list[Sample]] = {name: [] for name in names}
        # On Redis, the leader hears of an end a moment after it happens.
        seen_until, clients, jobs = min(self._dispatcher.allocator.observed_until(), now), 0, 0
        for record in self._feed.unfinished:
            if record.started is None:
                clients, jobs = clients + record.live, jobs + (not record.live)
            elif record.machine in running and record.response_kind is not ResponseKind.OVERLOADED:
                until = max(seen_until, record.started)
                running[record.machine].append(sample_of(record, until, Result.RUNNING))
        leads = not (replica := self._dispatcher.allocator.replica) or replica.leads
        self.controller.govern(now, running, clients, jobs, self._observes(now, planner, leads))
        if leads:
            self._log.review(planner, now)

    def _observes(self, now: float, planner: SlotPlanner, leads: bool) -> bool:
        """Run the experiment if there is one, and return True if nothing is to be held now."""
        experiment, mode = self.experiment, self.controller.mode
        earlier, self._turned_away = self._turned_away, None
        if not leads:
            experiment.interrupt()
        elif mode != "compare":
            experiment.stop()
        else:
            total = self._turned_away = self._dispatcher.allocator.turned_away
            experiment.add_turned_away(0 if earlier is None else max(total - earlier, 0))
            return experiment.advance(now, planner.capacity)
        return mode != "enforce"
