import pytest

from nudge_scheduler.app_server import own_time


@pytest.fixture
def script(monkeypatch):
    """Play back, one second apart, whether a process is runnable and what it has computed."""

    def play(samples):
        readings, seconds = iter(samples), iter(range(len(samples)))
        monkeypatch.setattr(own_time, "_activity", lambda _: next(readings))
        monkeypatch.setattr(own_time, "monotonic", lambda: next(seconds))
        monkeypatch.setattr(own_time, "SAMPLE_INTERVAL", 0)

    return play


def test_waiting_for_the_processor_does_not_count_and_other_waiting_does(script):
    script([(True, 0), (True, 0.25), (True, 0.25), (False, 0.25)])
    clock = own_time.OwnTime(1)
    assert [clock.sample() for _ in range(3)] == [0.25, 0.25, 1.25]


@pytest.mark.parametrize(("share", "slow"), [(0.1, True), (1, False)])
async def test_a_process_gets_its_allowance_in_processor_time(script, share, slow):
    script([(True, n * share) for n in range(101)] + [(False, 100 * share)] * 10)
    assert await own_time.was_only_slow(1, allowance=20) is slow
