import pytest
from pytest import approx

from nudge_scheduler.telemetry.effect.ratios import Effect, Ratio
from nudge_scheduler.telemetry.effect.verdict import HopCost, verdict
from nudge_scheduler.telemetry.hop import Hop, ThreadTime
from tests.support.client import eventually


def hop_after(*seconds):
    """Each second is its requests, the thread's time and its wake-ups."""
    totals = [0, 0.0, 0]
    hop = Hop(lambda: ThreadTime(*totals[1:]))
    for second in [(0, 5.0, 900), *seconds]:  # Start-up is no request's time.
        totals[:] = (a + b for a, b in zip(totals, second, strict=True))
        hop.sample(totals[0])
    return hop.seconds


def test_the_hop_is_the_time_for_each_request_in_a_typical_busy_second():
    busy, with_a_checkpoint, idle = (100, 0.1, 300), (100, 0.5, 300), (1, 0.01, 10)
    assert hop_after(busy, with_a_checkpoint, busy, *[idle] * 100) == approx(0.001)
    assert hop_after(idle, idle) is None


def test_the_messages_of_streams_do_not_count_as_the_requests_time():
    assert hop_after((10, 0.5, 5000)) == approx(4 * 0.0001)


def test_the_hop_is_known_where_wake_ups_are_not():
    assert hop_after((100, 0.1, 0)) == approx(0.001)


@pytest.mark.parametrize(
    ("ratio", "mean", "answer"), [(1, 0.01, "worse"), (1, 1, "same"), (0.5, 0.01, "better")]
)
def test_the_verdict_counts_the_hop(ratio, mean, answer):
    exact = Ratio(ratio=ratio, low=ratio, high=ratio)
    effect = Effect(mean=exact, p50=exact, p99=exact, requests=1000)
    cost = HopCost(0.001, {"mean": mean, "p50": mean, "p99": 100 * mean})
    given = verdict(None, effect, True, None, cost)
    assert given.answer == answer
    assert given.text.endswith("counts about 1 ms for the extra hop.")


async def test_a_scheduler_reports_its_hop(serve, store):
    nudge = await serve(slots="auto", store=store)

    async def hop():
        for _ in range(20):
            await nudge.proxy.get("/")
        return (await nudge.status())["hop"]

    assert await eventually(hop) > 0
    assert (await nudge.metrics())["nudge_hop_seconds"] > 0


def test_a_hop_that_only_the_quick_requests_notice_is_still_told():
    exact = Ratio(ratio=1, low=1, high=1)
    effect = Effect(mean=exact, p50=exact, p99=exact, requests=1000)
    given = verdict(None, effect, True, None, HopCost(0.001, {"mean": 0.1, "p50": 0.005, "p99": 1}))
    assert given.answer == "same"
    assert "The median is 25% longer" in given.text
