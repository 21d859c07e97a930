"""Lets WebSocket handshakes past the line, without making `Upgrade` a way round the limit.

A backend may ignore the header and do the work, and only trying can show it. So handshakes go
freely only on a route that has accepted one. On any other, one at a time is tried, on a borrowed
slot. Once an offer has been ignored, such handshakes wait in the line for a while, as requests do.
"""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Callable
from time import monotonic

from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.server.reply import Reply
from nudge_scheduler.proxy.sinks import BypassedRequest, Front

_ROUTES_KEPT = 1024
_WARY_FOR = 60.0
_QUICK = 0.25  # a refusal that comes within this took no work to speak of
_PATIENCE = 2.0  # behind a trial


class Handshakes:
    def __init__(self) -> None:
        self._proven: OrderedDict[str, None] = OrderedDict()
        self._trial_began: float | None = None
        self._wary_until = -math.inf
        self._behind_trial: list[Callable[[], None]] = []

    def proven(self, route: str) -> bool:
        return route in self._proven

    @property
    def wary(self) -> bool:
        now = monotonic()
        return now < self._wary_until or now - (self._trial_began or now) >= _PATIENCE

    def begin_trial(self, or_later: Callable[[], None]) -> bool:
        if self._trial_began is None:
            self._trial_began = monotonic()
            return True
        if not self._behind_trial:
            asyncio.get_running_loop().call_later(_PATIENCE, self._wake)
        self._behind_trial.append(or_later)
        return False

    def end_trial(self) -> None:
        self._trial_began = None
        asyncio.get_running_loop().call_soon(self._wake)

    def learn(self, route: str, record: RequestRecord) -> None:
        if record.status == 101:
            self._proven[route] = None
            if len(self._proven) > _ROUTES_KEPT:
                self._proven.popitem(last=False)
        elif record.service > _QUICK or 200 <= (record.status or 0) < 300:
            self._proven.pop(route, None)
            self._wary_until = monotonic() + _WARY_FOR

    def _wake(self) -> None:
        waiting, self._behind_trial = self._behind_trial, []
        for retry in waiting:
            retry()


class Handshake(BypassedRequest):
    """It runs on if its client leaves, so that we learn what the backend made of it."""

    def __init__(
        self,
        front: Front,
        record: RequestRecord,
        request: Outgoing,
        reply: Reply,
        book: Handshakes,
        route: str,
    ) -> None:
        super().__init__(front, record, request, reply)
        self._book, self._route = book, route
        self._trial = not book.proven(route)
        self._borrowed: Backend | None = None

    def start(self) -> None:
        self._give_back()
        if self._trial and self.backend:
            self._borrowed = self.backend
            self._health.dispatcher.pool.occupy(self.backend)
        super().start()

    def client_left(self) -> None:
        if self.backend and not self.record.status:
            self._abandoned_as = Outcome.CANCELLED
        else:
            self.abandon()

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        self._give_back()
        self._book.learn(self._route, self.record)
        if self._trial:
            self._book.end_trial()
        return super().conclude(outcome, detail)

    def _give_back(self) -> None:
        if self._borrowed:
            self._health.dispatcher.pool.vacate(self._borrowed)
            self._borrowed = None
            self._health.dispatcher.fill()
