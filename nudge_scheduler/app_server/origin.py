"""Keeps requests away from a worker that is blocked in a background task.

An app can go on working after its response, when its slot is already free. The worker shows that
in shared memory. While it does, each request is sent only after the worker's event loop has
answered a ping. If the reply is late, the request returns to its place in the queue, and the worker
is out of the pool until it replies. A WSGI worker replies once it has a thread for another slot.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic

from nudge_scheduler.app_server.signs import SLOTS_FIELD
from nudge_scheduler.backends.relay import Relay
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.http.client.connection import Connection
from nudge_scheduler.http.client.origin import Origin

_TIME_TO_RETURN = 0.0002  # An app with no background task usually returns within this time.
_PING_TIMEOUT = 0.01


@dataclass(eq=False)
class WorkerMonitor:
    """The scheduler's view of one worker process's background tasks and event loop."""

    _channel: socket.socket
    _responded_at: "memoryview[float]"  # The worker writes this; see signs.py.
    _on_blocked: Callable[[], None]
    _on_reply: Callable[[], None]
    _reply: asyncio.Future[None] | None = None

    def has_background_work(self, for_a_slot: bool) -> bool:
        """Work that only keeps a slot's thread busy counts only if `for_a_slot` is set."""
        while responded_at := self._responded_at[0]:
            if responded_at < 0 and not for_a_slot:
                break
            if not 0 <= monotonic() - abs(responded_at) < _TIME_TO_RETURN:
                return True
            # This is quicker than a ping, and the worker could not start a request any sooner.
            os.sched_yield()
        return False

    async def ping(self) -> None:
        """Raises OSError unless the worker's event loop replies promptly."""
        if not self._reply:
            self._channel.send(b"?")
            self._reply = asyncio.get_running_loop().create_future()
        replied, _ = await asyncio.wait([self._reply], timeout=_PING_TIMEOUT)
        if not replied:
            self._on_blocked()
            raise OSError("it is blocked in a background task")

    def read_reply(self) -> None:
        try:
            alive = bool(self._channel.recv(64))
        except BlockingIOError:
            return
        except OSError:
            alive = False
        if reply := self._reply:
            self._reply = None
            reply.set_result(None)
        if alive:
            self._on_reply()
        else:
            asyncio.get_running_loop().remove_reader(self._channel.fileno())


class WorkerOrigin(Origin):
    """A worker's socket, which gives out no connection while the worker is blocked."""

    requests = 0  # how many have been sent to it
    # A worker at a low priority may wait any time for a core, so a late reply would prove nothing.
    # It is not pinged. If it really is blocked, its requests time out and it is replaced.
    low_priority = False
    _monitor: WorkerMonitor | None = None
    _connecting = 0

    @property
    def in_use(self) -> bool:
        """Whether it has any request or WebSocket, with or without a slot."""
        return bool(self._connecting or self._busy_since)

    @contextlib.contextmanager
    def monitored(self, monitor: WorkerMonitor, channel: socket.socket) -> Iterator[None]:
        loop, self._monitor = asyncio.get_running_loop(), monitor
        loop.add_reader(channel.fileno(), monitor.read_reply)
        try:
            yield
        finally:
            loop.remove_reader(channel.fileno())
            self._monitor = None

    def own_fields(self, sender: object) -> bytes:
        backend = sender.backend if isinstance(sender, Relay) and _dispatcher(sender) else None
        return b"%b: %d\r\n" % (SLOTS_FIELD, backend.slots if backend else 0)

    def take(self, repeatable: bool, sender: object = None) -> Connection | None:
        self.requests += 1
        return None if self._may_be_blocked(sender) else super().take(repeatable)

    async def connect(self, sender: object = None) -> Connection:
        self._connecting += 1
        try:
            if self._monitor and self._may_be_blocked(sender):
                await self._monitor.ping()
                if connection := super().take(repeatable=False):
                    return connection
            return await super().connect()
        finally:
            self._connecting -= 1

    def _may_be_blocked(self, sender: object) -> bool:
        if self.low_priority or not self._monitor:
            return False
        # The last healthy worker stays in the pool, where it can serve requests without a slot.
        dispatcher = _dispatcher(sender)
        return self._monitor.has_background_work(
            for_a_slot=dispatcher is not None and len(dispatcher.pool.healthy) > 1
        )

    def _may_be_busy(self, connection: Connection) -> bool:
        return False  # All the connections lead to one process.


def _dispatcher(sender: object) -> Dispatcher | None:
    """Return what gave a request its slot. A health check or a bypassed request has none."""
    scheduler = sender.scheduler if isinstance(sender, Relay) else None
    return scheduler if isinstance(scheduler, Dispatcher) else None
