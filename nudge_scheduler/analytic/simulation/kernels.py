"""The simulator's inner loops, compiled by numba."""

import functools
import heapq
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.policy import ranks
from nudge_scheduler.policy.classes import SizeClass, classify

Function = TypeVar("Function", bound=Callable[..., Any])
Ints = NDArray[np.int64]


def _compiled(function: Function) -> Function:
    """Cached on disk, so only for functions that use nothing from another file."""
    try:
        return cast(Function, numba.njit(function, cache=True, inline="always"))
    except RuntimeError:  # nowhere to write
        return cast(Function, numba.njit(function))


_classify, _rank = numba.njit(classify), numba.njit(ranks.rank)
_cautious, _hold = numba.njit(ranks.cautious), numba.njit(ranks.reserve_delay)


@functools.cache
def ranker(rule: ranks.Rule) -> Callable[..., tuple[Floats, Floats, Floats, int]]:
    """The server's own functions, looped over many arrivals."""
    offset, within_run = numba.njit(rule.offset), rule.within_run

    def rank_all(
        positions: Floats, sizes: Floats, spreads: Floats, parameters: ranks.Parameters, run: int
    ) -> tuple[Floats, Floats, Floats, int]:
        ranked, slacks, holds = np.empty(len(sizes)), np.empty(len(sizes)), np.empty(len(sizes))
        for n in range(len(sizes)):
            size_class = _classify(
                sizes[n], spreads[n], parameters.x1, parameters.x2, parameters.x3
            )
            ahead = offset(size_class, sizes[n], spreads[n], parameters)
            ranked[n] = _rank(positions[n], run, ahead, within_run)
            slacks[n] = parameters.demote_after - _cautious(sizes[n], spreads[n], parameters)
            holds[n] = _hold(size_class, sizes[n], parameters)
            run = run + 1 if size_class == SizeClass.LARGE else 0
        return ranked, slacks, holds, run

    return cast(Callable[..., tuple[Floats, Floats, Floats, int]], numba.njit(rank_all))


@_compiled
def _occupy(free_at: Floats, arrival: float, size: float) -> float:
    """Gives a job the first slot to come free, keeps `free_at` sorted, and returns its response."""
    response = max(free_at[0] - arrival, 0.0) + size
    end, slot = arrival + response, 0
    while slot + 1 < len(free_at) and free_at[slot + 1] < end:
        free_at[slot] = free_at[slot + 1]
        slot += 1
    free_at[slot] = end
    return response


@_compiled
def serve_in_order(arrivals: Floats, sizes: Floats, free_at: Floats) -> Floats:
    responses = np.empty(len(sizes))
    for n in range(len(sizes)):
        responses[n] = _occupy(free_at, arrivals[n], sizes[n])
    return responses


@_compiled
def serve_by_rank(
    columns: tuple[Floats, Floats, Floats, Floats, Floats],
    demotion: tuple[float, int],
    carried: int,
    free_at: Floats,
    large_until: Floats,
    clock: float,
    drain: bool,
) -> Floats:
    """Each job's response time, or NaN if it still waits when the last one arrives.

    The first `carried` jobs were left waiting by the call before, which ended at `clock`.
    `demotion` is how far back a late job goes, and how many may go at once; each is written to
    `ranked`, and to `late_from` as NaN.
    `large_until` is as `free_at`, for the slots open to large jobs.
    """
    ranked, late_from, holds, arrivals, sizes = columns
    demote_by, most_at_once = demotion
    responses = np.full(len(sizes), np.nan)
    none = [(ranked[n], n) for n in range(0)]  # numba needs to see a type
    # As in a `Line`: the small, the large, and then the late of each.
    lanes = none, none.copy(), none.copy(), none.copy()
    opens = np.empty(4)  # when the first in each may start
    for n in range(carried):
        lane = (holds[n] > 0) + 2 * np.isnan(late_from[n])
        heapq.heappush(lanes[lane], (ranked[n], n))
    for n in range(carried, len(sizes) + 1):
        now = arrivals[n] if n < len(sizes) else np.inf if drain else clock
        demoted = 0
        while free_at[0] <= now:
            start = np.inf
            for lane in range(4):
                opens[lane] = np.inf
                if len(lanes[lane]):
                    first, opens[lane] = lanes[lane][0][1], max(free_at[0], clock)
                    if holds[first]:
                        allowed = min(large_until[0], arrivals[first] + holds[first])
                        opens[lane] = max(opens[lane], allowed)
                    start = min(start, opens[lane])
            if start > now or start == np.inf:
                break
            clock, best, overdue = start, -1, False
            for lane in range(4):
                if opens[lane] <= start and (best < 0 or lanes[lane][0] < lanes[best][0]):
                    best = lane
                if lane == 1 and best >= 0 and demoted < most_at_once:
                    overdue = start > late_from[lanes[best][0][1]]
                    if overdue:  # it yields before the late are looked at
                        break
            _, job = heapq.heappop(lanes[best])
            if overdue:
                ranked[job], late_from[job] = ranked[job] + demote_by, np.nan
                heapq.heappush(lanes[best + 2], (ranked[job], job))
                demoted += 1
                continue
            responses[job], demoted = start - arrivals[job] + _occupy(free_at, start, sizes[job]), 0
            if holds[job]:
                _occupy(large_until, start, sizes[job])
        if n == len(sizes):
            break
        clock = now
        if free_at[0] <= now and not holds[n]:
            responses[n] = _occupy(free_at, now, sizes[n])
        else:
            heapq.heappush(lanes[1 if holds[n] else 0], (ranked[n], n))
    return responses


@_compiled
def count(counts: Ints, sums: Floats, batches: Ints, bins: Ints, values: Floats) -> None:
    for n in range(len(values)):
        counts[batches[n], bins[n]] += 1
        sums[batches[n]] += values[n]
