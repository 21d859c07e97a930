import os
import random

import pytest

from nudge_scheduler.http.body import IN_MEMORY, Body, Budget
from nudge_scheduler.http.server.limits import LEAST_RATE, Pace


@pytest.mark.parametrize("seed", range(5))
def test_bodies_that_share_the_file_keep_their_own_bytes(seed):
    rng, budget, files = random.Random(seed), Budget(10**9), len(os.listdir("/dev/fd"))
    pairs = [(Body(b"", budget), bytearray()) for _ in range(6)]
    for _ in range(200):
        body, expected = rng.choice(pairs)
        if rng.random() < 0.6:
            body.append(data := rng.randbytes(rng.choice([1, 70_000, IN_MEMORY, 400_000])))
            expected += data
        else:
            assert body.take() == expected[:IN_MEMORY]
            del expected[:IN_MEMORY]
        start = rng.randrange(len(expected) + 1)
        assert body.piece(start, 300_000) == expected[start : start + 300_000]
    assert budget.used == sum(len(expected) for _, expected in pairs)
    assert len(os.listdir("/dev/fd")) <= files + 1
    for body, expected in pairs:
        assert body.read() == expected
        body.close()
    assert (budget.used, len(os.listdir("/dev/fd")) <= files) == (0, True)


@pytest.mark.parametrize(
    ("rate", "lasts"), [(150_000, None), (LEAST_RATE, None), (LEAST_RATE // 2, 61), (0, 31)]
)
def test_a_transfer_is_cut_only_below_the_least_rate(rate, lasts):
    pace = Pace()
    late = (second for second in range(3600) if pace.time_left(rate * second, 30, second) < 0)
    assert next(late, None) == lasts


def test_a_quick_start_earns_no_right_to_stall():
    pace = Pace()
    assert [pace.time_left(sent, 30, now) for sent, now in ((0, 0), (10**9, 1), (10**9, 32))] == [
        30,
        30,
        -1,
    ]
