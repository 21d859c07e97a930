"""Runs the queue inside the user's program, where a slot is permission to run the user's code."""

import asyncio
import contextvars
import logging
import sys
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import AsyncExitStack
from functools import cached_property
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol

from starlette.types import ASGIApp, Scope, Send

from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.http.head import index_of
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.ingress.rejections import problem_of, send_problem
from nudge_scheduler.ingress.visits import Visits
from nudge_scheduler.middleware import threads
from nudge_scheduler.middleware.logged import visit_of
from nudge_scheduler.policy.shares import Share
from nudge_scheduler.runtime.core import Core
from nudge_scheduler.settings.declarations import Settings

if TYPE_CHECKING:
    from nudge_scheduler.telemetry.tracing.embedded import AppTracing

log = logging.getLogger(__name__)

_SWEEP_INTERVAL, _THREAD_POLL_INTERVAL = 0.05, 0.01
_LEAST_THREAD_WAIT = 600.0


class Refused(Exception):
    """No slot was given. `outcome` says why, as in the metric nudge_requests_total."""

    def __init__(self, outcome: str, detail: str = "") -> None:
        super().__init__(outcome, detail)
        self.outcome = str(outcome)

    def __str__(self) -> str:
        return problem_of(Outcome(self.outcome), self.args[1]).detail


class Timed(Protocol):
    """Work that is interrupted if it is still going on at the monotonic time `expires_at`."""

    expires_at: float

    def interrupt(self) -> None: ...


class Permit(Ticket):
    """A ticket whose work is to wake a task, which then runs its own code in the slot."""

    wakeup: asyncio.Future[None] | None = None  # set while a task waits for the slot
    detail = ""  # the reason for a rejection
    client: tuple[Mapping[bytes, bytes], str] | None = None

    def __init__(self, record: RequestRecord) -> None:
        super().__init__(record)
        self.thread_work: set[Future[Any]] = set()

    def caller(self) -> tuple[Mapping[bytes, bytes], str] | None:
        return self.client

    def start(self) -> None:
        if self.wakeup and not self.wakeup.done():
            self.wakeup.set_result(None)

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        self.detail = detail
        self.start()
        return outcome


class EmbeddedQueue:
    """Holds a core with one backend, which stands for the caller's own code.

    It can be made before there is an event loop. It starts in the first loop that uses it, and
    stops when that loop ends.
    """

    def __init__(self, settings: Settings, name: str, keywords: frozenset[str]) -> None:
        self.core = Core(settings, [Backend(name, settings.hard_slots)], keywords)
        self.settings, self.dispatcher = settings, self.core.dispatcher
        self.visits = Visits(self.core.inspector, self.dispatcher, self.core.request_log)
        threads.start_tracking()
        self.timed: set[Timed] = set()  # Sweeping these costs less than a timer for each.
        self._running_in: asyncio.AbstractEventLoop | None = None
        self._task: asyncio.Task[None] | None = None
        self._started: asyncio.Future[Exception | None] | None = None

    @property
    def running(self) -> bool:
        return self._running_in is asyncio.get_running_loop()

    async def start(self) -> None:
        loop, earlier = asyncio.get_running_loop(), self._task
        if earlier and earlier.get_loop() is not loop:
            if earlier.get_loop().is_running() and not earlier.done():
                raise RuntimeError("a queue serves one event loop at a time; give each its own")
            earlier = self._started = None
        if not self._started:
            self._started = loop.create_future()
            run = self._run(self._started, earlier)
            self._task = loop.create_task(run, context=contextvars.Context())
        if error := await asyncio.shield(self._started):
            raise error

    async def stop(self) -> None:
        if self._task and self._task.get_loop() is asyncio.get_running_loop():
            self._task.cancel()
            await asyncio.wait([self._task])

    def screen(self, share: Share) -> None:
        """Raise `Refused` now if there is no room, so that a body need not be read."""
        self._raise_if(self.dispatcher.rejection(share=share))

    def join(self, record: RequestRecord) -> Permit:
        """Submit a request, or raise `Refused`. If the permit has no backend yet, call `wait`."""
        self._raise_if(self.dispatcher.admit(share=record.share))
        if "opentelemetry.trace" in sys.modules:  # An app without it has no trace to join.
            self._tracing.follow(record)
        self.dispatcher.submit(permit := Permit(record))
        record.sent = record.arrived
        return permit

    async def wait(self, permit: Permit) -> None:
        """Return once the permit has a slot. If this raises, the permit has ended."""
        try:
            if not permit.record.outcome:
                permit.wakeup = asyncio.get_running_loop().create_future()
                await permit.wakeup
        except BaseException:
            self.dispatcher.end(permit, Outcome.CANCELLED)
            raise
        if permit.record.outcome:
            raise Refused(permit.record.outcome, permit.detail)
        permit.record.sent = monotonic()

    def end_after_threads(self, permit: Permit, outcome: Outcome) -> None:
        """Free the slot once its threads have finished, or at a time limit if one never does."""
        limit = max(self.settings.request_timeout, _LEAST_THREAD_WAIT)
        self._poll_threads(permit, outcome, monotonic() + limit)

    async def reject(self, problem: Problem, scope: Scope, send: Send) -> None:
        rejections, index = self.core.inspector.rejections, index_of(scope["headers"])
        if visit := visit_of(send):
            visit.rejected(problem.outcome)
        await send_problem(rejections.with_cors(problem, scope["method"], index), send)

    @cached_property
    def page(self) -> ASGIApp:
        """An app that serves the status page, /v1/status, /v1/requests and /metrics."""
        from nudge_scheduler.api.monitoring import monitoring_app  # FastAPI is slow to import.
        from nudge_scheduler.api.requests import RequestList

        core, access = self.core, self.settings.access(mounted=True)
        requests = RequestList(self.dispatcher, self.visits)
        return monitoring_app(core.metrics, core.status_builder, requests, access)

    @cached_property
    def _tracing(self) -> "AppTracing":
        from nudge_scheduler.telemetry.tracing.embedded import AppTracing

        return AppTracing(self.dispatcher.reports)

    def _raise_if(self, rejection: Outcome | None) -> None:
        if rejection:
            self.dispatcher.count(rejection)
            raise Refused(rejection)

    def _poll_threads(self, permit: Permit, outcome: Outcome, deadline: float) -> None:
        if permit.thread_work and monotonic() < deadline:
            loop = asyncio.get_running_loop()
            loop.call_later(_THREAD_POLL_INTERVAL, self._poll_threads, permit, outcome, deadline)
            return
        if permit.thread_work:
            log.warning(
                "a thread is still running for %r long after its caller ended. Its slot is now "
                "free, so the limit may be exceeded",
                permit.record.features.path,
            )
        self.dispatcher.end(permit, outcome)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_INTERVAL)
            now = monotonic()
            for each in self.timed:
                if each.expires_at < now:
                    each.interrupt()

    async def _run(
        self, started: asyncio.Future[Exception | None], earlier: asyncio.Task[None] | None
    ) -> None:
        """Keep the core running until cancelled. `started` gets None, or the reason it failed."""
        failure: Exception = Refused(Outcome.UNAVAILABLE)
        async with AsyncExitStack() as cleanup:
            try:
                if earlier:
                    await asyncio.wait([earlier])
                if self.settings.on_redis:
                    await self.core.open_store(cleanup)
                await self.core.start(cleanup)
                self._running_in = asyncio.get_running_loop()
                started.set_result(None)
                await self._sweep()
            except Exception as error:
                failure = error
            finally:
                self._running_in = self._started = None
                if not started.done():
                    started.set_result(failure)
                for permit in list(self.dispatcher.queue):
                    self.dispatcher.end(permit, Outcome.UNAVAILABLE)
