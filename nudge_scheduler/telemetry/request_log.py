"""Collects a JSON line for each request, and has a thread write them, so nothing waits for it."""

import asyncio
import json
import logging
import threading
import time

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.extraction import FeatureMap
from nudge_scheduler.telemetry.log_lines import queued_line, unqueued_line
from nudge_scheduler.telemetry.log_output import LogOutput
from nudge_scheduler.telemetry.pseudonyms import Pseudonyms
from nudge_scheduler.visit import Kind, Visit

log = logging.getLogger(__name__)

_MOST_UNWRITTEN = 200_000
_CLOCK_STEP = 0.5
_PATIENCE = 5.0  # Stopping waits this long for each write, since a pipe's reader may never return.

_Queued = tuple[RequestRecord, FeatureMap]


class RequestLog:
    """Buffers finished requests, and writes them at each `flush`.

    A queued request has a record and a visit, which may end in either order. Its line needs both.
    """

    def __init__(self, path: str, estimator: SizeEstimator, pseudonyms: Pseudonyms) -> None:
        self.output = LogOutput(path)
        self._pseudonyms = pseudonyms
        self._feature_names = ["length", *map(str, estimator.sources)]
        self._selected = estimator.selected
        self._unwritten: list[_Queued | Visit] = []
        self._still_responding: dict[Visit, _Queued] = {}
        self._dropped = 0
        self._reopen = False
        self._writer: threading.Thread | None = None
        self._epoch = time.time() - time.monotonic()

    def add(self, record: RequestRecord) -> None:
        queued = record, self._selected(record.prediction)
        if record.visit and record.visit.on_end:
            self._still_responding[record.visit] = queued
        else:
            self._keep(queued)

    def add_visit(self, visit: Visit) -> None:
        if queued := self._still_responding.pop(visit, None):
            self._keep(queued)
        elif visit.kind is not Kind.QUEUED:
            self._keep(visit)

    def reopen(self) -> None:
        """Have the next flush open the file, even if there is nothing to write."""
        self._reopen = True

    async def flush(self) -> None:
        if await self._writer_is_free() and (self._unwritten or self._reopen):
            batch = self._unwritten, self._dropped
            self._unwritten, self._dropped, self._reopen = [], 0, False
            # An executor's thread that is stuck in a write would keep the process from exiting.
            self._writer = threading.Thread(target=self._write, args=batch, daemon=True)
            self._writer.start()
            await self._writer_is_free()

    def _keep(self, request: _Queued | Visit) -> None:
        if len(self._unwritten) < _MOST_UNWRITTEN:
            self._unwritten.append(request)
        else:
            self._dropped += 1

    async def _writer_is_free(self) -> bool:
        if self._writer and self._writer.is_alive():
            await asyncio.to_thread(self._writer.join, _PATIENCE)
        return not (self._writer and self._writer.is_alive())

    def _write(self, requests: list[_Queued | Visit], dropped: int) -> None:
        """Warnings too come from this thread, since standard error may be the same full pipe."""
        # The offset between the clocks jitters, so it is updated only when the wall clock steps.
        if abs((epoch := time.time() - time.monotonic()) - self._epoch) > _CLOCK_STEP:
            self._epoch = epoch
        try:
            self.output.write(map(self._line, requests))
        except OSError as error:
            log.warning("%d lines of the request log are lost: %s", len(requests), error.strerror)
        if dropped:
            log.warning("%d lines of the request log are lost: writing it is too slow", dropped)

    def _line(self, request: _Queued | Visit) -> bytes:
        if isinstance(request, Visit):
            line = unqueued_line(request, self._epoch, self._feature_names)
        else:
            line = queued_line(*request, self._epoch, self._feature_names, self._pseudonyms)
        return json.dumps(line).encode() + b"\n"
