"""Reads what the line needs to know from an HTTP request."""

from collections.abc import Mapping

from nudge_scheduler.dispatch.visit import Visit
from nudge_scheduler.errors import InputError
from nudge_scheduler.intake.patterns import Selection
from nudge_scheduler.intake.refusals import Refusals
from nudge_scheduler.sizing import hints
from nudge_scheduler.sizing.clues import in_request
from nudge_scheduler.sizing.features import Features, measure
from nudge_scheduler.sizing.sizer import Sizer
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.wire.body import Body


class Intake:
    def __init__(self, sizer: Sizer, metrics: Metrics, refusals: Refusals) -> None:
        self.refusals = refusals
        self.selection: Selection | None = None  # None if every request waits
        self._sizer = sizer
        self.route_of = sizer.route_of
        self._metrics = metrics

    def visit(self, method: str, target: bytes, index: Mapping[bytes, bytes], body: Body) -> Visit:
        path, _, query = target.partition(b"?")
        values = measure(self._sizer.sources, query, index, body.size, body.read)
        found = in_request(query, index, body.size, body.piece) if self._sizer.learns else {}
        features = Features(method, path.decode("latin-1"), self._hint(index), values, found)
        return Visit(features, self._sizer.read(features))

    def _hint(self, index: Mapping[bytes, bytes]) -> float | None:
        if (stated := index.get(hints.HEADER)) is None:
            return None
        try:
            return hints.parse_hint(stated.decode(errors="replace"))
        except InputError:
            self._metrics.malformed_hints += 1
            return None
