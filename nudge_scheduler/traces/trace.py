"""The result of reading a log, which is the input to a replay."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Turns(NamedTuple):
    """When each request in the scheduler's own log was at the backend."""

    waits: Floats  # in the scheduler's queue
    durations: Floats


class Measured(NamedTuple):
    """Describes a log whose sizes are elapsed times, which other requests may have lengthened."""

    server: str = ""  # the program that wrote the log, if its format shows that
    resolution: int = 0  # of the timestamps, in seconds; 0 if they are finer than a second
    turns: Turns | None = None  # None if each request went to the backend as it arrived


@dataclass(frozen=True)
class Trace:
    """Recorded requests in order of arrival. Each array has one entry for each request."""

    arrivals: Floats  # seconds since the first, ascending
    sizes: Floats  # seconds at the backend
    routes: Sequence[str] | None = None  # "GET /path", where the log has them
    features: Floats | None = None  # a row for each request, of numbers known on arrival
    hints: Floats | None = None  # the sizes that clients stated; NaN where they did not
    notes: Sequence[str] = field(default=(), compare=False)  # what was understood, for the user
    tenants: Sequence[str] | None = None
    feature_names: Sequence[str] = ()
    route_patterns: Sequence[str] = ()  # as for `nudge serve --route`
    # This is None if the sizes are true ones, which no other request has lengthened.
    measured: Measured | None = None
    # The part of each size that is spent on the backend's cores. If this is None, all of it is.
    shares: Floats | None = None

    def part(self, rows: slice) -> "Trace":
        """Return some consecutive requests as a trace of their own."""
        names = "sizes", "routes", "features", "hints", "tenants", "shares"
        columns = {n: each[rows] for n in names if (each := getattr(self, n)) is not None}
        arrivals, measured = self.arrivals[rows], self.measured
        if measured and (turns := measured.turns):
            measured = measured._replace(turns=Turns(turns.waits[rows], turns.durations[rows]))
        return replace(self, arrivals=arrivals - arrivals[0], measured=measured, **columns)

    @property
    def computing(self) -> float:
        """The part of all the work that is spent on the cores."""
        if self.shares is None or not self.sizes.any():
            return 1.0
        return float(np.average(self.shares, weights=self.sizes))

    @property
    def responses(self) -> Floats | None:
        """The response times that the requests had without the scheduler, if the log shows them."""
        return self.sizes if self.measured and not self.measured.turns else None
