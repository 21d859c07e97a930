"""`nudge serve`: the core with its two ports, its backends and its jobs."""

import asyncio
import logging
import socket
import ssl
import sys
from contextlib import AsyncExitStack
from time import monotonic

from nudge_scheduler.api.app import build_app
from nudge_scheduler.api.server import ApiServer
from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.backends.probes import HealthChecks, probe
from nudge_scheduler.backends.workers import Workers
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import Origin, trusting
from nudge_scheduler.http.server.listener import HttpServer, bind
from nudge_scheduler.jobs.api import JobApi
from nudge_scheduler.jobs.forecast import Forecast
from nudge_scheduler.jobs.queue_control import QueueControl
from nudge_scheduler.jobs.run import JobLimits
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore
from nudge_scheduler.jobs.webhook_rules import WebhookRules
from nudge_scheduler.jobs.webhook_sender import WebhookSender
from nudge_scheduler.loop import Tasks, until
from nudge_scheduler.proxy.forwarding import Forwarder
from nudge_scheduler.proxy.handler import Proxy
from nudge_scheduler.proxy.job_port import JobPort
from nudge_scheduler.proxy.preference import JobMaker
from nudge_scheduler.runtime.core import Core
from nudge_scheduler.runtime.logs import worker_log_config
from nudge_scheduler.settings.declarations import Settings, flag, trait
from nudge_scheduler.units import Address

log = logging.getLogger(__name__)

_LAST_WORDS, _STORING = 1.0, 30.0


def _origins(settings: Settings) -> list[Origin]:
    try:
        tls = trusting(settings.backend_ca) if settings.backend_ca else None
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--backend-ca: cannot use {settings.backend_ca}: {cause}") from None
    return [Origin(url, tls, settings.connect_timeout) for url in settings.backend]


class Scheduler(Core):
    def __init__(self, settings: Settings) -> None:
        origins = _origins(settings)
        super().__init__(settings, Pool([], settings.slots))
        self._health = HealthTracker(self.dispatcher, self.bypass)
        self._health = HealthChecks(self._health)
        self._keeper: Workers | None = None
        self._workers: list[HttpBackend] = []
        self._set_backends(origins)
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
        if bool(settings.app) != bool(self.settings.app):
            raise InputError("a change between --app and --backend needs a restart")
        origins = _origins(settings)
        changed = [name for name, value in settings if value != getattr(self.settings, name)]
        live = [name for name in changed if trait(name, "live")]
        fixed = {name: getattr(self.settings, name) for name in changed if name not in live}
        self.configure(settings.model_copy(update=fixed))
        if fixed:
            log.warning("these changes wait for a restart: %s", ", ".join(map(flag, fixed)))
        self._set_backends(origins)
        self.dispatcher.pool_changed()
        self.bypass.pool_changed()
        log.info("reloaded: %s", ", ".join(map(flag, live)) or "nothing changed")

    async def drain(self) -> None:
        self.status_builder.stopping = self._proxy.draining = self._api.draining = True
        await asyncio.sleep(self.settings.drain_delay)
        self._proxy.stop_listening()
        self.jobs.stop_starting()
        self._front.close_websockets()
        deadline = monotonic() + self.settings.drain_timeout
        await until(self._drained, self.settings.drain_timeout)
        if self._keeper:
            self._keeper.finish_by = deadline

    def _drained(self) -> bool:
        if self.dispatcher.running or self.dispatcher.queue:
            return False
        self._front.end_event_streams()  # only now, since results may have been coming by them
        if self._job_port.tasks and not self.jobs.saves:
            self.jobs.end_waits()
        return not (self._proxy.busy or self._api.sending)

    def _set_backends(self, origins: list[Origin]) -> None:
        settings = self.settings
        headers = [header.get_secret_value() for header in settings.health_header]
        self._health.request = probe(path, headers) if (path := settings.health_path) else None
        self._health.interval = settings.health_interval
        if settings.app:
            for worker in self._workers:
                worker.origin.connect_timeout = settings.connect_timeout
            self._health.consist_of(self._workers, settings.slots)
        else:
            self._health.configure(origins, settings.slots)
        self.control.refit()

    async def _start(self) -> None:
        settings, cleanup = self.settings, self._cleanup
        proxy_socket = cleanup.enter_context(bind(settings.listen, "--listen"))
        api_socket = cleanup.enter_context(bind(settings.api_listen, "--api-listen"))
        self.proxy_address = Address(*proxy_socket.getsockname()[:2])
        self.api_address = Address(*api_socket.getsockname()[:2])

        store = await self.open_store(cleanup)
        self.failure: asyncio.Future[InputError] = asyncio.get_running_loop().create_future()
        if settings.app:
            await self._start_workers(settings.app)
        job_api, control = self._set_up_jobs(store)
        forwarder = Forwarder(settings.trusted_proxy, settings.keep_host)
        maker = JobMaker(self.jobs, self.inspector, forwarder)
        self._job_port = JobPort(job_api, maker, self.inspector.rejections)
        job_port = self._job_port if settings.respond_async else None
        self._front = Proxy(self._health, forwarder, self.inspector, job_port)
        self._proxy = HttpServer(self._front, self.limits)
        app = build_app(
            job_api, control, self.metrics, self.status_builder, settings.access(), self.inspector
        )
        self._api = ApiServer(app, self.limits)

        await self.begin(cleanup, self.jobs)
        cleanup.push_async_callback(self._stop)
        if self.dispatcher.pool.paused:
            log.warning("the line is paused: nothing starts until POST /v1/resume")
        self.jobs.start()
        self._courier.start()
        await self._proxy.start(proxy_socket)
        await self._api.start(api_socket)
        self._tasks.spawn(self._health.run(self._tasks))

    def _set_up_jobs(self, store: JobStore) -> tuple[JobApi, QueueControl]:
        settings, inspector = self.settings, self.inspector
        limits = JobLimits(
            settings.max_attempts, settings.retry_backoff, settings.max_result, settings.result_ttl
        )
        self.jobs = jobs = JobService(
            store,
            self._health,
            self.estimator,
            limits,
            self.metrics.count,
            lambda *whose: inspector.tenancy.share(*whose),
        )
        secret = settings.webhook_secret
        rules = WebhookRules(settings.webhook_allow, secret.get_secret_value() if secret else None)
        self._courier = WebhookSender(store, rules, self.metrics.webhooks)
        jobs.on_webhook_due, self.metrics.delayed_jobs = self._courier.wake, lambda: jobs.delayed
        control = self._arrangement.control(jobs)
        forecast = Forecast(control, self.dispatcher)
        return JobApi(jobs, forecast, rules, self.limits.budget, inspector.rejections), control

    async def _start_workers(self, app: str) -> None:
        settings = self.settings
        if sys.platform == "win32":
            raise InputError("--app needs Unix sockets; run the app yourself, and use --backend")
        # In Redis a backend's name is the name of its limit, and these are ours alone.
        whose = f" at {socket.gethostname()}:{self.proxy_address.port}" if settings.on_redis else ""
        names = [f"worker {n + 1}{whose}" for n in range(settings.workers)]
        logs = worker_log_config(settings.log_level, as_json=settings.log_format == "json")
        workers = Workers(self._health, app, settings.trusted_proxy, logs, self.failure)
        self._keeper = workers
        running = workers.running(names, settings.connect_timeout)
        self._workers = await self._cleanup.enter_async_context(running)
        self.dispatcher.pool.private = True
        self._set_backends([])

    async def _stop(self) -> None:
        await self._tasks.cancel()
        self._proxy.stop_listening()
        self._api.stop_listening()
        self.jobs.stop_starting()
        # The line first, so that no slot freed below is granted again.
        for ticket in [*self.dispatcher.queue, *self.dispatcher.running]:
            if not ticket.job_id:
                self.dispatcher.end(ticket, Outcome.UNAVAILABLE)
        self._front.close_websockets()
        for ticket in [*self.bypass.queue, *self.bypass.running]:
            self.bypass.end(ticket, Outcome.UNAVAILABLE)
        await self.jobs.close()
        for ticket in list(self.dispatcher.running):  # cancelled jobs still at a backend
            self.dispatcher.end(ticket, Outcome.UNAVAILABLE)
        await until(lambda: not (self._proxy.busy or self._api.busy), _LAST_WORDS)
        self._proxy.close()
        await until(lambda: not self._job_port.tasks, _STORING)
        await self._job_port.tasks.cancel()
        await self._courier.close()
        await self._api.close()
        self._health.close()
        await asyncio.sleep(0)  # for the transports to close
