"""Requests that really arrived."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from nudge_scheduler.analytic.distributions import Floats


@dataclass(frozen=True)
class Trace:
    arrivals: Floats  # seconds since the first, ascending
    sizes: Floats  # seconds at the backend
    notes: Sequence[str] = field(default=(), compare=False)  # what was understood, for the user
