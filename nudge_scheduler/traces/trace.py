"""The result of reading a log, which is the input to a replay."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Measured(NamedTuple):
    """Describes a log whose sizes are elapsed times, which other requests may have lengthened."""

    server: str = ""  # the program that wrote the log, if its format shows that
    resolution: int = 0  # of the timestamps, in seconds; 0 if they are finer than a second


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
