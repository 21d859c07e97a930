"""The advice that whole workloads lead to, from the real core on a fake clock."""

import random
import re

import pytest

from nudge_scheduler.analytic import Workload
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import OK, RequestRecord
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.middleware.embedded import Permit
from nudge_scheduler.runtime import core
from nudge_scheduler.settings.declarations import Settings
from tests.support.clock import FakeClock


@pytest.fixture(autouse=True)
def fake_clock(monkeypatch):
    monkeypatch.setattr(core, "LoopClock", FakeClock)


class Server:
    """A core in front of a simulated backend that has `cores` processors.

    The backend shares its processors equally among its requests if it `time_shares`. Otherwise it
    serves them in the order in which they reached it.
    """

    def __init__(self, slots, cores, time_shares=False, **values):
        settings = Settings(slots=slots, **values)
        self.core = core.Core(settings, [Backend("backend", settings.hard_slots)])
        self._clock, self._cores, self._time_shares = self.core.dispatcher.clock, cores, time_shares
        self._left = {}  # the seconds of work that each ticket at the backend still needs
        self._updated, self._timer = self._clock.now(), None

    async def run(self, requests, seconds):
        """Send each (delay, path, size), and return the latest text of each kind of advice."""
        for delay, path, size in requests:
            self._clock.call_later(delay, self._arrive, path, size)
        given = {}
        for _ in range(seconds):
            self._clock.advance(1)
            await self.core._monitor.flush()
            if planner := self.core.controller.planner:
                list(planner.refit())
            self.core.control.review()
            self.core.demand.sample()
            await self.core._advisor.review()
            given |= {item.kind: item.text for item in self.core.status_builder.status().advice}
        return given

    def _arrive(self, path, size):
        features = Features("GET", path, size, (0,))
        ticket = Permit(RequestRecord(features, self.core.estimator.read(features)))
        ticket.start = lambda: self._clock.call_soon(lambda: self._advance({ticket: size}))
        ticket.conclude = lambda outcome, detail: outcome
        self.core.dispatcher.submit(ticket)

    def _speeds(self):
        active = list(self._left)[: None if self._time_shares else self._cores]
        return {ticket: min(self._cores / len(active), 1) for ticket in active}

    def _advance(self, started=()):
        now = self._clock.now()
        for ticket, speed in self._speeds().items():
            self._left[ticket] -= speed * (now - self._updated)
            if self._left[ticket] < 1e-9:
                del self._left[ticket]
                self.core.dispatcher.end(ticket, OK)
        self._updated = now
        self._left.update(started)
        if self._timer:
            self._timer.cancel()
        if ends := [self._left[ticket] / speed for ticket, speed in self._speeds().items()]:
            self._timer = self._clock.call_later(min(ends), self._advance)


def poisson(sizes, load, slots, count):
    arrivals, sizes = Workload.poisson(sizes, load, slots).jobs(count, seed=0)
    return [(at, "/", size) for at, size in zip(arrivals.tolist(), sizes.tolist(), strict=True)]


@pytest.mark.parametrize("slots", [1, 4])
async def test_a_healthy_queue_gets_no_advice(slots):
    server = Server(slots, cores=slots)
    assert await server.run(poisson("hyperexp:mean=25ms", 0.65, slots, 260 * slots), 15) == {}
    assert server.core.measurements.outcomes[OK] == 260 * slots


async def test_requests_that_wait_inside_the_backend():
    given = await Server(16, cores=1).run(poisson("exp:mean=10ms", 0.8, 1, 400), 10)
    assert "Set --slots auto," in given["slots_too_high"]


async def test_an_overload_is_described_in_requests_and_leaves_the_load_to_the_status():
    given = await Server(1, cores=1).run([(0.01 + n / 25, "/", 0.1) for n in range(275)], 11)
    assert given["overload"].startswith(
        "More work arrives than can be done: in the last 11 s, 275 requests arrived, and there was "
        "capacity for about 110 of the usual size."
    )


@pytest.mark.parametrize("slots", [1, 2, 8, 64])
async def test_following_the_advice_does_not_lead_in_a_circle(slots):
    # In each of six rushes, cheap lookups arrive behind slow exports.
    rush = [(n * 0.005, "/export", 0.1) for n in range(16)]
    rush += [(0.1 + n * 0.04, "/lookup", 0.001) for n in range(40)]
    requests = [(2 * n + delay, path, size) for n in range(6) for delay, path, size in rush]

    async def recommended(slots):
        given = await Server(slots, cores=1, time_shares=True).run(requests, 13)
        return set(re.findall(r"--slots (\w+)", " ".join(given.values())))

    assert await recommended(slots) == {"auto"}
    assert await recommended("auto") == set()


@pytest.mark.parametrize(
    ("export", "values", "remedy"),
    [
        (0.5, {"app": "main:app"}, "Add --large-workers 1,"),
        (0.5, {}, "--backend URL#size=large"),
        (0.02, {}, None),
    ],
)
async def test_a_few_large_requests_call_for_a_process_of_their_own(export, values, remedy):
    rng, now, requests = random.Random(0), 0.0, []
    while (now := now + rng.expovariate(25)) < 30:
        path, size = ("/export", export) if rng.random() < 0.03 else ("/page", 0.012)
        requests.append((now, path, size * rng.uniform(0.8, 1.2)))
    given = await Server("auto", 1, time_shares=True, **values).run(requests, 30)
    if remedy:
        assert "such as GET /export" in given["large_requests"]
        assert remedy in given["large_requests"]
    else:
        assert "large_requests" not in given


async def test_that_advice_names_the_route_that_computes_most_and_not_the_commonest():
    rng, now, requests = random.Random(0), 0.0, []
    sizes = {"/page": 0.006, "/search": 0.2, "/export": 0.8}
    while (now := now + rng.expovariate(20)) < 40:
        [path] = rng.choices(list(sizes), [0.94, 0.04, 0.02])
        requests.append((now, path, sizes[path] * rng.uniform(0.8, 1.2)))
    given = await Server("auto", 1, time_shares=True).run(requests, 40)
    assert "such as GET /export" in given["large_requests"]
