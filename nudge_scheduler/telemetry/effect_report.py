"""The parts of the status and of the metrics that compare response times with a baseline."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.controller import Controller, RunMode
from nudge_scheduler.telemetry.effect.experiment import Experiment
from nudge_scheduler.telemetry.effect.prediction import LEAST_REQUESTS, Column, EffectPredictor
from nudge_scheduler.telemetry.effect.ratios import FIGURES, Effect
from nudge_scheduler.telemetry.effect.verdict import HopCost, verdict
from nudge_scheduler.telemetry.hop import Hop, without_hop
from nudge_scheduler.telemetry.status import Percentiles, Recent, SloMisses, TailPoint

_CURVE_POINTS = 60


class EffectReport:
    """Reads the prediction and the experiment. On Redis, only the leader's has anything to say."""

    def __init__(
        self,
        controller: Controller,
        prediction: EffectPredictor,
        experiment: Experiment,
        hop: Hop | None,
        slos: Sequence[float],
    ) -> None:
        self._controller, self._prediction, self._experiment = controller, prediction, experiment
        self._hop, self._slos = hop, slos

    def overview(self) -> dict[str, Any]:
        """Return its fields of `Overview`."""
        why_not, mode = self._why_no_estimate(), self._controller.mode
        measured, predicted = self._experiment.measured, self._predicted(why_not)
        too_few = f"An estimate needs {LEAST_REQUESTS} answered requests."
        recent, hop = self._recent(with_direct=not why_not), self._hop_seconds
        cost = HopCost(hop, dict(recent.response)) if recent and hop else None
        given = verdict(measured, predicted, mode != "enforce", why_not or too_few, cost)
        if given.source and self._hop and not cost:
            given.text += " That leaves out the extra hop, which needs more traffic to estimate."
        return {
            "mode": mode,
            "measured": measured,
            "predicted": predicted,
            "seconds_needed": self._experiment.seconds_needed,
            "verdict": given,
            "hop": hop,
            "direct_unavailable": why_not,
            "recent": recent,
        }

    def gauges(self) -> Iterator[Metric]:
        gauge, observing = GaugeMetricFamily, self._controller.observing
        modes = gauge("nudge_mode", "Which --mode is set.", labels=["mode"])
        for mode in get_args(RunMode):
            modes.add_metric([mode], mode == self._controller.mode)
        yield modes
        yield gauge("nudge_enforcing", "Whether limits are in force just now.", not observing)
        meaning = "Response time under enforce, as a ratio to that under observe."
        ratios = gauge("nudge_effect_ratio", meaning, labels=["source", "figure", "bound"])
        predicted = self._predicted(self._why_no_estimate())
        for source, effect in ("measured", self._experiment.measured), ("predicted", predicted):
            for figure in FIGURES if effect else ():
                for bound, value in getattr(effect, figure):
                    ratios.add_metric([source, figure, bound], value)
        yield ratios
        needed = self._experiment.seconds_needed
        meaning = "About how much longer --mode compare needs, or NaN if that is not known."
        yield gauge("nudge_compare_needed_seconds", meaning, math.nan if needed is None else needed)
        meaning = "About how long the extra hop delays a request, or NaN if that is not known."
        yield gauge("nudge_hop_seconds", meaning, self._hop_seconds or math.nan)

    @property
    def _hop_seconds(self) -> float | None:
        return self._hop.seconds if self._hop else None

    def _predicted(self, why_not: str | None) -> Effect | None:
        return None if why_not else self._prediction.effect

    def _why_no_estimate(self) -> str | None:
        """Say why response times with no proxy cannot be estimated, or return None if they can."""
        planner = self._controller.planner
        if not planner:
            return "It is estimated only when the limit is learned."
        if not planner.in_pool:
            return "No backend is healthy."
        if self._controller.mode == "enforce" and (why_not := planner.why_not_comparable):
            return why_not
        if not planner.knows_no_proxy:
            return (
                "The capacity of a backend is still being learned, which takes about 100 "
                "overlapping requests."
            )
        if self._prediction.too_many_unanswered:
            return "Too many requests have had no successful response for an estimate to hold."
        if not self._prediction.latest().size:
            return "No request has been replayed yet."
        return None

    def _recent(self, with_direct: bool) -> Recent | None:
        """Summarise the latest requests. Every side has the same ones."""
        if with_direct:
            columns = [Column.REAL, Column.FCFS, Column.DIRECT]
            real, fcfs, direct = np.sort(self._prediction.latest()[columns])
            direct = without_hop(direct, self._hop_seconds or 0)
        else:
            (real, fcfs), direct = np.sort(self._controller.recent.latest()), None
        if not (count := len(real)):
            return None

        def over(times: Floats, t: float) -> int:
            return len(times) - int(times.searchsorted(t, "right"))

        slos = [
            SloMisses(slo=t, misses=over(real, t), fcfs_misses=over(fcfs, t)) for t in self._slos
        ]
        longest = max(real[-1], fcfs[-1], 0 if direct is None else direct[-1])
        tail = [
            TailPoint(t=t, response=over(real, t) / count, fcfs=over(fcfs, t) / count)
            for t in np.linspace(0, longest, _CURVE_POINTS).tolist()
        ]
        recent = Recent(
            count=count, response=percentiles(real), fcfs=percentiles(fcfs), slos=slos, tail=tail
        )
        if direct is not None:
            recent.direct = percentiles(direct)
            for slo in recent.slos:
                slo.direct_misses = over(direct, slo.slo)
            for point in recent.tail:
                point.direct = over(direct, point.t) / count
        return recent


def percentiles(ascending: Floats) -> Percentiles:
    p50, p99, p999 = (
        ascending[math.ceil(share * len(ascending)) - 1] for share in (0.5, 0.99, 0.999)
    )
    return Percentiles(mean=ascending.mean(), p50=p50, p99=p99, p999=p999)
