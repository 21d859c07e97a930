"""Says in words whether enforcing helps, and says no more than the intervals support."""

from typing import Literal

from pydantic import BaseModel, Field

from nudge_scheduler.telemetry.effect.ratios import Effect, Measured, Ratio

Answer = Literal["better", "worse", "mixed", "same", "no_worse", "unknown"]

_OPENINGS: dict[Answer, str] = {
    "better": "Yes.",
    "worse": "No, worse.",
    "mixed": "Partly.",
    "same": "No better and no worse.",
    "no_worse": "No worse on average, and perhaps better.",
    "unknown": "Not known yet.",
}
_OPENINGS_OF_ESTIMATES: dict[Answer, str] = {
    **_OPENINGS,
    "better": "Probably.",
    "worse": "Probably not.",
    "no_worse": "Probably no worse on average.",
}


class Verdict(BaseModel):
    """Whether clients are better off under enforce than under observe."""

    answer: Answer
    source: Literal["measured", "predicted"] | None = Field(
        description="The field that the answer rests on. A measurement comes first."
    )
    text: str


def answer_of(effect: Effect) -> Answer:
    findings = effect.mean.finding(effect.margin), effect.p99.finding(effect.margin)
    if "longer" in findings:
        return "mixed" if "shorter" in findings else "worse"
    if "shorter" in findings:
        return "better"
    if findings[0] == "same":
        return "same"
    return "no_worse" if effect.mean.is_no_longer(effect.margin) else "unknown"


def verdict(
    measured: Measured | None, predicted: Effect | None, observing: bool, why_not: str | None
) -> Verdict:
    """`why_not` says why there is no prediction."""
    if not (effect := measured or predicted):
        return Verdict(answer="unknown", source=None, text=f"{_OPENINGS['unknown']} {why_not}")
    answer, count = answer_of(effect), f"{effect.requests:,} requests"
    mean, p99 = (_in_words(each, effect.margin) for each in (effect.mean, effect.p99))
    figures = f"the mean response time {mean}, and p99 {p99}"
    if measured:
        text = f"{_OPENINGS[answer]} Measured over {count}, enforcing makes {figures}."
        unsettled = answer in ("no_worse", "unknown")
        if unsettled and measured.p50.finding(measured.margin) in ("shorter", "longer"):
            text += f" The median is {_in_words(measured.p50, measured.margin)}."
        enforce, observe = measured.unanswered.enforce, measured.unanswered.observe
        if max(enforce, observe) >= 0.001:
            text += (
                f" That counts the requests with no successful response: {enforce:.1%} under "
                f"enforce, and {observe:.1%} under observe."
            )
        return Verdict(answer=answer, source="measured", text=text)
    if observing and answer == effect.p99.finding(effect.margin) == "same":
        text = f"Enforcing would change nothing, by an estimate from the last {count}."
    else:
        opening, makes = _OPENINGS_OF_ESTIMATES[answer], "would make" if observing else "makes"
        text = f"{opening} By an estimate from the last {count}, enforcing {makes} {figures}."
    return Verdict(answer=answer, source="predicted", text=text)


def _in_words(ratio: Ratio, margin: float) -> str:
    interval = f"{ratio.low - 1:+.0%} to {ratio.high - 1:+.0%}".replace("-", "\N{MINUS SIGN}")
    if (finding := ratio.finding(margin)) == "same":
        return "about the same"
    if finding != "unknown":
        return f"{abs(ratio.ratio - 1):.0%} {finding} ({interval})"
    if not ratio.low <= 1 <= ratio.high:
        return f"probably {'shorter' if ratio.high < 1 else 'longer'} ({interval})"
    return f"change by anything from {interval}"
