"""The longest-serving replica follows the whole line, for the shadow and for learning."""

import contextlib
from time import monotonic
from urllib.parse import unquote

from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.replicas.allocator import SharedDispatcher
from nudge_scheduler.replicas.client import RedisClient
from nudge_scheduler.replicas.session import Session
from nudge_scheduler.replicas.store import RedisStore
from nudge_scheduler.telemetry.status import Overview
from nudge_scheduler.telemetry.status_builder import StatusBuilder

_BATCH = 500
_OVERVIEW = "overview"
_ELSEWHERE = Features("", "")
_SOMEONE = Share(tenant="elsewhere")
_OUTCOMES = {outcome.value: outcome for outcome in Outcome}


class Leadership:
    def __init__(
        self,
        redis: RedisClient,
        dispatcher: SharedDispatcher,
        session: Session,
        store: RedisStore,
        status_builder: StatusBuilder,
    ) -> None:
        self._redis = redis
        self._dispatcher = dispatcher
        self._session = session
        self._store = store
        self._status_builder = status_builder
        self._records: dict[str, RequestRecord] = {}
        self._cursor = b""
        self._offset = 0.0  # from Redis's clock to ours
        self._earlier_offset = 0.0  # as of the last time that every event had been read
        self._faults = 0

    async def follow_line(self) -> None:
        # After a fault Redis may have forgotten events, and a visit with no end stalls the shadow.
        if not self._dispatcher.sharing.leads or self._faults != self._session.faults:
            self._forget()
        with contextlib.suppress(StoreUnavailable):
            while self._dispatcher.sharing.leads and await self._read() == _BATCH:
                pass

    async def share_overview(self) -> None:
        """So that every replica's status shows the whole line."""
        with contextlib.suppress(StoreUnavailable):
            if self._dispatcher.sharing.leads:
                self._status_builder.borrowed = None
                await self._store.write_note(
                    _OVERVIEW, self._status_builder.overview().model_dump_json().encode()
                )
            elif note := await self._store.read_note(_OVERVIEW):
                self._status_builder.borrowed = Overview.model_validate_json(note)

    async def _read(self) -> int:
        starting, asked = not self._cursor, monotonic()
        clock, self._cursor, events = await self._redis.run("read_events", self._cursor, _BATCH)
        clock, answered = clock / 1e6, monotonic()
        # Redis read its clock during the call. If the offset says otherwise, the clock has moved.
        if starting or not asked <= clock + self._offset <= answered:
            self._offset = answered - clock
        for event in events:
            stamp, *words = event.decode().split()
            self._advance_to(float(stamp) / 1e6, answered)
            self._hear(*words)
        if len(events) < _BATCH:
            self._earlier_offset = self._offset
            self._advance_to(clock, answered)
        return len(events)

    def _advance_to(self, stamp: float, latest: float) -> None:
        """Moves `events_read_until` to a time on Redis's clock, but never back or past `latest`.

        An event may date from before or after a step in that clock, so the offset that puts it
        nearer to the possible range is used.
        """
        earliest = self._dispatcher.events_read_until
        moment = min(
            (stamp + self._earlier_offset, stamp + self._offset),
            key=lambda moment: max(earliest - moment, moment - latest, 0),
        )
        self._dispatcher.events_read_until = max(earliest, min(moment, latest))

    def _hear(self, kind: str, claim_id: str, *details: str) -> None:
        now = self._dispatcher.events_read_until
        if kind == "arrival":
            route = unquote(details[5]) if details[5:] else ""
            prediction = Prediction(Estimate(float(details[0]), float(details[1])), route=route)
            record = self._records[claim_id] = RequestRecord(_ELSEWHERE, prediction, arrived=now)
            if details[2:]:  # a replica of 0.1.0 says less
                record.deadline, record.live = float(details[2]), details[3] == "1"
                record.share = _SOMEONE if details[4] == "1" else EVERYONE
            for observer in self._dispatcher.reports.line_observers:
                observer.arrived(record)
        elif claim_id not in self._records:
            return
        elif kind == "start":
            self._records[claim_id].started = now
        elif kind == "end":
            if details[2:]:
                record = self._records[claim_id]
                record.disconnected_after, record.streams = float(details[2]), details[3] == "1"
            self._finish(claim_id, _OUTCOMES.get(details[0], Outcome.UNAVAILABLE), int(details[1]))

    def _finish(self, claim_id: str, outcome: Outcome, status: int = 0) -> None:
        record = self._records.pop(claim_id)
        record.ended = self._dispatcher.events_read_until
        record.outcome, record.status = outcome, status
        for observer in self._dispatcher.reports.line_observers:
            observer.finished(record)

    def _forget(self) -> None:
        self._cursor, self._faults = b"", self._session.faults
        for claim_id in list(self._records):
            self._finish(claim_id, Outcome.UNAVAILABLE)
