"""A JSON line for each request, in a form that `nudge tune` and `nudge-loadgen` read as it is."""

import asyncio
import json
import logging
import math
import os
import time

from nudge_scheduler.dispatch.record import Visit
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.sizes.estimator import Sizer
from nudge_scheduler.learning.sizes.extraction import Clues, as_query
from nudge_scheduler.policy.shares import PRIORITIES

log = logging.getLogger(__name__)

_MOST_UNWRITTEN = 200_000
_CLOCK_STEP = 0.5


class RequestLog:
    def __init__(self, path: str, sizer: Sizer) -> None:
        self._feature_names = ["length", *map(str, sizer.sources)]
        self._telling = sizer.telling
        self._path = os.path.expanduser(path)
        self._unwritten: list[tuple[Visit, Clues]] = []
        self._dropped = 0
        self._epoch = time.time() - time.monotonic()
        try:
            self._append([])
        except OSError as error:
            raise InputError(f"--request-log: cannot write {path}: {error.strerror}") from None

    def add(self, visit: Visit) -> None:
        if len(self._unwritten) < _MOST_UNWRITTEN:
            self._unwritten.append((visit, self._telling(visit.reading)))
        else:
            self._dropped += 1

    async def flush(self) -> None:
        visits, self._unwritten = self._unwritten, []
        if visits:
            try:
                await asyncio.to_thread(self._append, visits)
            except OSError as error:
                log.warning("%d lines of the request log are lost: %s", len(visits), error.strerror)
        if self._dropped:
            log.warning("%d lines of the request log are lost: the disk is too slow", self._dropped)
            self._dropped = 0

    def _append(self, visits: list[tuple[Visit, Clues]]) -> None:
        # Read afresh, it would jitter by however long this thread waits between the two clocks.
        if abs((epoch := time.time() - time.monotonic()) - self._epoch) > _CLOCK_STEP:
            self._epoch = epoch
        # Opened each time, so that rotating the file needs no signal.
        with open(self._path, "a", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.writelines(
                json.dumps(_entry(visit, telling, self._epoch, self._feature_names)) + "\n"
                for visit, telling in visits
            )


def _entry(
    visit: Visit, telling: Clues, epoch: float, feature_names: list[str]
) -> dict[str, object]:
    features, size, served = visit.features, visit.estimate.size, visit.started is not None
    return {
        "arrival": round(epoch + visit.arrived, 6),
        "method": features.method,
        "path": features.path,
        "outcome": visit.outcome,
        "served_by": visit.served_by and visit.served_by.name,
        "status": visit.status,
        "wait_s": round(visit.wait, 6),
        "service_s": round(visit.service, 6) if served else None,
        "hint_s": features.hint,
        "features": dict(zip(feature_names, features.values, strict=False)),
        "clues": as_query({name: v for name, v in telling.items() if name in features.clues}),
        "estimate_s": None if math.isnan(size) else round(size, 6),
        "size_class": visit.size_class.label,
        "swapped": visit.passed,
        "priority": PRIORITIES[visit.share.priority],
        "tenant": visit.share.tenant or None,
        "deadline_s": visit.deadline if visit.deadline < math.inf else None,
    }
