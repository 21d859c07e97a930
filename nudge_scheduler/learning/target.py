"""The figure that tuning tries to lower."""

import re
from dataclasses import dataclass
from typing import Literal

from nudge_scheduler.errors import InputError
from nudge_scheduler.units import format_duration, parse_duration


@dataclass(frozen=True)
class Target:
    """A statistic of response times: the mean, a percentile, missed deadlines or the far tail."""

    kind: Literal["mean", "percentile", "deadline", "tail"]
    value: float = 0.0  # a percentile's share, or a deadline's seconds

    @classmethod
    def parse(cls, text: str) -> "Target":
        """`p99`, `p99.9` or `p999`, a deadline such as `2s`, `mean`, or `tail` for the far tail."""
        text = text.strip().lower()
        if text in ("mean", "tail"):
            return cls("mean" if text == "mean" else "tail")
        if match := re.fullmatch(r"p(99)(9{1,4})|p([1-9][0-9]?)(?:\.([0-9]{1,4}))?", text):
            percent = float(f"{match[1] or match[3]}.{match[2] or match[4] or 0}")
            return cls("percentile", round(percent / 100, 8))
        try:
            if deadline := parse_duration(text.removeprefix("deadline=")):
                return cls("deadline", deadline)
        except InputError:
            pass
        raise InputError(
            f"--target: {text!r} is not a percentile (p99), a deadline (2s), mean or tail"
        )

    def with_neighbours(self) -> list["Target"]:
        """Return this target and nearby percentiles, whose average is less noisy."""
        if self.kind != "percentile":
            return [self]
        beyond = 1 - self.value
        return [Target("percentile", max(1 - beyond * factor, 0.001)) for factor in (2 / 3, 1, 1.5)]

    def __str__(self) -> str:
        if self.kind == "percentile":
            return f"p{self.value * 100:g}"
        if self.kind == "deadline":
            return f"the share over {format_duration(self.value)}"
        return "the mean" if self.kind == "mean" else "the far tail"


MEAN = Target("mean")
P50, P90, P99, P999 = (Target("percentile", share) for share in (0.5, 0.9, 0.99, 0.999))
HEADLINE = {"mean": MEAN, "p50": P50, "p99": P99, "p999": P999}
GUARDED = P50, P99, P999  # what auto may not make worse
MIN_TAIL_SAMPLES = 20  # requests needed beyond a percentile for it to be reliable
