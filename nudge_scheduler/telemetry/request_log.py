"""Writes a JSON line for each request, which `nudge tune` and `nudge-loadgen` can read."""

import asyncio
import json
import logging
import math
import os
import time

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.extraction import FeatureMap, as_query
from nudge_scheduler.learning.sizes.routes import without_parameters
from nudge_scheduler.policy.shares import PRIORITIES
from nudge_scheduler.telemetry.pseudonyms import Pseudonyms

log = logging.getLogger(__name__)

_MOST_UNWRITTEN = 200_000
_CLOCK_STEP = 0.5


class RequestLog:
    """Buffers finished requests, and appends them to a file from a thread at each `flush`."""

    def __init__(self, path: str, estimator: SizeEstimator, pseudonyms: Pseudonyms) -> None:
        self._pseudonyms = pseudonyms
        self._feature_names = ["length", *map(str, estimator.sources)]
        self._selected = estimator.selected
        self._path = os.path.expanduser(path)
        self._unwritten: list[tuple[RequestRecord, FeatureMap]] = []
        self._dropped = 0
        self._epoch = time.time() - time.monotonic()
        try:
            self._append([])
        except OSError as error:
            raise InputError(f"--request-log: cannot write {path}: {error.strerror}") from None

    def add(self, record: RequestRecord) -> None:
        if len(self._unwritten) < _MOST_UNWRITTEN:
            self._unwritten.append((record, self._selected(record.prediction)))
        else:
            self._dropped += 1

    async def flush(self) -> None:
        records, self._unwritten = self._unwritten, []
        if records:
            try:
                await asyncio.to_thread(self._append, records)
            except OSError as error:
                log.warning(
                    "%d lines of the request log are lost: %s", len(records), error.strerror
                )
        if self._dropped:
            log.warning("%d lines of the request log are lost: the disk is too slow", self._dropped)
            self._dropped = 0

    def _append(self, records: list[tuple[RequestRecord, FeatureMap]]) -> None:
        # The offset between the clocks jitters, so it is updated only when the wall clock steps.
        if abs((epoch := time.time() - time.monotonic()) - self._epoch) > _CLOCK_STEP:
            self._epoch = epoch
        # The file is opened each time, so that rotating it needs no signal.
        with open(self._path, "a", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.writelines(
                json.dumps(
                    _entry(record, selected, self._epoch, self._feature_names, self._pseudonyms)
                )
                + "\n"
                for record, selected in records
            )


def _entry(
    record: RequestRecord,
    selected: FeatureMap,
    epoch: float,
    feature_names: list[str],
    pseudonyms: Pseudonyms,
) -> dict[str, object]:
    features, size, served = record.features, record.estimate.size, record.started is not None
    first_byte = record.time_to_first_byte
    return {
        "arrival": round(epoch + record.arrived, 6),
        "method": features.method,
        "path": without_parameters(features.path),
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
    }
