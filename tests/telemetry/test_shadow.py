import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from nudge_scheduler.analytic import Choice, read_trace
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN, Estimate
from nudge_scheduler.telemetry.shadow import Shadow
from tests.support.literal import OurQueue, schedule
from tests.support.programs import loadgen


def record(arrived, started=None, ended=None, outcome=Outcome.OK):
    outcome = None if ended is None else outcome
    return RequestRecord(
        Features("GET", "/"),
        Prediction(UNKNOWN),
        arrived=arrived,
        started=started,
        ended=ended,
        outcome=outcome,
    )


def shadow_of(slots, *records):
    reported = {}
    shadow = Shadow(slots, lambda record, response: reported.update({record.arrived: response}))
    for each in records:
        shadow.arrived(each)
    return shadow, reported


@pytest.mark.slow
@given(st.integers(1, 4), st.integers(0, 10_000))
def test_replayed_as_events_unfold_it_is_exactly_fcfs(slots, seed):
    rng = np.random.default_rng(seed)
    arrivals, sizes = (
        np.cumsum(rng.exponential(1 / slots, 60)).tolist(),
        rng.gamma(0.3, 3, 60).tolist(),
    )
    real, fcfs = (
        schedule(OurQueue(Choice(name, 1).fit()), arrivals, sizes, slots)
        for name in ("nudge", "fcfs")
    )
    shadow, reported = shadow_of(slots)
    records = [record(arrived) for arrived in arrivals]
    moments = [(arrivals[n], real[n], real[n] + sizes[n]) for n in range(60)]
    events = sorted((t, step, n) for n in range(60) for step, t in enumerate(moments[n]))
    for now, step, n in events:
        if step == 0:
            shadow.arrived(records[n])
        elif step == 1:
            records[n].started = now
        else:
            records[n].ended, records[n].outcome = now, Outcome.OK
        shadow.advance(now)
    shadow.advance(1e9)
    assert reported == approx({arrivals[n]: fcfs[n] + sizes[n] - arrivals[n] for n in range(60)})


def test_a_cancellation_takes_no_slot_and_a_failed_attempt_does():
    retried, cancelled = record(0, 0, 5, Outcome.RETRIED), record(1, None, 2, Outcome.CANCELLED)
    shadow, reported = shadow_of(1, retried, cancelled, record(3, 5, 6))
    shadow.advance(10)
    assert reported == {3: 3}


def test_one_very_long_request_holds_up_neither_the_rest_nor_memory():
    shadow, reported = shadow_of(2, record(0, 0), *(record(n, n, n + 0.5) for n in range(1, 1000)))
    shadow.advance(1000)
    assert (len(reported), len(shadow)) == (999, 1)
    gave_up = (record(n, None, n + 1, Outcome.QUEUE_TIMEOUT) for n in range(2, 10_000))
    shadow, _ = shadow_of(1, record(0, 0), record(1), *gave_up)
    shadow.advance(10_001)
    assert len(shadow) == 2


def test_the_pool_shrinks_to_nothing_and_grows():
    shadow, reported = shadow_of(1, record(0, 0, 2), record(1, 10, 13), record(4, 10, 11))
    shadow.resized(0, 0.5)
    shadow.resized(2, 10)
    shadow.advance(20)
    assert reported == {0: 2, 1: 12, 4: 7}


async def live(serve_process, timed_backend, slots, *flags):
    backend = timed_backend(f"--slots={slots}")
    nudge = await serve_process("--backend", backend, f"--slots={slots}", *flags)
    workload = [f"--dist=hyperexp:mean={2 * slots}ms", "--load=0.8", f"--slots={slots}"]
    assert (await loadgen(nudge.proxy_url, *workload, "--jobs=1500"))["ok"] == 1500
    status = await nudge.status_becomes(lambda status: status["recent"]["count"] == 1500)
    return nudge, status["recent"]


@pytest.mark.slow
@pytest.mark.parametrize("slots", [1, 4])
async def test_under_fcfs_the_shadow_matches_the_real_queue(serve_process, timed_backend, slots):
    nudge, recent = await live(serve_process, timed_backend, slots, "--policy=fcfs")
    assert recent["fcfs"] == approx(recent["response"], rel=0.02)
    metrics = await nudge.metrics()
    for part in ("count", "sum"):
        shadow = metrics[f"nudge_fcfs_shadow_response_seconds_{part}"]
        assert shadow == approx(metrics[f"nudge_response_seconds_{part}"], rel=0.02)


@pytest.mark.slow
async def test_the_live_gain_is_the_simulators_on_the_request_log(
    serve_process, timed_backend, tmp_path
):
    log = tmp_path / "requests.jsonl"
    nudge, recent = await live(
        serve_process,
        timed_backend,
        1,
        "--x1=2ms",
        "--no-learn-sizes",
        f"--request-log={log}",
        "--log-format=json",
    )
    nudge.process.terminate()
    nudge.process.wait()
    trace = read_trace(log)
    jobs = Jobs(trace.arrivals, trace.sizes, trace.hints, np.zeros(1500))
    ours, fcfs = (
        Run(Choice(name, 0.002).fit(), 1, 1500).feed(jobs)[1] for name in ("nudge", "fcfs")
    )
    gain = recent["fcfs"]["mean"] - recent["response"]["mean"]
    assert gain > 0
    assert gain == approx(fcfs.mean() - ours.mean(), rel=0.02)
    assert np.sort(ours)[1484] == approx(recent["response"]["p99"], rel=0.002)
    said = [json.loads(line) for line in nudge.child.output.splitlines()]
    # A busy machine does stretch these short requests to an overload, and the advice says so.
    overload = "advice: More work arrives"
    levels = {line["level"] for line in said if not line["message"].startswith(overload)}
    assert levels == {"info"}


def test_the_shadow_serves_a_dropped_request_if_its_client_would_still_have_been_connected():
    def record(arrived, started, ended, outcome=Outcome.OK, **more):
        prediction = Prediction(Estimate(3))
        return RequestRecord(
            Features("", ""),
            prediction,
            arrived=arrived,
            started=started,
            ended=ended,
            outcome=outcome,
            **more,
        )

    verdicts = []
    shadow = Shadow(1, lambda *_: None, lambda _, on_time: verdicts.append(on_time))
    for each in (
        record(0, 0, 2),
        record(1, None, 6, Outcome.CANCELLED, disconnected_after=5),  # FCFS: from 2 to 5
        record(1.2, None, 2, Outcome.CANCELLED, disconnected_after=0.8),
        record(1.5, 2, 6, deadline=5),  # FCFS: from 5 to 9
    ):
        shadow.arrived(each)
    shadow.advance(99)
    assert verdicts == [True, True, False, False]
