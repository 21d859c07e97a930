"""Mends what a log's times leave out, or take in too much of."""

import heapq

import numpy as np

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.times import DAY
from nudge_scheduler.traces.trace import Floats

_GRAINS = {60: "minutes", 1: "seconds"}
_SHARE_WORTH_A_NOTE = 0.05
_SHARE_OF_STRAYS = 0.05
_ROUNDING = 0.002  # of a time and a duration, each logged to the millisecond


def grain(times: Floats) -> int:
    """60 or 1 if, but for a few, these are whole minutes or seconds, and some are alike. Else 0."""
    rounded = times.round(3)  # a fraction of a day is never an exact second
    stamps, counts = np.unique(rounded, return_counts=True)

    def are_whole(width: int) -> bool:
        whole = stamps % width == 0
        # By stamps as well as by rows, or one burst on the second would decide it.
        return bool(whole.mean() > 0.5 and counts[~whole].sum() <= _SHARE_OF_STRAYS * len(times))

    if counts.max() == 1 or not are_whole(1):
        return 0
    return 60 if len(stamps) > 1 and are_whole(60) else 1


def spread(times: Floats, width: int, notes: list[str]) -> Floats:
    """Coarse stamps would make a burst of every second. The order is kept."""
    notes.append(f"Times are in whole {_GRAINS[width]}, so requests were spread at random in each.")
    jitter = width * np.random.default_rng(0).random(len(times))
    spread_out = np.empty(len(times))
    spread_out[np.argsort(times, kind="stable")] = np.sort(times + jitter)
    return spread_out


def spans(starts: Floats, ends: Floats, notes: list[str]) -> Floats:
    sizes = ends - starts
    sizes[(starts < 2 * DAY) & (sizes < -DAY / 2)] += DAY  # times of day, across midnight
    if (share := (sizes == 0).mean()) > 0.5:
        raise InputError("most requests start and end at the same time; the times are too coarse")
    if share > _SHARE_WORTH_A_NOTE:
        notes.append(f"{share:.0%} of requests start and end at the same time: sizes are coarse.")
    return np.where(sizes >= 0, sizes, np.nan)


def without_waiting(arrivals: Floats, stays: Floats, slots: int, notes: list[str]) -> Floats:
    """The sizes behind these stays at a backend that served in order, on so many slots."""
    free_at, sizes = [0.0] * min(slots, len(stays)), []
    for arrival, stay in zip(arrivals.tolist(), stays.tolist(), strict=True):
        start = max(arrival, free_at[0])
        sizes.append(arrival + stay - start)
        heapq.heapreplace(free_at, start + max(sizes[-1], 0.0))
    served = np.array(sizes)
    if (share := ((served < -_ROUNDING) & (stays > 0)).mean()) > _SHARE_WORTH_A_NOTE:
        notes.append(
            f"{share:.0%} of requests ended before a slot was free for them, and were given no "
            "size: --logged-slots is too low, or the backend does not serve in order."
        )
    return served.clip(min=0.0)


def note_silence(arrivals: Floats, notes: list[str]) -> None:
    gaps = np.diff(arrivals)
    if len(gaps) >= 50 and gaps.max() > arrivals[-1] / 2:
        notes.append(
            f"Over half the log's span is one silence, after request {gaps.argmax() + 1:,}. "
            "That lowers the load: look for a stray time."
        )
