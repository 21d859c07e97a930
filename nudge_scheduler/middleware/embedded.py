"""The core with no ports and no backends: a slot is leave to run the caller's own code."""

import asyncio
import contextvars
import logging
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import AsyncExitStack
from functools import cached_property
from time import monotonic
from typing import Any, Protocol

from starlette.types import ASGIApp, Scope, Send

from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.http.head import index_of
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.ingress.rejections import problem_of, send_problem
from nudge_scheduler.middleware import threads
from nudge_scheduler.policy.shares import Share
from nudge_scheduler.runtime.core import Core
from nudge_scheduler.settings.declarations import Settings

log = logging.getLogger(__name__)

_SWEEP_EVERY, _THREADS_EVERY = 0.05, 0.01
_LEAST_THREAD_WAIT = 600.0


class Refused(Exception):
    """No slot was given. `outcome` says why, as in the metric nudge_requests_total."""

    def __init__(self, outcome: str, detail: str = "") -> None:
        super().__init__(outcome, detail)
        self.outcome = str(outcome)

    def __str__(self) -> str:
        return problem_of(Outcome(self.outcome), self.args[1]).detail


class Timed(Protocol):
    due: float

    def cut_short(self) -> None: ...


class Turn(Ticket):
    news: asyncio.Future[None] | None = None  # of a slot, or of the end of waiting
    detail = ""
    origin: tuple[Mapping[bytes, bytes], str] | None = None

    def __init__(self, record: RequestRecord) -> None:
        super().__init__(record)
        self.thread_work: set[Future[Any]] = set()

    def caller(self) -> tuple[Mapping[bytes, bytes], str] | None:
        return self.origin

    def start(self) -> None:
        if self.news and not self.news.done():
            self.news.set_result(None)

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        self.detail = detail
        self.start()
        return outcome


class Embedded(Core):
    """Made before there is an event loop. It starts in the first that uses it, and ends with it."""

    def __init__(self, settings: Settings, name: str, keywords: frozenset[str]) -> None:
        super().__init__(settings, Pool([Backend(name)], settings.slots), keywords)
        threads.start_tracking()
        self.timed: set[Timed] = set()  # swept, since a timer for each costs more
        self._running_in: asyncio.AbstractEventLoop | None = None
        self._life: asyncio.Task[None] | None = None
        self._started: asyncio.Future[Exception | None] | None = None

    @property
    def running(self) -> bool:
        return self._running_in is asyncio.get_running_loop()

    async def start(self) -> None:
        loop, earlier = asyncio.get_running_loop(), self._life
        if earlier and earlier.get_loop() is not loop:
            if earlier.get_loop().is_running() and not earlier.done():
                raise RuntimeError("a line serves one event loop at a time; give each its own")
            earlier = self._started = None
        if not self._started:
            self._started = loop.create_future()
            life = self._live(self._started, earlier)
            self._life = loop.create_task(life, context=contextvars.Context())
        if error := await asyncio.shield(self._started):
            raise error

    async def stop(self) -> None:
        if self._life and self._life.get_loop() is asyncio.get_running_loop():
            self._life.cancel()
            await asyncio.wait([self._life])

    def screen(self, share: Share) -> None:
        self._refuse_for(self.dispatcher.refusal(share=share))

    def _refuse_for(self, refusal: Outcome | None) -> None:
        if refusal:
            self.metrics.count(refusal)
            raise Refused(refusal)

    def join(self, record: RequestRecord) -> Turn:
        self._refuse_for(self.dispatcher.admit(share=record.share))
        self.dispatcher.submit(turn := Turn(record))
        record.sent = record.arrived
        return turn

    async def wait(self, turn: Turn) -> None:
        """Returns with the slot. However else it ends, the turn has ended too."""
        try:
            if not turn.record.outcome:
                turn.news = asyncio.get_running_loop().create_future()
                await turn.news
        except BaseException:
            self.dispatcher.end(turn, Outcome.CANCELLED)
            raise
        if turn.record.outcome:
            raise Refused(turn.record.outcome, turn.detail)
        turn.record.sent = monotonic()

    def leave_after_threads(self, turn: Turn, outcome: Outcome) -> None:
        """Frees the slot once its threads have finished, or at a time limit if one never does."""
        limit = max(self.settings.request_timeout, _LEAST_THREAD_WAIT)
        self._poll_threads(turn, outcome, monotonic() + limit)

    def _poll_threads(self, turn: Turn, outcome: Outcome, deadline: float) -> None:
        if turn.thread_work and monotonic() < deadline:
            loop = asyncio.get_running_loop()
            loop.call_later(_THREADS_EVERY, self._poll_threads, turn, outcome, deadline)
            return
        if turn.thread_work:
            log.warning(
                "a thread is still running for %r long after its caller ended. Its slot is now "
                "free, so the limit may be exceeded",
                turn.record.features.path,
            )
        self.dispatcher.end(turn, outcome)

    async def refuse(self, problem: Problem, scope: Scope, send: Send) -> None:
        index = index_of(scope["headers"])
        await send_problem(
            self.inspector.rejections.for_page(problem, scope["method"], index), send
        )

    @cached_property
    def page(self) -> ASGIApp:
        from nudge_scheduler.api.monitoring import monitoring_app  # FastAPI is slow to import

        return monitoring_app(self.metrics, self.status_builder, self.settings.access(mounted=True))

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_EVERY)
            now = monotonic()
            for each in self.timed:
                if each.due < now:
                    each.cut_short()

    async def _live(
        self, started: asyncio.Future[Exception | None], earlier: asyncio.Task[None] | None
    ) -> None:
        failure: Exception = Refused(Outcome.UNAVAILABLE)
        async with AsyncExitStack() as cleanup:
            try:
                if earlier:
                    await asyncio.wait([earlier])
                if self.settings.on_redis:
                    await self.open_store(cleanup)
                await self.begin(cleanup)
                self._running_in = asyncio.get_running_loop()
                started.set_result(None)
                await self._sweep()
            except Exception as error:
                failure = error
            finally:
                self._running_in = self._started = None
                if not started.done():
                    started.set_result(failure)
                for turn in list(self.dispatcher.queue):
                    self.dispatcher.end(turn, Outcome.UNAVAILABLE)
