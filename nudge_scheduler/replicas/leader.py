"""The leader, which is the longest-serving replica, follows every replica's requests.

Only the leader can feed the shadow and the controller, because they need the whole queue.
"""

import contextlib
import math
from collections.abc import Sequence
from time import monotonic

from pydantic import ValidationError

from nudge_scheduler.backends.failures import note_status
from nudge_scheduler.dispatch.record import Outcome, QueueObserver, RequestRecord
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.replicas import events
from nudge_scheduler.replicas.client import RedisClient
from nudge_scheduler.replicas.session import Session
from nudge_scheduler.replicas.store import RedisStore
from nudge_scheduler.telemetry.status import Overview
from nudge_scheduler.telemetry.status_builder import StatusBuilder

_BATCH = 500
_OVERVIEW = "overview"
_NO_FEATURES = Features("", "")
_SOME_TENANT = Share(tenant="elsewhere")
_OUTCOMES = {outcome.value: outcome for outcome in Outcome}


class Leadership:
    """While this replica leads, turns Redis's events into request records for the observers."""

    def __init__(
        self,
        redis: RedisClient,
        session: Session,
        store: RedisStore,
        observers: Sequence[QueueObserver],
        status_builder: StatusBuilder,
    ) -> None:
        self._redis, self._session, self._store = redis, session, store
        self._allocator, self._replica = session.allocator, session.allocator.replica
        self._observers, self._status_builder = observers, status_builder
        self._records: dict[str, RequestRecord] = {}
        self._cursor = b""
        self._offset = 0.0  # from Redis's clock to this process's
        self._earlier_offset = 0.0  # as of the last time that every event had been read
        self._faults = 0

    async def follow_events(self) -> None:
        # After a fault Redis may have lost events, and a record with no end would stall the shadow.
        if not self._replica.leads or self._faults != self._session.faults:
            self._cursor, self._faults = b"", self._session.faults
            for request_id in list(self._records):
                self._finish(request_id, events.End(Outcome.UNAVAILABLE))
        with contextlib.suppress(StoreUnavailable):
            while self._replica.leads and await self._read_batch() == _BATCH:
                pass

    async def share_overview(self) -> None:
        """Publish what only the leader knows, or fetch it, so that every status page shows it."""
        builder = self._status_builder
        # A damaged overview is replaced within a second.
        with contextlib.suppress(StoreUnavailable, ValidationError):
            if self._replica.leads:
                builder.leaders_overview = None
                await self._store.write_note(
                    _OVERVIEW, builder.overview().model_dump_json().encode()
                )
            elif note := await self._store.read_note(_OVERVIEW):
                builder.leaders_overview = Overview.model_validate_json(note)

    async def _read_batch(self) -> int:
        starting, asked = not self._cursor, monotonic()
        clock, self._cursor, lines = await self._redis.run("read_events", self._cursor, _BATCH)
        clock, answered = clock / 1e6, monotonic()
        # Redis read its clock during the call. If the offset says otherwise, the clock has moved.
        if starting or not asked <= clock + self._offset <= answered:
            self._offset = answered - clock
        for stamp, request_id, event in map(events.decode, lines):
            now = self._advance_to(stamp, answered)
            if isinstance(event, events.Arrival):
                self._arrive(request_id, event, now)
            elif request_id not in self._records:
                continue
            elif isinstance(event, events.Start):
                record = self._records[request_id]
                record.started, record.machine = now, event.machine
            elif isinstance(event, events.SetApart):
                self._records[request_id].set_apart = True
            elif isinstance(event, events.Key):
                self._records[request_id].affinity_key = event.digest
            elif isinstance(event, events.Recency):
                self._records[request_id].recency = event.other_keys
            elif isinstance(event, events.Work):
                self._records[request_id].work = event.seconds
            elif isinstance(event, events.End):
                self._finish(request_id, event)
        if len(lines) < _BATCH:
            self._earlier_offset = self._offset
            self._advance_to(clock, answered)
        return len(lines)

    def _advance_to(self, stamp: float, latest: float) -> float:
        """Move `events_read_until` to a time on Redis's clock, but never back or past `latest`.

        An event may date from before or after a step in that clock, so the offset that puts it
        nearer to the possible range is used.
        """
        earliest = self._allocator.events_read_until
        moment = min(
            (stamp + self._earlier_offset, stamp + self._offset),
            key=lambda moment: max(earliest - moment, moment - latest, 0),
        )
        self._allocator.events_read_until = max(earliest, min(moment, latest))
        return self._allocator.events_read_until

    def _arrive(self, request_id: str, event: events.Arrival, now: float) -> None:
        estimate = Estimate(event.size, event.spread)
        prediction = Prediction(estimate, predicted=event.steady_size, route=event.route)
        record = self._records[request_id] = RequestRecord(_NO_FEATURES, prediction, arrived=now)
        record.deadline, record.live = event.deadline, event.live
        record.share = _SOME_TENANT if event.shared else EVERYONE
        for observer in self._observers:
            observer.arrived(record)

    def _finish(self, request_id: str, event: events.End) -> None:
        record = self._records.pop(request_id)
        record.ended = self._allocator.events_read_until
        record.outcome = _OUTCOMES.get(event.outcome, Outcome.UNAVAILABLE)
        if event.status:
            note_status(record, event.status)
        if not math.isnan(event.disconnected_after):
            record.disconnected_after, record.streams = event.disconnected_after, event.streams
        for observer in self._observers:
            observer.finished(record)
