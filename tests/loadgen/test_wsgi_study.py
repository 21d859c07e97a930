import math
import sys
from collections import Counter

import numpy as np
import pytest

from loadgen.bench.race import Contender, open_track, race, rotated, start_chosen
from loadgen.bench.turns import (
    MEAN,
    TIMEOUT,
    Comparison,
    Figure,
    Kind,
    arrivals,
    print_ratios,
    ratio,
)
from loadgen.studies.wsgi import MIX
from loadgen.traffic import Request
from nudge_scheduler.errors import InputError


def answered(*latencies, path=""):
    return [Request(0, 0, None, latency=t, ok=not math.isnan(t), path=path) for t in latencies]


def test_each_figure_is_compared_with_the_rival_that_is_best_at_it(capsys):
    results = {"ours": [answered(1, 3)], "a": [answered(1, 7)], "b": [answered(5, 5)]}
    wanted = [MEAN, Figure("worst", 100)]
    print_ratios(
        results, [Comparison(name, ["a", "b", "c"], wanted) for name in ("ours", "absent")]
    )
    assert capsys.readouterr().out.splitlines()[2:] == [
        "| ours | the best of a, b | mean | 0.50 |",
        "| ours | the best of a, b | worst | 0.60 |",
    ]


def test_an_unanswered_request_counts_against_its_side():
    assert ratio(MEAN, [answered(math.nan)], [[answered(1)]]) == f"{TIMEOUT:.2f}"


def test_turns_are_resampled_in_pairs():
    rival = [answered(2), answered(20)]
    assert ratio(MEAN, [answered(1), answered(10)], [rival]) == "0.50 (0.50 to 0.50)"
    assert ratio(MEAN, [answered(2), answered(9)], [rival]) == "0.50 (0.45 to 1.00)"


def test_a_figure_can_cover_one_kind_of_request():
    requests = answered(1, path="orders?id=7") + answered(9, path="orders?facet=a&id=7")
    assert Figure("", kinds=[Kind(1, "orders?id={}")]).times(requests).tolist() == [1]


def test_the_traffic_is_seeded_and_follows_the_mix():
    first, second = (arrivals(MIX, 100, 200, np.random.default_rng(1)) for _ in range(2))
    assert [(r.due, r.path, r.size) for r in first] == [(r.due, r.path, r.size) for r in second]
    counts = Counter(kind for request in first for kind in MIX if kind.includes(request))
    assert counts.total() == len(first)
    for kind in MIX:
        assert counts[kind] == pytest.approx(20_000 * kind.share, rel=0.15)


def test_every_contender_has_a_turn_in_first_place():
    assert ["".join(rotated("abc", turn)) for turn in range(4)] == ["abc", "bca", "cab", "abc"]


def test_an_unknown_contender_is_named():
    with pytest.raises(InputError, match="'ap'; choose among app"):
        start_chosen({"app": pytest.fail}, "app,ap", *answered(1))


@pytest.mark.skipif(sys.platform != "linux", reason="live measurements run only on Linux")
def test_a_race_counts_the_workers_processor_time_and_memory():
    with open_track(1) as track:
        starters = {"one": lambda: Contender(track.gunicorn("loadgen.backends.shop:app", 1, 4))}
        contenders = start_chosen(starters, "one", *answered(1, path="trivial"))
        results, used = race(contenders, MIX, 20, 0.5, 0, np.random.default_rng(0))
        total, worker = contenders["one"].megabytes()
    (turn,) = results["one"]
    assert all(request.ok for request in turn)
    assert used["one"] * 0.5 >= sum(request.size for request in turn) > 0
    assert total > worker > 1


@pytest.mark.skipif(sys.platform != "linux", reason="live measurements run only on Linux")
def test_a_contender_whose_app_cannot_load_says_why():
    with open_track(1) as track, pytest.raises(InputError, match="no_such_module"):
        starters = {"app": lambda: track.nudge("--app=no_such_module:app")}
        start_chosen(starters, "app", *answered(1))
