import json

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import Choice, Trace, Workload, read_trace, simulate, tune
from tests.support.programs import loadgen

pytestmark = pytest.mark.slow


async def test_sizes_are_learned_without_hints_and_kept_across_a_restart(
    serve, timed_backend, tmp_path
):
    log = tmp_path / "requests.jsonl"
    settings = {"backend": timed_backend(), "store": str(tmp_path / "jobs.db"), "x1": "100ms"}
    nudge = await serve(**settings, feature="json:max_tokens", request_log=str(log))
    for n in range(40):
        tokens = 10 + 10 * (n % 5)
        await nudge.proxy.post(
            f"/chat/{n}", json={"max_tokens": tokens}, headers={"X-Work": f"{3 * tokens}ms"}
        )
        await nudge.proxy.post("/failing", headers={"X-Work": "nonsense"})
    estimates = (await nudge.status())["estimates"]
    assert [(route["route"], route["samples"]) for route in estimates["routes"]] == [
        ("POST /chat/{id}", 40)
    ]
    assert estimates["coverage"] == 8 / 40
    await nudge.stop()
    assert read_trace(log).features[0].tolist() == [17, 10]

    nudge = await serve(**settings, feature="json:max_tokens")
    job = await nudge.job(await nudge.submit("/chat/77", json={"max_tokens": 30}))
    short = job["estimated_size"]
    job = await nudge.job(await nudge.submit("/chat/77", json={"max_tokens": 50}))
    assert 0.075 < short < job["estimated_size"]
    await nudge.stop()
    nudge = await serve(**settings, feature="query:other")
    assert (await nudge.status())["estimates"]["routes"] == []


def test_the_simulator_runs_the_estimator_over_a_trace():
    rng = np.random.default_rng(0)
    tokens = rng.gamma(0.5, 400, 30_000)
    sizes = (0.01 + 0.005 * tokens) * rng.lognormal(0, 0.1, len(tokens))
    arrivals = np.cumsum(rng.exponential(1, len(sizes)))

    def gain(features, estimates):
        workload = Workload.replay(
            Trace(arrivals - arrivals[0], sizes, features=features), load=0.8
        )
        return 1 - simulate(workload, Choice("boost"), estimates=estimates).ratio("p99").value

    assert gain(tokens[:, None], "learned") > 0.9 * gain(None, "exact") > 0.05
    assert gain(None, "learned") == approx(0, abs=0.01)


@pytest.mark.parametrize(("guard", "p99"), [(True, 0.85), (False, 0.55)])
def test_auto_on_hyperexponential_sizes(guard, p99):
    workload = Workload.poisson("hyperexp", 0.8)
    fresh = simulate(
        workload,
        Choice(**tune(workload, policy="auto", guard=guard).settings),
        jobs=5_000_000,
        seed=1,
    )
    assert fresh.ratio("p99").high <= p99
    assert (fresh.ratio("p99.9").high < 1) == guard


@pytest.mark.parametrize(("slots", "load", "estimates"), [(1, 0.8, "random"), (16, 0.4, "exact")])
def test_auto_answers_fcfs_when_there_is_nothing_to_gain(slots, load, estimates):
    result = tune(
        Workload.poisson("exp", load, slots), policy="auto", estimates=estimates, jobs=200_000
    )
    assert result.settings == {"policy": "fcfs"}


@pytest.mark.parametrize("policy", ["nudge-k", "nudge-m", "boost"])
async def test_each_policy_works_with_no_parameter_given(serve, timed_backend, policy):
    nudge = await serve(backend=timed_backend(), policy=policy)
    workload = "--dist=hyperexp:mean=20ms", "--load=0.9"  # well over a busy machine's jitter
    # It learns first, or on a slow machine every request might arrive before it had.
    await loadgen(nudge.proxy_url, *workload, "--jobs=150")
    nudge.scheduler.core.apply(nudge.scheduler.core.settings)
    assert (await loadgen(nudge.proxy_url, *workload, "--jobs=300"))["ok"] == 300
    status = await nudge.status_becomes(lambda status: status["recent"]["count"] == 450)
    assert status["swaps"] > 0
    assert status["recent"]["response"]["mean"] < status["recent"]["fcfs"]["mean"], json.dumps(
        status
    )
