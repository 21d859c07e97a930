"""Extracts what the scheduler needs to know from an HTTP request."""

import math
from collections.abc import Mapping

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import index_of, parse_lines
from nudge_scheduler.ingress.affinity_keys import affinity_key
from nudge_scheduler.ingress.patterns import Selection
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.ingress.tenancy import Tenancy
from nudge_scheduler.learning.sizes import hints
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.extraction import in_request
from nudge_scheduler.learning.sizes.features import Features, Source, measure
from nudge_scheduler.policy.shares import Share
from nudge_scheduler.telemetry.measurements import Measurements

_DEADLINE = b"x-nudge-deadline"
_DEADLINE_UNITS = {
    _DEADLINE: "",
    b"x-envoy-expected-rq-timeout-ms": "ms",
    b"x-stainless-timeout": "s",
}
# This timeout applies to each read, so it limits only the start of a streamed response.
_TO_FIRST_BYTE = b"x-stainless-read-timeout"


class Inspector:
    """Builds a request's record, with its features, its predicted size and its deadline."""

    def __init__(
        self, estimator: SizeEstimator, measurements: Measurements, rejections: Rejections
    ) -> None:
        self.rejections = rejections
        self.selection: Selection | None = None  # None if no request bypasses the queue
        self.tenancy = Tenancy()
        self.affinity: Source | None = None  # where a request's affinity key is
        self._estimator = estimator
        self.route_of = estimator.route_of
        self.measurements = measurements
        self._deadline_headers: frozenset[bytes] = frozenset()

    def record(
        self, method: str, target: bytes, index: Mapping[bytes, bytes], body: Body, share: Share
    ) -> RequestRecord:
        path, _, query = target.partition(b"?")
        estimator = self._estimator
        values = measure(estimator.sources, query, index, body.size, body.read)
        found = in_request(query, index, body.size, body.piece) if estimator.learns else {}
        features = Features(method, path.decode("latin-1"), self.hint(index), values, found)
        record = RequestRecord(features, estimator.read(features), share=share)
        if self.affinity:
            record.affinity_key = affinity_key(self.affinity, query, index, body)
        if not index.keys().isdisjoint(self._deadline_headers):
            stated = (self._seconds(index, name, unit) for name, unit in _DEADLINE_UNITS.items())
            record.deadline = min(stated)
            record.start_within = self._seconds(index, _TO_FIRST_BYTE, "s")
        return record

    def key_of_job(self, target: bytes, fields: bytes, body: Body) -> str:
        """Return the affinity key of a job's request, whose headers are whole lines."""
        if not self.affinity:
            return ""
        index = index_of((name.lower(), value) for name, value in parse_lines(fields))
        return affinity_key(self.affinity, target.partition(b"?")[2], index, body)

    def read_deadlines(self, clients: bool, timeouts: bool) -> None:
        """Choose which headers set a deadline.

        None do unless `clients` is True. With `timeouts`, the timeout headers of Envoy and of
        Stainless SDKs count as well as X-Nudge-Deadline.
        """
        names = [*_DEADLINE_UNITS, _TO_FIRST_BYTE] if timeouts else [_DEADLINE]
        self._deadline_headers = frozenset(names if clients else ())

    def hint(self, index: Mapping[bytes, bytes]) -> float | None:
        return self._duration(index[hints.HEADER]) if hints.HEADER in index else None

    def _seconds(self, index: Mapping[bytes, bytes], name: bytes, unit: str) -> float:
        stated = index.get(name) if name in self._deadline_headers else None
        if stated is None or stated == b"NOT_GIVEN":
            return math.inf
        # Envoy sends 0 to mean that there is no timeout.
        return self._duration(stated + unit.encode()) or math.inf

    def _duration(self, stated: bytes) -> float | None:
        try:
            return hints.parse_hint(stated.decode(errors="replace"))
        except InputError:
            self.measurements.malformed_hints += 1
            return None
