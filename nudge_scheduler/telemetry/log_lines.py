"""The fields of the request log's lines, which `nudge tune` and `nudge-loadgen` can read.

A request that never joined the queue has null for all that describes its turn there. With no
`service_s`, its line cannot be taken for work, even by a reader that does not know `kind`.
"""

import math
import re
from collections.abc import Sequence

from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.learning.sizes.extraction import FeatureMap, as_query
from nudge_scheduler.learning.sizes.routes import without_parameters
from nudge_scheduler.policy.shares import PRIORITIES
from nudge_scheduler.telemetry.pseudonyms import Pseudonyms
from nudge_scheduler.visit import Kind, Sender, Visit

Line = dict[str, object]

LONGEST_PATH = 2048
_JOB_ID = re.compile(r"^(/_nudge/jobs/)[^/]+")  # Whoever knows one can fetch the job's result.
_FIELDS = (
    "arrival method path outcome served_by status wait_s service_s first_byte_s work_s hint_s "
    "features clues estimate_s size_class swapped priority tenant affinity deadline_s"
)
_UNKNOWN: Line = dict.fromkeys(_FIELDS.split())


def queued_line(
    record: RequestRecord,
    selected: FeatureMap,
    epoch: float,
    feature_names: Sequence[str],
    pseudonyms: Pseudonyms,
) -> Line:
    """`epoch` is the Unix time at which the monotonic clock read 0."""
    features, size, served = record.features, record.estimate.size, record.started is not None
    first_byte = record.time_to_first_byte
    return {
        "arrival": round(epoch + record.arrived, 6),
        "method": features.method,
        "path": without_parameters(features.path)[:LONGEST_PATH],
        "outcome": record.outcome,
        "served_by": record.served_by and record.served_by.name,
        "status": record.status,
        "wait_s": round(record.wait, 6),
        "service_s": round(record.service, 6) if served else None,
        "first_byte_s": None if first_byte is None else round(first_byte, 6),
        "work_s": None if record.work is None else round(record.work, 6),
        "hint_s": features.hint,
        "features": dict(zip(feature_names, features.values, strict=False)),
        "clues": as_query(
            {name: v for name, v in selected.items() if name in features.feature_map}
        ),
        "estimate_s": None if math.isnan(size) else round(size, 6),
        "size_class": record.size_class.label,
        "swapped": record.passed,
        "priority": PRIORITIES[record.share.priority],
        "tenant": pseudonyms.of(record.share.tenant) or None,
        "affinity": pseudonyms.of(record.affinity_key) or None,
        "deadline_s": record.deadline if record.deadline < math.inf else None,
        **_access(record.visit, Kind.QUEUED if record.live else Kind.JOB, record.observed),
    }


def unqueued_line(visit: Visit, epoch: float, feature_names: Sequence[str]) -> Line:
    path = without_parameters(visit.target.partition(b"?")[0].decode("latin-1"))
    failed = (visit.status or 0) >= 500
    return {
        **_UNKNOWN,
        "arrival": round(epoch + visit.arrived, 6),
        "method": visit.method or None,
        # Any other target is malformed, or is a URL that may have a password.
        "path": _JOB_ID.sub(r"\1{id}", path) if path.startswith("/") or path == "*" else None,
        "outcome": visit.outcome or (Outcome.BACKEND_ERROR if failed else Outcome.OK),
        "served_by": visit.served_by,
        "status": visit.status if visit.kind is Kind.BYPASSED and not visit.own_response else None,
        "features": dict.fromkeys(feature_names),
        **_access(visit, visit.kind, visit.observed),
    }


def _access(visit: Visit | None, kind: Kind, observed: bool) -> Line:
    """Return what the client saw. The caller of a `Gate` has no visit."""
    sender = visit.sender if visit else Sender()
    return {
        "kind": kind,
        "request_id": sender.request_id,
        "client": sender.client,
        "client_status": visit and visit.status,
        "bytes": visit and visit.body_bytes,
        "response_s": round(visit.ended - visit.arrived, 6) if visit and visit.ended else None,
        "mode": "observe" if observed else "enforce",
    }
