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
    """Compile a function and cache it on disk.

    The function must use nothing from another file, because numba would not notice a change
    there.
    """
    try:
        return cast(Function, numba.njit(function, cache=True, inline="always"))
    except RuntimeError:  # The cache directory is not writable.
        return cast(Function, numba.njit(function))


_classify, _rank = numba.njit(classify), numba.njit(ranks.rank)
_cautious, _reserve_delay = numba.njit(ranks.cautious), numba.njit(ranks.reserve_delay)


@functools.cache
def ranker(rule: ranks.Rule) -> Callable[..., tuple[Floats, Floats, Floats, int]]:
    """Compile a loop that applies the server's own ranking functions to many arrivals."""
    offset, within_run = numba.njit(rule.offset), rule.within_run

    def rank_all(
        positions: Floats, sizes: Floats, spreads: Floats, parameters: ranks.Parameters, run: int
    ) -> tuple[Floats, Floats, Floats, int]:
        rank_of, slacks = np.empty(len(sizes)), np.empty(len(sizes))
        reserve_delays = np.empty(len(sizes))
        for n in range(len(sizes)):
            size_class = _classify(
                sizes[n], spreads[n], parameters.x1, parameters.x2, parameters.x3
            )
            ahead = offset(size_class, sizes[n], spreads[n], parameters)
            rank_of[n] = _rank(positions[n], run, ahead, within_run)
            slacks[n] = parameters.demote_after - _cautious(sizes[n], spreads[n], parameters)
            reserve_delays[n] = _reserve_delay(size_class, sizes[n], parameters)
            run = run + 1 if size_class == SizeClass.LARGE else 0
        return rank_of, slacks, reserve_delays, run

    return cast(Callable[..., tuple[Floats, Floats, Floats, int]], numba.njit(rank_all))


@_compiled
def _occupy(free_at: Floats, arrival: float, size: float) -> float:
    """Start a request on the first free slot and return its response time.

    `free_at` holds the time at which each slot becomes free, and is kept sorted.
    """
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
    reserve: int,
    carried: int,
    free_at: Floats,
    large_until: Floats,
    clock: float,
    drain: bool,
) -> Floats:
    """Serve requests in rank order, and return their response times.

    A request that is still waiting at the last arrival gets NaN, unless `drain` is set. The
    first `carried` requests were left waiting by the previous call, which ended at `clock`.
    `large_until` is like `free_at`, but counts only large requests. It covers the `reserve` too,
    because a large request takes a reserved slot once its delay is over. `demotion` holds the
    rank penalty, and the most demotions allowed in a row. A demotion is recorded in `columns`:
    the rank grows, and `demote_at` becomes NaN.

    Before each arrival, while a slot is free:
    1. Find the earliest time at which the head of any heap may start.
    2. Take the request with the lowest rank among those that may start then.
    3. Demote it if it is past its `demote_at`, and otherwise start it.
    """
    rank_of, demote_at, reserve_delays, arrivals, sizes = columns
    demote_by, most_at_once = demotion
    responses = np.full(len(sizes), np.nan)
    none = [(rank_of[n], n) for n in range(0)]  # numba needs to see a type
    # As in the server's queue, there are four heaps: requests that may use any slot, those that the
    # reserve delays, and the demoted requests of each kind.
    heaps = none, none.copy(), none.copy(), none.copy()
    earliest_start = np.empty(4)  # When the head of each heap may start.
    for n in range(carried):
        heap = (reserve_delays[n] > 0) + 2 * np.isnan(demote_at[n])
        heapq.heappush(heaps[heap], (rank_of[n], n))
    for n in range(carried, len(sizes) + 1):
        now = arrivals[n] if n < len(sizes) else np.inf if drain else clock
        demoted = 0
        while free_at[0] <= now:
            start = np.inf
            for heap in range(4):
                earliest_start[heap] = np.inf
                if len(heaps[heap]):
                    first, earliest_start[heap] = heaps[heap][0][1], max(free_at[0], clock)
                    if reserve_delays[first]:
                        allowed = min(large_until[reserve], arrivals[first] + reserve_delays[first])
                        earliest_start[heap] = max(earliest_start[heap], allowed)
                    start = min(start, earliest_start[heap])
            if start > now or start == np.inf:
                break
            clock, best, overdue = start, -1, False
            for heap in range(4):
                if earliest_start[heap] <= start and (best < 0 or heaps[heap][0] < heaps[best][0]):
                    best = heap
                if heap == 1 and best >= 0 and demoted < most_at_once:
                    overdue = start > demote_at[heaps[best][0][1]]
                    if overdue:  # Demote it before looking at the demoted heaps.
                        break
            _, request = heapq.heappop(heaps[best])
            if overdue:
                rank_of[request], demote_at[request] = rank_of[request] + demote_by, np.nan
                heapq.heappush(heaps[best + 2], (rank_of[request], request))
                demoted += 1
                continue
            responses[request] = start - arrivals[request] + _occupy(free_at, start, sizes[request])
            demoted = 0
            if reserve_delays[request]:
                _occupy(large_until, start, sizes[request])
        if n == len(sizes):
            break
        clock = now
        if free_at[0] <= now and not reserve_delays[n]:
            responses[n] = _occupy(free_at, now, sizes[n])
        else:
            heapq.heappush(heaps[1 if reserve_delays[n] else 0], (rank_of[n], n))
    return responses


@_compiled
def count(counts: Ints, sums: Floats, batches: Ints, bins: Ints, values: Floats) -> None:
    for n in range(len(values)):
        counts[batches[n], bins[n]] += 1
        sums[batches[n]] += values[n]
