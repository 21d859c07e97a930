"""The end of `nudge demo`: what the clients measured, in words that claim no more than it shows."""

import numpy as np

from nudge_scheduler.cli.reports import say, show_table
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.target import MEAN, P50, P99
from nudge_scheduler.telemetry.effect.prediction import LEAST_REQUESTS, measured_ratio
from nudge_scheduler.telemetry.effect.ratios import Ratio
from nudge_scheduler.units import format_duration

# Each has a label for the table, and the subject of a sentence.
_FIGURES = (
    (MEAN, "average", "On average, requests"),
    (P50, "typical (median)", "Typical requests"),
    (P99, "slowest 1 in 100 (p99)", "The slowest requests"),
)


def show_comparison(direct: Floats, ours: Floats) -> None:
    """Compare the times of the same requests, in order of arrival. Infinity is a failure."""
    answered = np.isfinite([direct, ours])
    if not (both := answered.all(axis=0)).any():
        raise InputError("no request was answered on both sides, so there is nothing to compare")
    pair = PairedTimes.of(ours[both], direct[both])
    rows = [["answered", *(f"{count:,}" for count in answered.sum(axis=1)), ""]]
    for target, label, _ in _FIGURES:
        times = (format_duration(side.figure(target)) for side in (pair.theirs, pair.ours))
        rows.append([label, *times, f"{pair.ratio(target) - 1:+.0%}"])
    show_table(["time to get an answer", "no proxy", "--slots auto", "change"], rows)
    if not both.all():
        say("Some requests failed, so these times do not show which side is better.")
    elif pair.count < LEAST_REQUESTS:
        say("That was too few requests to tell a gain from chance. Try `--seconds 40`.")
    else:
        say("With the scheduler, counting the time that it took to learn the shop:")
        for target, _, subject in _FIGURES:
            say(f"  {subject} {_in_words(measured_ratio(pair, target))}.")
    say(
        "Your own service may gain more, less or nothing. To measure it, run",
        "  nudge serve --backend URL --slots auto",
        "  nudge-loadgen race URL http://127.0.0.1:8080 --requests ACCESS_LOG --rate N",
    )


def _in_words(ratio: Ratio) -> str:
    change = f"{abs(ratio.ratio - 1):.0%} {'less' if ratio.ratio < 1 else 'more'} time"
    match ratio.finding(margin=1):
        case "same":
            return "took about the same time"
        case "unknown":
            return f"took {change}, but that could be chance"
        case _:
            return f"took {change}"
