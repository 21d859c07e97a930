"""Describes the traffic to analyse or simulate: when requests arrive and how large they are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from nudge_scheduler.analytic.distributions import Distribution, Empirical, Floats
from nudge_scheduler.analytic.families import distribution
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.traffic import ENOUGH_SAMPLES, Traffic
from nudge_scheduler.traces.trace import Trace

_CHUNK = 1 << 14
_LEARNING_SAMPLE = 500_000
_LONG_WINDOW = 50


@dataclass(frozen=True)
class Workload:
    """Arrivals and sizes offered to a number of slots.

    Build one with `poisson` or `replay`. `load` is the utilisation of each slot.
    """

    sizes: Distribution
    load: float
    slots: int = 1
    trace: Trace | None = None
    # The response time that each request really had, if the trace shows it and is not rescaled.
    logged: Floats | None = field(default=None, repr=False, compare=False)
    doubt: str = ""  # why predictions from the trace may be wrong

    def __post_init__(self) -> None:
        if not 0 < self.load < math.inf:
            raise InputError(f"--load must be above 0, not {self.load:g}")
        if self.slots < 1:
            raise InputError(f"--slots must be at least 1, not {self.slots}")

    @classmethod
    def poisson(cls, sizes: Distribution | str, load: float, slots: int = 1) -> "Workload":
        return cls(distribution(sizes) if isinstance(sizes, str) else sizes, load, slots)

    @classmethod
    def replay(cls, trace: Trace, load: float | None = None, slots: int = 1) -> "Workload":
        """Build a workload from a trace. If `load` is given, arrival times are scaled to match."""
        sizes, span = Empirical(trace.sizes), float(trace.arrivals[-1])
        if span <= 0:
            raise InputError("the trace needs requests that arrive at two or more different times")
        own = (len(trace.sizes) - 1) / span * sizes.mean / max(slots, 1)
        workload = cls(sizes, own if load is None else load, slots)
        rescaled = replace(trace, arrivals=trace.arrivals * own / workload.load)
        if load is not None:  # The requests no longer overlap as they did.
            rescaled = replace(rescaled, measured=None)
        return replace(workload, trace=rescaled, logged=rescaled.responses)

    @property
    def load_on_cores(self) -> float:
        """The load without the time for which requests wait, as for a database."""
        return self.load * (self.trace.computing if self.trace else 1.0)

    @property
    def slots_needed(self) -> int:
        """The fewest slots that keep up with the work."""
        return math.floor(self.load * self.slots) + 1

    @property
    def rate(self) -> float:
        """Arrivals a second, over all slots."""
        return self.load * self.slots / self.sizes.mean

    def length(self, asked: int | None, usual: int) -> int:
        """Return how many requests to run: `asked`, or else the whole trace or `usual`."""
        if self.trace:
            return min(len(self.trace.sizes), asked or len(self.trace.sizes))
        return asked or usual

    def busiest(self, count: int) -> "Workload":
        """Return the `count` consecutive requests of a trace that bring work at the highest rate.

        The load stays that of the whole trace, because a peak above 1 is no lasting overload.
        """
        if not (trace := self.trace) or len(trace.sizes) <= count:
            return self
        total = np.concatenate([[0.0], trace.sizes.cumsum()])
        spans = trace.arrivals[count - 1 :] - trace.arrivals[: len(trace.sizes) - count + 1]
        first = int((spans / np.maximum(total[count:] - total[:-count], 1e-9)).argmin())
        part = slice(first, first + count)
        logged = None if self.logged is None else self.logged[part]
        return replace(self, trace=trace.part(part), logged=logged)

    def traffic(self) -> Traffic:
        """Return the traffic summary that a server would learn from this workload."""
        rng = np.random.default_rng(0)
        sizes = self.trace.sizes if self.trace else self.sizes.sample(rng, _LEARNING_SAMPLE)
        return Traffic(sizes, self.load, self.slots)

    def check_analysable(self, any_load: bool = False) -> None:
        if self.trace and len(self.trace.sizes) < ENOUGH_SAMPLES:
            raise InputError(
                f"{len(self.trace.sizes)} requests are too few to say anything of a tail: "
                f"{ENOUGH_SAMPLES} is the least, and 10,000 or more give a steady p99"
            )
        if self.load >= 1 and not any_load:
            remedy = (
                f"This trace needs --slots {self.slots_needed} or more; or rescale it with --load, "
                "or check --size-unit and --logged-slots."
                if self.trace
                else "Give a --load under 1."
            )
            raise InputError(
                f"at a load of {self.load:.3g} work arrives at least as fast as it is done, so "
                f"the queue grows without end in any order. {remedy} "
                "To simulate clients that disconnect, give --patience."
            )

    def outside_theory(self) -> str | None:
        """Return the reason why the paper's model does not fit, or None if it does."""
        if self.slots > 1:
            return f"The theory is for one slot, and there are {self.slots}."
        if not self.trace:
            return None
        # Poisson counts have a variance equal to their mean, over windows of any length.
        arrivals = self.trace.arrivals
        for per_window in (1, _LONG_WINDOW):
            windows = max(len(arrivals) // per_window, 2)
            counts, _ = np.histogram(arrivals, windows)
            dispersion = float(counts.var(ddof=1) / counts.mean())
            if abs(dispersion - 1) > 0.2 + 3 * math.sqrt(2 / windows):
                kind = "burstier" if dispersion > 1 else "more regular"
                return (
                    f"The theory is for Poisson arrivals, and these are {kind} "
                    f"(their counts have {dispersion:.3g} times the variance)."
                )
        return None

    def chunks(self, count: int, seed: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield arrival times and sizes in bounded chunks. A trace may end before `count`."""
        if trace := self.trace:
            arrivals, sizes = trace.arrivals[:count], trace.sizes[:count]
            step = min(_CHUNK, max(len(sizes) // 8, 1000))  # Progress is shown after each chunk.
            for start in range(0, len(sizes), step):
                yield arrivals[start : start + step], sizes[start : start + step]
            return
        rng, clock = np.random.default_rng(seed), 0.0
        for start in range(0, count, _CHUNK):
            length = min(_CHUNK, count - start)
            arrivals = clock + np.cumsum(rng.exponential(1 / self.rate, length))
            clock = arrivals[-1]
            yield arrivals, self.sizes.sample(rng, length)

    def jobs(self, count: int, seed: int) -> tuple[Floats, Floats]:
        arrivals, sizes = zip(*self.chunks(count, seed), strict=True)
        return np.concatenate(arrivals), np.concatenate(sizes)


def misjudged(sizes: Floats, sigma: float, rng: np.random.Generator) -> Floats:
    """Return size estimates that are wrong by a lognormal factor with a median of 1."""
    return sizes * rng.lognormal(0, sigma, len(sizes)) if sigma else sizes
