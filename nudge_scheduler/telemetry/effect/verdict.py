"""Says in words whether enforcing helps, and says no more than the intervals support."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

from nudge_scheduler.telemetry.effect.ratios import FIGURES, Effect, Measured, Ratio
from nudge_scheduler.telemetry.hop import without_hop
from nudge_scheduler.units import format_duration

Answer = Literal["better", "worse", "mixed", "same", "no_worse", "unknown"]

OPENINGS: dict[Answer, str] = {
    "better": "Yes.",
    "worse": "No, worse.",
    "mixed": "Partly.",
    "same": "No better and no worse.",
    "no_worse": "No worse on average, and perhaps better.",
    "unknown": "Not known yet.",
}
_OPENINGS_OF_ESTIMATES: dict[Answer, str] = {
    "better": "Probably.",
    "worse": "Probably not.",
    "mixed": "Probably in part.",
    "same": "Probably no better and no worse.",
    "no_worse": "Probably no worse on average.",
    "unknown": OPENINGS["unknown"],
}
# The factor by which the estimated hop may be wrong: too high when idle, and too low when busy.
_HOP_ERROR = 2.5


class Verdict(BaseModel):
    """Whether clients are better off under enforce than with no proxy."""

    answer: Answer
    source: Literal["measured", "predicted"] | None = Field(
        description="The field that the answer rests on. A measurement comes first."
    )
    text: str


class HopCost(NamedTuple):
    """The time that the extra hop adds, and the recent response times that it is a part of."""

    seconds: float
    response: Mapping[str, float]  # by figure

    def added_to(self, effect: Effect) -> Effect:
        """Turn ratios to `observe` into ratios to no proxy."""
        ratios = {name: self._added(getattr(effect, name), self.response[name]) for name in FIGURES}
        return effect.model_copy(update=ratios)

    def _added(self, ratio: Ratio, response: float) -> Ratio:
        factor = response / float(without_hop(response, self.seconds)) - 1 if response else 0
        return Ratio(
            ratio=ratio.ratio * (1 + factor),
            low=ratio.low * (1 + factor / _HOP_ERROR),
            high=ratio.high * (1 + factor * _HOP_ERROR),
        )


def answer_of(effect: Effect) -> Answer:
    findings = effect.mean.finding(effect.margin), effect.p99.finding(effect.margin)
    if "longer" in findings:
        return "mixed" if "shorter" in findings else "worse"
    if "shorter" in findings:
        return "better"
    if findings[0] == "same":
        return "same"
    return "no_worse" if effect.mean.rules_out_a_loss(effect.margin) else "unknown"


def verdict(
    measured: Measured | None,
    predicted: Effect | None,
    observing: bool,
    why_not: str | None,
    hop: HopCost | None = None,
) -> Verdict:
    """`why_not` says why there is no prediction."""
    if not (effect := measured or predicted):
        return Verdict(answer="unknown", source=None, text=f"{OPENINGS['unknown']} {why_not}")
    effect = hop.added_to(effect) if hop else effect
    answer = answer_of(effect)
    text = _describe(effect, answer, observing)
    if hop:
        took = format_duration(float(f"{hop.seconds:.1g}"))
        text += f" That is beside no proxy, and counts about {took} for the extra hop."
    if not measured:
        return Verdict(answer=answer, source="predicted", text=text)
    enforce, observe = measured.unanswered.enforce, measured.unanswered.observe
    if max(enforce, observe) >= 0.001:
        text += (
            f" It includes the requests with no successful response: {enforce:.1%} under "
            f"enforce, and {observe:.1%} under observe."
        )
    return Verdict(answer=answer, source="measured", text=text)


def figures_in_words(effect: Effect) -> str:
    """Complete the sentence "It makes ..."."""
    mean, p50, p99 = (_in_words(getattr(effect, name), effect.margin) for name in FIGURES)
    median = f" The median is {p50}." if _median_changes(effect) else ""
    return f"the mean response time {mean}, and p99 {p99}.{median}"


def _median_changes(effect: Effect) -> bool:
    return effect.p50.finding(effect.margin) in ("shorter", "longer")


def _describe(effect: Effect, answer: Answer, observing: bool) -> str:
    count, figures = f"{effect.requests:,} requests", figures_in_words(effect)
    if isinstance(effect, Measured):
        return f"{OPENINGS[answer]} Measured over {count}, enforcing makes {figures}"
    unchanged = answer == effect.p99.finding(effect.margin) == "same"
    if observing and unchanged and not _median_changes(effect):
        return f"Enforcing would change nothing, by an estimate from the last {count}."
    opening, makes = _OPENINGS_OF_ESTIMATES[answer], "would make" if observing else "makes"
    return f"{opening} By an estimate from the last {count}, enforcing {makes} {figures}"


def _in_words(ratio: Ratio, margin: float) -> str:
    interval = f"{ratio.low - 1:+.0%} to {ratio.high - 1:+.0%}".replace("-", "\N{MINUS SIGN}")
    if (finding := ratio.finding(margin)) == "same":
        return "about the same"
    if finding != "unknown":
        return f"{abs(ratio.ratio - 1):.0%} {finding} ({interval})"
    if not ratio.low <= 1 <= ratio.high:
        return f"probably {'shorter' if ratio.high < 1 else 'longer'} ({interval})"
    return f"not clearly different ({interval})"
