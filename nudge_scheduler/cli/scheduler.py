"""Wires the parts into one running scheduler, reloads it, and stops it."""

import asyncio
import logging
import ssl
from contextlib import AsyncExitStack, suppress
from typing import TYPE_CHECKING

from nudge_scheduler.backends.fleet import Fleet
from nudge_scheduler.backends.health import HealthChecks, probe
from nudge_scheduler.cli.alone import Alone
from nudge_scheduler.cli.autopilot import Autopilot
from nudge_scheduler.cli.settings import Settings, flag, trait
from nudge_scheduler.dispatch.dispatcher import Dispatcher, QueueLimits
from nudge_scheduler.dispatch.learner import Learner
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.dispatch.visit import Outcome
from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs.service import JobLimits, JobService
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Tasks, until
from nudge_scheduler.sizing.sizer import Sizer
from nudge_scheduler.telemetry.board import StatusBoard
from nudge_scheduler.telemetry.monitor import Monitor
from nudge_scheduler.units import Address
from nudge_scheduler.upstream.origin import Origin, trusting
from nudge_scheduler.web.access import Access
from nudge_scheduler.web.api import Api, build_app
from nudge_scheduler.web.forwarding import Forwarder
from nudge_scheduler.web.proxy import Proxy
from nudge_scheduler.web.requests import ClientLimits
from nudge_scheduler.web.server import HttpServer, bind
from nudge_scheduler.wire.body import Budget

if TYPE_CHECKING:
    from nudge_scheduler.cli.shared import Shared

log = logging.getLogger(__name__)

_REFIT_EVERY = 1.0
_SAVE_SIZES_EVERY = 30.0
_SIZES_NOTE = "sizes"
_SPARE_CONNECTIONS = 2048
_LAST_WORDS = 1.0


def _origins(settings: Settings) -> list[Origin]:
    try:
        tls = trusting(settings.backend_ca) if settings.backend_ca else None
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--backend-ca: cannot use {settings.backend_ca}: {cause}") from None
    return [Origin(url, tls, settings.connect_timeout) for url in settings.backend]


def _queue_limits(settings: Settings) -> QueueLimits:
    return QueueLimits(
        settings.max_queue,
        settings.queue_timeout,
        settings.request_timeout,
        settings.close_abandoned,
        settings.stall_timeout,
        settings.outage_grace,
    )


def _arrange(settings: Settings, pool: Pool) -> "Alone | Shared":
    if "://" not in settings.store_location:
        return Alone(settings, pool, _queue_limits(settings))
    from nudge_scheduler.cli.shared import Shared  # redis-py is slow to import

    return Shared(settings, pool, _queue_limits(settings))


def _client_limits(settings: Settings) -> ClientLimits:
    slots = settings.slots * len(settings.backend)
    return ClientLimits(
        max_header=settings.max_header,
        max_body=min(settings.max_body, settings.max_buffered),
        max_connections=settings.max_connections or settings.max_queue + slots + _SPARE_CONNECTIONS,
        header_timeout=settings.header_timeout,
        body_timeout=settings.body_timeout,
        idle_timeout=settings.idle_timeout,
        send_timeout=settings.send_timeout,
        response_buffer=settings.response_buffer,
        budget=Budget(settings.max_buffered),
    )


class Scheduler:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.limits = _client_limits(settings)
        self._arrangement = _arrange(settings, Pool([], settings.slots))
        self.dispatcher: Dispatcher = self._arrangement.dispatcher
        self._fleet = Fleet(self.dispatcher)
        self._health = HealthChecks(self._fleet)
        self._set_backends(_origins(settings))
        self.sizer = Sizer(settings.hints, settings.learn_sizes, settings.route, settings.feature)
        self.learner = Learner(self.dispatcher, self.sizer, settings.choice())
        self._monitor = Monitor(self.dispatcher, self.learner, settings.slo, settings.request_log)
        self.metrics = self._monitor.metrics
        self.board = StatusBoard(self.dispatcher, self.learner, self.metrics)
        self._autopilot = Autopilot(self.learner, self.metrics.recent, settings)
        self.dispatcher.line_observers.append(self._autopilot)
        self.board.explain_policy = lambda: self._autopilot.verdict
        self.learner.refit()
        self._tasks = Tasks()
        self._cleanup = AsyncExitStack()

    async def __aenter__(self) -> "Scheduler":
        try:
            await self._start()
        except BaseException:
            await self._cleanup.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._cleanup.aclose()

    def reload(self, settings: Settings) -> None:
        """All or nothing: whatever can fail is done before anything changes."""
        origins = _origins(settings)
        self._autopilot.configure(settings)
        changed = [name for name, value in settings if value != getattr(self.settings, name)]
        if fixed := [flag(name) for name in changed if not trait(name, "live")]:
            log.warning("these changes wait for a restart: %s", ", ".join(fixed))
        live = {name: getattr(settings, name) for name in changed if trait(name, "live")}
        self.settings = settings = self.settings.model_copy(update=live)
        self.limits.max_connections = _client_limits(settings).max_connections
        self.dispatcher.limits = _queue_limits(settings)
        self._set_backends(origins)
        self.learner.refit()
        self.dispatcher.pool_changed()
        log.info("reloaded: %s", ", ".join(map(flag, live)) or "nothing changed")

    async def drain(self) -> None:
        self.board.stopping = self._proxy.draining = self._api.draining = True
        await asyncio.sleep(self.settings.drain_delay)
        self._proxy.stop_listening()
        self.jobs.stop_starting()
        await until(
            lambda: not (self._proxy.busy or self.dispatcher.running or self._api.sending),
            self.settings.drain_timeout,
        )

    def _set_backends(self, origins: list[Origin]) -> None:
        settings = self.settings
        headers = [header.get_secret_value() for header in settings.health_header]
        self._health.request = probe(path, headers) if (path := settings.health_path) else None
        self._health.interval = settings.health_interval
        self._fleet.configure(origins, settings.slots)

    async def _start(self) -> None:
        settings, cleanup = self.settings, self._cleanup
        proxy_socket = cleanup.enter_context(bind(settings.listen, "--listen"))
        api_socket = cleanup.enter_context(bind(settings.api_listen, "--api-listen"))
        self.proxy_address = Address(*proxy_socket.getsockname()[:2])
        self.api_address = Address(*api_socket.getsockname()[:2])

        store = await self._arrangement.open_store(cleanup)
        job_limits = JobLimits(
            settings.max_attempts, settings.retry_backoff, settings.max_result, settings.result_ttl
        )
        self.jobs = JobService(store, self._fleet, self.sizer, job_limits, self.metrics.count)

        forwarder = Forwarder(settings.trusted_proxy, settings.keep_host)
        token = settings.api_token.get_secret_value() if settings.api_token else None
        access = Access(token, settings.open_metrics, local_only=not settings.open_api)
        app = build_app(self.jobs, self.metrics, self.board)
        self._proxy = HttpServer(
            Proxy(self._fleet, forwarder, self.metrics, self.sizer), self.limits
        )
        self._api = HttpServer(Api(app, self.jobs, access), self.limits)

        if learned := await store.read_note(_SIZES_NOTE):
            self.sizer.restore(learned)
        await self._arrangement.start(self.jobs, self.board, cleanup)
        cleanup.push_async_callback(self._stop)
        self.jobs.start()
        await self._proxy.start(proxy_socket)
        await self._api.start(api_socket)
        self._tasks.spawn(self._health.run(self._tasks))
        self._monitor.start(self._tasks)
        self._tasks.every(_REFIT_EVERY, self.learner.refit)
        self._tasks.every(_REFIT_EVERY, self._autopilot.check_shadow)
        self._tasks.every(_SAVE_SIZES_EVERY, self._save_sizes)
        self._tasks.spawn(self._autopilot.run())

    async def _save_sizes(self) -> None:
        if self.sizer.learned:
            # A piece at a time: all at once, many routes would hold up the next handoff.
            pieces = []
            for piece in self.sizer.dump():
                pieces.append(piece)
                await asyncio.sleep(0)
            with suppress(StoreUnavailable):
                await self.jobs.store.write_note(_SIZES_NOTE, b"\n".join(pieces))

    async def _stop(self) -> None:
        await self._tasks.cancel()
        self._proxy.stop_listening()
        self._api.stop_listening()
        self.jobs.stop_starting()
        # The line first, so that no slot freed below is granted again.
        for ticket in [*self.dispatcher.line, *self.dispatcher.running]:
            if not ticket.job_id:
                self.dispatcher.end(ticket, Outcome.UNAVAILABLE)
        await self.jobs.close()
        for ticket in list(self.dispatcher.running):  # cancelled jobs still at a backend
            self.dispatcher.end(ticket, Outcome.UNAVAILABLE)
        await until(lambda: not (self._proxy.busy or self._api.busy), _LAST_WORDS)
        self._proxy.close()
        self._api.close()
        self._fleet.close()
        await self._monitor.flush()
        await self._save_sizes()
        await asyncio.sleep(0)  # for the transports to close
