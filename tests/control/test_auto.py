import importlib.util
import time

import numpy as np
import pytest

from loadgen import mixes
from loadgen.studies.auto import over_recordings
from nudge_scheduler.analytic import Choice, Workload, simulate, tune
from nudge_scheduler.policy.classes import Estimate
from tests.support.client import eventually


def ratios(workload, policy="auto", estimates="learned", **options):
    result = simulate(workload, Choice(policy), estimates=estimates, **options)
    return np.array([result.ratio(target).value for target in ("mean", "p50", "p99", "p99.9")])


@pytest.mark.slow
def test_it_gains_on_recordings_of_real_backends_from_a_cold_start():
    each = np.array([ratios(mixes.recording(name)) for name in mixes.RECORDINGS])
    mean, _, p99, _ = np.exp(np.log(each).mean(axis=0))
    assert mean <= 0.85
    assert p99 <= 0.95
    assert (each[:, 2:].max(axis=0) <= [1.03, 1.25]).all()


@pytest.mark.slow
def test_it_gains_in_rushes_that_follow_idle_time():
    mean, _, p99, _ = over_recordings(mixes.rushes, seeds=2)
    assert mean <= 0.78
    assert p99 <= 0.92


@pytest.mark.slow
def test_it_gains_within_the_first_300_requests():
    mean, _, p99, _ = over_recordings(mixes.cold_start, seeds=10)
    assert mean <= 0.85
    assert p99 <= 1.03


@pytest.mark.slow
@pytest.mark.parametrize("name", mixes.RECORDINGS)
def test_a_learned_boost_does_no_harm_on_them(name):
    assert ratios(mixes.recording(name), "boost")[2] <= 1.05


@pytest.mark.slow
def test_tune_answers_auto_for_a_recording_too_short_to_choose_settings_on():
    tuning = tune(mixes.recording("thumbnails-quiet"), policy="auto", estimates="learned")
    assert tuning.settings["policy"] != "fcfs"
    assert tuning.policy["mean"] < 0.85 * tuning.fcfs["mean"]


@pytest.mark.slow
@pytest.mark.parametrize(("share", "factor", "reserve"), [(0.005, 200, 3), (0.2, 20, 0)])
def test_slots_are_reserved_only_against_the_rare_and_huge(share, factor, reserve):
    workload = mixes.two_routes(share, factor, slots=8, jobs=40_000, seed=1)
    result = simulate(workload, Choice("auto"), estimates="learned")
    assert result.settings.parameters.reserve == reserve
    assert result.ratio("p99").value <= (0.3 if reserve else 1.05)


def test_estimates_that_say_nothing_leave_it_at_nudge():
    result = simulate(
        Workload.poisson("hyperexp", 0.8), Choice("auto"), estimates="random", jobs=20_000
    )
    assert result.settings.name == "nudge"
    assert "cannot tell" in result.notes[-1]


def has_served(nudge, count, mean="50ms"):
    """As if that much traffic had just gone through, with its sizes known."""
    arrivals, sizes = Workload.poisson(f"hyperexp:mean={mean}", 0.8).jobs(count, seed=0)
    arrivals += time.monotonic() - arrivals[-1]
    history = nudge.scheduler.core.controller.history
    for arrived, size in zip(arrivals.tolist(), sizes.tolist(), strict=True):
        history.arrived(arrived)
        history.served(arrived, size, Estimate(size))


def policy_is(name):
    return lambda status: status["policy"] == name


@pytest.mark.slow
async def test_it_switches_with_requests_waiting(serve, backend):
    nudge = await serve(policy="auto")
    assert "until 20 requests" in (await nudge.status())["auto"]
    await nudge.get("/hold")
    holder = await backend.held()
    waiting = await nudge.enqueue("/large", size=100)
    has_served(nudge, 3000)
    await nudge.status_becomes(policy_is("boost"))
    later = await nudge.enqueue("/small", size=0.001)
    holder.respond()
    assert [await waiting.status(), await later.status()] == [200, 200]


@pytest.mark.slow
async def test_it_needs_no_extra(serve, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "numba" else find(n))
    nudge = await serve(policy="auto")
    has_served(nudge, 2000)
    assert (await nudge.status_becomes(policy_is("boost")))["parameters"]["gamma"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["auto", "boost", "nudge-m"])
async def test_a_regression_against_the_shadow_sends_a_learned_policy_back_to_nudge(serve, policy):
    nudge = await serve(policy=policy)
    has_served(nudge, 900)
    for steps, words in enumerate(("toward Nudge", "to Nudge"), 1):
        await nudge.status_becomes(lambda status: status["policy"] != "nudge")
        for _ in range(3000 * steps):  # The guard skips some after a fallback.
            nudge.scheduler.core.controller.recent.add(1.2, 1.0)
        status = await nudge.status_becomes(lambda s, words=words: words in (s["auto"] or ""))
        assert "was 1.20 times the shadow's" in status["auto"]
        assert (await nudge.metrics())["nudge_policy_steps_back"] == steps
    assert status["policy"] == "nudge"
    await nudge.status_becomes(lambda s: "fell_back" in [item["kind"] for item in s["advice"]])


async def test_parameters_that_were_given_stand(serve):
    controller = (await serve(policy="boost", gamma=2)).scheduler.core.controller
    for _ in range(5000):
        controller.recent.add(2.0, 1.0)
    controller.review(0.0, 1, 30.0)
    assert controller.guard.steps_back == 0


@pytest.mark.slow
async def test_what_it_has_learned_outlasts_a_restart(serve, tmp_path):
    settings = {"policy": "auto", "store": str(tmp_path / "jobs.db")}
    nudge = await serve(**settings)
    has_served(nudge, 900)
    before = await nudge.status_becomes(policy_is("boost"))
    await nudge.stop()
    after = await (await serve(**settings)).status()
    assert after["parameters"]["gamma"] == pytest.approx(before["parameters"]["gamma"], rel=0.3)


@pytest.mark.slow
async def test_a_new_leader_carries_on(serve, redis):
    first, second = [await serve(policy="auto", store=redis.url) for _ in range(2)]
    await second.status_becomes(lambda status: status["sharing"]["replicas"] == 2)
    has_served(first, 900)
    await eventually(
        lambda: second.scheduler.core.dispatcher.allocator.proposal.name == "boost", timeout=60
    )
    await first.stop()
    status = await second.status_becomes(lambda status: status["sharing"]["leads"])
    assert status["policy"] == "boost"


@pytest.mark.slow
async def test_under_another_policy_the_advice_says_what_auto_would_give(serve):
    nudge = await serve()
    has_served(nudge, 5000)
    [item] = (await nudge.status_becomes(lambda status: status["advice"]))["advice"]
    assert item["kind"] == "auto_would_gain"
    assert "in place of" in item["text"]
    assert item["text"].endswith("Set --policy auto.")
