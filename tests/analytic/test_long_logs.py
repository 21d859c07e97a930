"""A long log costs `tune` no more simulation than a short one, and its progress is reported."""

from dataclasses import replace

import numpy as np
import pytest

from nudge_scheduler.analytic import Trace, Workload, tune
from nudge_scheduler.analytic.simulation.server import Server
from nudge_scheduler.analytic.tuning import log_review, slot_search, tuner

PEAK = 1000


def with_a_peak(count):
    """Return a quiet log, in the middle of which the requests to /peak come five times as fast."""
    rng, peak = np.random.default_rng(0), np.arange(count) // PEAK == count // PEAK // 2
    large = np.arange(count) % 10 == 0
    gaps = rng.uniform(0.5, 1.5, count) * np.where(peak, 0.04, 0.2)
    routes = [f"/{'peak' if p else 'quiet'}/{each}" for p, each in zip(peak, large, strict=True)]
    trace = Trace(gaps.cumsum() - gaps[0], np.where(large, 0.2, 0.01), routes)
    return Workload.replay(trace)


def test_the_busiest_requests_keep_their_routes_and_logged_times():
    whole = replace(with_a_peak(10 * PEAK), logged=np.arange(10.0 * PEAK))
    part = whole.busiest(PEAK)
    first = int(part.logged[0])
    assert abs(first - 5 * PEAK) <= 1
    assert part.trace.routes == whole.trace.routes[first : first + PEAK]
    assert (part.trace.arrivals[0], len(part.trace.sizes), part.load) == (0, PEAK, whole.load)
    assert whole.busiest(10 * PEAK) is whole


@pytest.fixture
def simulated(monkeypatch):
    """Lower the bound to `PEAK`, and collect the sizes of the scheduler's chunks of requests."""
    for module in (tuner, slot_search, log_review):
        monkeypatch.setattr(module, "MAX_LEARNED_REQUESTS", PEAK)
    counts, feed = [], Server.feed
    monkeypatch.setattr(Server, "feed", lambda s, j: counts.append(len(j.sizes)) or feed(s, j))
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("count", [3 * PEAK, 30 * PEAK])
def test_the_scheduler_is_simulated_on_the_peak_alone(simulated, count):
    whole, shares = with_a_peak(count), []
    tuning = tune(whole, policy="auto", progress=shares.append)
    assert sum(simulated) == 2 * PEAK
    assert tuning.fcfs["p50"] > 0.05  # In the quiet part, most requests do not wait.
    assert shares == sorted(shares) and shares[-1] == 1
    found = log_review.review(whole, tuning, "learned", "auto", None, None)
    assert f"--jobs {count} takes them all" in found.notes[0]


@pytest.mark.slow
def test_progress_never_goes_back_while_limits_are_tried(simulated):
    shares, unset = [], dict.fromkeys(("target", "deadline", "jobs"))
    options = {"policy": "auto", "guard": True, "guaranteed": False, "seed": 0, "noise": 0}
    options |= {"estimates": "learned", "patience": np.inf, "progress": shares.append, **unset}
    slot_search.tune_slots(with_a_peak(5 * PEAK), 1, 256, **options)
    assert sum(simulated) == 4 * PEAK
    assert shares == sorted(shares) and shares[-1] == 1
