"""What `--slots auto` learns before an ordinary process and one at a low priority."""

import numpy as np
import pytest

from tests.support.priorities import Race

pytestmark = pytest.mark.slow
SEEDS = range(5)


def test_large_requests_are_set_apart_and_nobody_is_worse_off():
    figures = []
    for seed in SEEDS:
        ours, direct = Race(seed, seconds=90), Race(seed, seconds=90, proxy=False)
        figures.append(
            {
                "exports apart": ours.set_apart("export"),
                "others apart": max(map(ours.set_apart, ("page", "search", "call"))),
                "p90": np.quantile(ours.times(), 0.9) / np.quantile(direct.times(), 0.9),
                "exports": ours.times("export").mean() / direct.times("export").mean(),
                "size": ours.read("export")[1].estimate.size / ours.times("export").mean(),
                "speed": ours.scheduler.dispatcher.pool.backends[1].slowness,
            }
        )
    median = {name: np.median([each[name] for each in figures]) for name in figures[0]}
    assert median["exports apart"] > 0.9 and median["others apart"] < 0.05
    assert median["p90"] < 0.75 and median["exports"] < 1.1
    assert median["size"] < 0.7 and median["speed"] == 1


def test_a_service_that_only_waits_has_no_large_requests():
    mix = {"page": (0.9, 1e-5, 0.02), "export": (0.1, 1e-5, 2.0)}
    assert not Race(0, load=3e-4, seconds=60, mix=mix).large.served


def test_too_many_large_requests_do_not_slow_the_small_ones():
    assert np.median([Race(seed, 1.2, 70).times("page").mean() for seed in SEEDS]) < 0.05
