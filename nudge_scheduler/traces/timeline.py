"""Corrects a log's times for coarse timestamps and for waiting inside the backend."""

import heapq

import numpy as np

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.times import DAY
from nudge_scheduler.traces.trace import Floats

_GRAINS = {60: "minutes", 1: "seconds"}
_SHARE_WORTH_A_NOTE = 0.05
_MAX_SHARE_NOT_WHOLE = 0.05
_ROUNDING = 0.002  # The error in a time plus a duration, each logged to the millisecond.


def grain(times: Floats) -> int:
    """Return the timestamps' resolution: 60 for minutes, 1 for seconds, or 0 if finer.

    The result is also 0 if no two timestamps are equal, because nothing then needs spreading.
    """
    rounded = times.round(3)  # a fraction of a day is never an exact second
    stamps, counts = np.unique(rounded, return_counts=True)

    def are_whole(width: int) -> bool:
        whole = stamps % width == 0
        # Distinct timestamps are counted as well as rows, so that one burst cannot decide.
        few_are_not = counts[~whole].sum() <= _MAX_SHARE_NOT_WHOLE * len(times)
        return bool(whole.mean() > 0.5 and few_are_not)

    if counts.max() == 1 or not are_whole(1):
        return 0
    return 60 if len(stamps) > 1 and are_whole(60) else 1


def spread(times: Floats, width: int, notes: list[str]) -> Floats:
    """Spread requests at random within their second or minute, keeping their order.

    Otherwise each coarse timestamp would look like a burst.
    """
    notes.append(f"Times are in whole {_GRAINS[width]}, so requests were spread at random in each.")
    jitter = width * np.random.default_rng(0).random(len(times))
    spread_out = np.empty(len(times))
    spread_out[np.argsort(times, kind="stable")] = np.sort(times + jitter)
    return spread_out


def spans(starts: Floats, ends: Floats, notes: list[str]) -> Floats:
    """Return the time from each start to its end, or NaN if it is negative."""
    sizes = ends - starts
    sizes[(starts < 2 * DAY) & (sizes < -DAY / 2)] += DAY  # times of day, across midnight
    if (share := (sizes == 0).mean()) > 0.5:
        raise InputError("most requests start and end at the same time; the times are too coarse")
    if share > _SHARE_WORTH_A_NOTE:
        notes.append(f"{share:.0%} of requests start and end at the same time: sizes are coarse.")
    return np.where(sizes >= 0, sizes, np.nan)


def without_waiting(arrivals: Floats, durations: Floats, slots: int, notes: list[str]) -> Floats:
    """Subtract the waiting from durations logged at an FCFS backend with `slots` slots."""
    free_at, sizes = [0.0] * min(slots, len(durations)), []
    for arrival, duration in zip(arrivals.tolist(), durations.tolist(), strict=True):
        start = max(arrival, free_at[0])
        sizes.append(arrival + duration - start)
        heapq.heapreplace(free_at, start + max(sizes[-1], 0.0))
    served = np.array(sizes)
    if (share := ((served < -_ROUNDING) & (durations > 0)).mean()) > _SHARE_WORTH_A_NOTE:
        notes.append(
            f"{share:.0%} of requests ended before a slot was free for them, and were given no "
            "size: --logged-slots is too low, or the backend does not serve in order."
        )
    return served.clip(min=0.0)


def note_long_gap(arrivals: Floats, notes: list[str]) -> None:
    gaps = np.diff(arrivals)
    if len(gaps) >= 50 and gaps.max() > arrivals[-1] / 2:
        notes.append(
            f"Over half the log's span is one gap, after request {gaps.argmax() + 1:,}. "
            "That lowers the load: look for a stray time."
        )
