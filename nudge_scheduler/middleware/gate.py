"""A queue for any asyncio code."""

import asyncio
import json
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self

from starlette.types import Receive, Scope, Send

from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord
from nudge_scheduler.errors import InputError, NotReady
from nudge_scheduler.ingress.tenancy import digest
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.learning.sizes.hints import parse_hint
from nudge_scheduler.middleware.embedded import EmbeddedQueue, Permit, Refused
from nudge_scheduler.middleware.threads import HELD
from nudge_scheduler.policy.shares import PRIORITIES, Priority, Share
from nudge_scheduler.settings.declarations import FOR_GATE
from nudge_scheduler.settings.sources import from_keywords


class Gate:
    """Lets `slots` callers through at once. Keywords are the keys of the TOML file."""

    def __init__(self, **settings: Any) -> None:
        self._queue = EmbeddedQueue(from_keywords("Gate", settings, FOR_GATE), "gate", FOR_GATE)
        self._entered = 0

    def slot(
        self,
        name: str = "",
        size: float | str | None = None,
        *,
        tenant: str = "",
        priority: Priority = "normal",
        affinity: str = "",
    ) -> AbstractAsyncContextManager[None]:
        """Return a context manager that waits for a slot, and holds it for the block.

        Sizes are learned for each `name`. `size` is the expected seconds, if you know them.
        Callers with the same `affinity`, such as a model's name, are kept together.
        Entering raises Refused if the queue is full, or the wait passes `queue_timeout`.
        """
        hint = None if size is None else parse_hint(str(size))
        if priority not in PRIORITIES:
            raise InputError(f"priority must be high, normal or low, not {priority!r}")
        tenancy = self._queue.core.inspector.tenancy
        share = tenancy.share(PRIORITIES.index(priority), digest(tenant.encode()))
        return _Slot(self._queue, Features("", name, hint, (0,)), share, digest(affinity.encode()))

    def status(self) -> dict[str, Any]:
        """Return the same document as /v1/status."""
        return dict(json.loads(self._queue.core.status_builder.status().model_dump_json()))

    def metrics(self) -> str:
        """Return the same Prometheus text as /metrics."""
        return self._queue.core.metrics.render().decode()

    async def page(self, scope: Scope, receive: Receive, send: Send) -> None:
        """An ASGI app to mount, with the status page, /v1/status, /v1/requests and /metrics."""
        await self._queue.page(scope, receive, send)

    async def __aenter__(self) -> Self:
        """Start the queue now instead of on first use. Leaving releases its Redis lease at once."""
        await self._queue.start()
        self._entered += 1
        return self

    async def __aexit__(self, *_: object) -> None:
        self._entered -= 1
        if not (self._entered or self._queue.dispatcher.running or self._queue.dispatcher.queue):
            await self._queue.stop()


@dataclass(eq=False)
class _Slot:
    """A single-use context manager that waits for a slot on entry and frees it on exit."""

    _queue: EmbeddedQueue
    _features: Features
    _share: Share
    _affinity_key: str
    _permit: Permit | None = None

    async def __aenter__(self) -> None:
        queue = self._queue
        if self._permit:
            raise RuntimeError("call gate.slot() anew for each use")
        if not queue.running:
            try:
                await queue.start()
            except NotReady as error:
                raise Refused(Outcome.UNAVAILABLE, str(error)) from None
        prediction = queue.core.estimator.read(self._features)
        record = RequestRecord(
            self._features, prediction, share=self._share, affinity_key=self._affinity_key
        )
        self._permit = permit = queue.join(record)
        if not permit.backend:
            await queue.wait(permit)
        HELD.set((*HELD.get(), permit))

    async def __aexit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        assert self._permit
        # `reset` would fail if a fixture or a generator exits in another context.
        HELD.set(tuple(permit for permit in HELD.get() if permit is not self._permit))
        if error is None:
            self._queue.dispatcher.end(self._permit, OK)
        elif isinstance(error, asyncio.CancelledError | GeneratorExit):
            self._queue.end_after_threads(self._permit, Outcome.CANCELLED)
        else:
            self._queue.end_after_threads(self._permit, Outcome.BACKEND_ERROR)
