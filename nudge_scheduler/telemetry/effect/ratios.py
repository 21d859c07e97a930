"""Response times under `enforce`, as ratios to those under `observe`, with 95% intervals."""

import math
from typing import ClassVar, Literal

from pydantic import BaseModel, Field

Finding = Literal["shorter", "longer", "same", "unknown"]

FIGURES = "mean", "p50", "p99"
NEGLIGIBLE = 1.05  # A change by less than this factor is no change.
_CLEAR = 1.02  # A verdict rests on two figures, which gives chance two tries.


class Ratio(BaseModel):
    """A ratio and its 95% interval. Under 1, enforcing is faster."""

    ratio: float
    low: float
    high: float

    @classmethod
    def around(cls, logarithm: float, half_width: float) -> "Ratio":
        ratio, factor = math.exp(logarithm), math.exp(min(half_width, 20))
        return cls(ratio=ratio, low=ratio / factor, high=ratio * factor)

    def finding(self, margin: float) -> Finding:
        """Say what the interval shows, once it is made `margin` times as wide."""
        low, high = self._widened(margin)
        if low > 1 / NEGLIGIBLE and high < NEGLIGIBLE:
            return "same"
        return "shorter" if high < 1 / _CLEAR else "longer" if low > _CLEAR else "unknown"

    def rules_out_a_loss(self, margin: float) -> bool:
        """Return True if even the upper end of the widened interval is a negligible slowdown."""
        return self._widened(margin)[1] < NEGLIGIBLE

    def _widened(self, margin: float) -> tuple[float, float]:
        low, high = (self.ratio * (each / self.ratio) ** margin for each in (self.low, self.high))
        return low, high


class Effect(BaseModel):
    """Response times under enforce, as ratios to those under observe."""

    margin: ClassVar[float] = 1.0  # for `Ratio.finding`

    mean: Ratio
    p50: Ratio
    p99: Ratio
    requests: int = Field(description="The number of requests that the ratios rest on.")


class Unanswered(BaseModel):
    """The share of each arm's requests that failed, were rejected or were given up."""

    enforce: float
    observe: float


class Measured(Effect):
    """The result of --mode compare. It is kept after the mode is changed."""

    # People stop an experiment at its first verdict, so each pair of blocks gives chance a try.
    margin: ClassVar[float] = 1.4

    unanswered: Unanswered
    until: float = Field(description="When the latest block was counted, in Unix time.")


def t_quantile(degrees: int) -> float:
    """Return the 97.5th percentile of Student's t, to within 1% from three degrees of freedom."""
    return 1.96 + 2.372 / degrees + 2.823 / degrees**2 + 2.556 / degrees**3
