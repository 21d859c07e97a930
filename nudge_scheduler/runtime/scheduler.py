"""`nudge serve`: the core, with its two ports, its backends and its jobs."""

import asyncio
import logging
import os
import socket
import ssl
import sys
from collections.abc import Sequence
from contextlib import AsyncExitStack
from time import monotonic
from typing import Literal

from pydantic import SecretStr
from starlette.types import ASGIApp

from nudge_scheduler.api.app import build_app
from nudge_scheduler.api.requests import RequestList
from nudge_scheduler.api.server import ApiServer
from nudge_scheduler.app_server.supervisor import Workers
from nudge_scheduler.backends.discovery import Discovery
from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.backends.probes import HealthChecks, probe_request
from nudge_scheduler.backends.spec import BackendSpec
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import tls_context
from nudge_scheduler.http.server.connection import Handler
from nudge_scheduler.http.server.listener import FOR_REJECTIONS, HttpServer, bind
from nudge_scheduler.http.server.unix_socket import bind_unix
from nudge_scheduler.ingress.visits import Visits
from nudge_scheduler.jobs.api import JobApi
from nudge_scheduler.jobs.forecast import Forecast
from nudge_scheduler.jobs.operations import JobOperations
from nudge_scheduler.jobs.queue_control import QueueControl
from nudge_scheduler.jobs.retries import JobLimits
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore
from nudge_scheduler.jobs.webhook_rules import WebhookRules
from nudge_scheduler.jobs.webhook_sender import WebhookSender
from nudge_scheduler.loop import Tasks, until
from nudge_scheduler.open_files import divide, files_needed
from nudge_scheduler.proxy.forwarding import Forwarder
from nudge_scheduler.proxy.handler import Proxy
from nudge_scheduler.proxy.job_port import JobPort
from nudge_scheduler.proxy.logged import LoggedHandler
from nudge_scheduler.proxy.preference import JobMaker
from nudge_scheduler.runtime.core import Core
from nudge_scheduler.runtime.logs import worker_log_config
from nudge_scheduler.settings.declarations import Settings, flag
from nudge_scheduler.settings.reloading import applies_settings, apply_settings, reloadable_settings
from nudge_scheduler.telemetry.tracing.environment import start_tracing
from nudge_scheduler.units import Address, UnixAddress

log = logging.getLogger(__name__)

# When stopping, these bound the waits for error responses to be sent and for jobs to be stored.
_LAST_RESPONSES_TIMEOUT, _LAST_JOBS_TIMEOUT = 1.0, 30.0


class Scheduler:
    """The server. Entering it opens the store and the ports, and leaving it closes them."""

    def __init__(self, settings: Settings) -> None:
        self.core = core = Core(settings)
        self._visits = Visits(core.inspector, core.dispatcher, core.request_log)
        outage = asyncio.Event()
        self._health = HealthTracker(core.dispatcher, core.bypass, outage.set)
        self._checks = HealthChecks(self._health, outage)
        self._discovery = Discovery(self._health, self._pool_changed)
        self.workers: Workers | None = None
        self._tasks = Tasks()
        self._cleanup = AsyncExitStack()
        apply_settings(self, settings)
        core.control.review()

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
        """Put the reloadable settings in force. If this raises, nothing has changed."""
        before = self.core.settings
        if bool(settings.app) != bool(before.app):
            raise InputError("a change between --app and --backend needs a restart")
        changed = [name for name, value in settings if value != getattr(before, name)]
        need_restart = {name: getattr(before, name) for name in changed if name not in RELOADABLE}
        settings = settings.model_copy(update=need_restart)
        apply_settings(self, settings)
        self.core.apply(settings)
        self._pool_changed()
        if need_restart:
            log.warning("these changes wait for a restart: %s", ", ".join(map(flag, need_restart)))
        reloaded = [flag(name) for name in changed if name in RELOADABLE]
        log.info("reloaded: %s", ", ".join(reloaded) or "nothing changed")

    def share_open_files(self, allowed: int) -> None:
        """Fit the limits on connections to that on open files, and warn if that is too low."""
        core, limits = self.core, self.core.limits
        slots = max(core.settings.total_slots, sum(b.slots for b in core.dispatcher.pool.backends))
        wanted = limits.max_connections, slots, core.bypass.bound, FOR_REJECTIONS
        shares = divide(allowed, *wanted)
        # Under --slots auto, `slots` is only a ceiling, so it is not added to a full queue.
        if shares.connections < min(limits.max_connections, max(core.settings.max_queue, slots)):
            log.warning(
                "the open-file limit is %d, which is too low for a full queue: only %d connections "
                "will be taken. Raise the hard limit (ulimit -Hn) to %d, or lower --max-queue",
                allowed,
                shares.connections,
                files_needed(*wanted),
            )
        limits.max_connections, core.bypass.bound = shares.connections, shares.bypassed
        self._proxy_port.listener.max_sockets = shares.proxy_sockets
        self._api_port.listener.max_sockets = shares.api_sockets

    async def drain(self) -> None:
        """Stop taking requests, and wait for those that were taken to finish."""
        self.core.status_builder.stopping = self._proxy_port.draining = True
        self._api_port.draining = True
        if self.workers:
            self.workers.give_up_reload("the scheduler is stopping")
        await asyncio.sleep(self._drain_delay)
        self._proxy_port.listener.stop()
        self.jobs.stop_starting()
        self._proxy.close_websockets()
        deadline = monotonic() + self._drain_timeout
        await until(self._drained, self._drain_timeout)
        if self.workers:
            self.workers.finish_by = deadline

    @applies_settings  # Only this one can fail, so it comes first.
    def _apply_backends(
        self,
        *,
        backend: Sequence[str],
        slots: int | Literal["auto"],
        max_slots: int,
        backend_ca: str | None,
        connect_timeout: float,
        health_path: str | None,
    ) -> None:
        tls = _trusted_certificates(backend_ca) if backend_ca else None
        if self.workers:
            hard = max_slots if slots == "auto" else slots
            for worker in self.workers.backends:
                worker.origin.connect_timeout = connect_timeout
                worker.set_slots(hard)
            self._health.set_backends(self.workers.backends)
        else:
            specs = [BackendSpec.parse(each, slots) for each in backend]
            self._discovery.configure(specs, max_slots, tls, connect_timeout, bool(health_path))

    @applies_settings
    def _apply_health_checks(
        self, *, health_path: str | None, health_header: Sequence[SecretStr], health_interval: float
    ) -> None:
        headers = [header.get_secret_value() for header in health_header]
        self._checks.request = probe_request(health_path, headers) if health_path else None
        self._checks.interval = health_interval

    @applies_settings
    def _apply_max_requests(self, *, max_requests: int | None) -> None:
        if self.workers:
            self.workers.set_max_requests(max_requests)

    @applies_settings
    def _apply_drain(self, *, drain_delay: float, drain_timeout: float) -> None:
        self._drain_delay, self._drain_timeout = drain_delay, drain_timeout

    async def _start(self) -> None:
        """Bind the ports first, so that a clash fails early, and serve on them last."""
        core, settings, cleanup = self.core, self.core.settings, self._cleanup
        self.proxy_address = settings.listen
        if isinstance(settings.listen, UnixAddress):
            proxy_socket = cleanup.enter_context(bind_unix(settings.listen, "--listen"))
        else:
            proxy_socket = cleanup.enter_context(bind(settings.listen, "--listen"))
            self.proxy_address = Address(*proxy_socket.getsockname()[:2])
        api_socket = cleanup.enter_context(bind(settings.api_listen, "--api-listen"))
        core.status_builder.listen = str(self.proxy_address)
        self.api_address = Address(*api_socket.getsockname()[:2])

        tracing = start_tracing(settings.route, cleanup)
        store = await core.open_store(cleanup)
        self.failure: asyncio.Future[InputError] = asyncio.get_running_loop().create_future()
        if settings.app:
            await self._start_workers(settings.app)
        job_api, control = self._build_jobs(store)
        forwarder, inspector = Forwarder(settings.trusted_proxy, settings.keep_host), core.inspector
        maker = JobMaker(self.jobs, inspector, forwarder)
        self._job_port = JobPort(job_api, maker, inspector.rejections)
        job_port = self._job_port if settings.respond_async else None
        self._proxy = Proxy(self._health, core.bypass, forwarder, inspector, job_port)
        handler: Handler = self._proxy
        access, requests = settings.access(), RequestList(core.dispatcher, self._visits)
        app: ASGIApp = build_app(
            job_api,
            control,
            core.metrics,
            core.status_builder,
            requests,
            access,
            inspector,
            self.workers,
        )
        if tracing:  # These two modules import OpenTelemetry.
            from nudge_scheduler.api.tracing import TracedApi
            from nudge_scheduler.proxy.tracing import TracedHandler

            handler, app = TracedHandler(handler, tracing), TracedApi(app, tracing)
            job_api.tracing = tracing
            core.dispatcher.reports.add_prompt_listener(tracing.attempt_finished)
        if self._visits.logged:
            handler = LoggedHandler(handler, self._visits)
        self._proxy_port = HttpServer(handler, core.limits)
        self._api_port = ApiServer(app, core.limits)

        cleanup.push_async_callback(self._tasks.cancel)
        await self._discovery.start(self._tasks)
        await core.start(cleanup, self.jobs)
        cleanup.push_async_callback(self._stop)
        if core.dispatcher.pool.paused:
            log.warning("the queue is paused: nothing starts until POST /v1/resume")
        self.jobs.start()
        self._tasks.spawn(self._operations.run())
        self._webhook_sender.start()
        await self._checks.start(self._tasks)
        await self._proxy_port.listener.start(proxy_socket)
        await self._api_port.start(api_socket)

    def _build_jobs(self, store: JobStore) -> tuple[JobApi, QueueControl]:
        core, settings, inspector = self.core, self.core.settings, self.core.inspector
        secret = settings.webhook_secret
        rules = WebhookRules(settings.webhook_allow, secret.get_secret_value() if secret else None)
        self._webhook_sender = WebhookSender(store, rules, core.measurements.webhooks)
        limits = JobLimits(
            settings.max_attempts, settings.retry_backoff, settings.max_result, settings.result_ttl
        )
        self.jobs = jobs = JobService(
            store,
            self._health,
            core.estimator,
            limits,
            core.limits.budget,
            core.measurements,
            share=lambda priority, tenant: inspector.tenancy.share(priority, tenant),
            affinity_key=lambda request: inspector.key_of_job(*request),
            sender_of=self._visits.sender_of_job,
            on_webhook_due=self._webhook_sender.wake,
        )
        control = core.deployment.queue_control(jobs)
        forecast = Forecast(control, core.dispatcher)
        self._operations = JobOperations(jobs)
        return JobApi(jobs, self._operations, forecast, rules, inspector.rejections), control

    async def _start_workers(self, app: str) -> None:
        settings = self.core.settings
        if sys.platform == "win32":
            raise InputError("--app needs Unix sockets; run the app yourself, and use --backend")
        # Redis counts slots by the backend's name, so each replica's workers need their own names.
        at = self.proxy_address
        port = at.port if isinstance(at, Address) else os.path.abspath(at.path)
        whose = f" at {socket.gethostname()}:{port}" if settings.on_redis else ""
        logs = worker_log_config(settings.log_level, as_json=settings.log_format == "json")
        replacements = self.core.measurements.worker_replacements
        self.workers = Workers(
            self._health,
            app,
            settings.trusted_proxy,
            logs,
            self.failure,
            replacements,
            self._checks,
        )
        for count, large in (settings.workers, False), (settings.large_workers, True):
            self.workers.add(count, large, whose)
        apply_settings(self, settings)
        await self._cleanup.enter_async_context(self.workers.running())
        self.core.control.review()

    def _pool_changed(self) -> None:
        self.core.control.review()  # A new backend gets its limit before it gets any request.
        self.core.dispatcher.pool_changed()
        self.core.bypass.pool_changed()

    def _drained(self) -> bool:
        if self.core.dispatcher.running or self.core.dispatcher.queue:
            return False
        # Event streams end only now, because they may have been carrying the queued work's results.
        self._proxy.end_event_streams()
        if self._job_port.tasks and not self.jobs.saves:
            self.jobs.end_waits()
        return not (self._proxy_port.busy or self._api_port.sending)

    async def _stop(self) -> None:
        """End whatever a drain has left, and close everything."""
        dispatcher, bypass = self.core.dispatcher, self.core.bypass
        await self._tasks.cancel()
        self._proxy_port.listener.stop()
        self._api_port.listener.stop()
        self.jobs.stop_starting()
        # Waiting requests end first, so that no slot that is freed here is given out again.
        for ticket in [*dispatcher.queue, *dispatcher.running]:
            if not ticket.job_id:
                dispatcher.end(ticket, Outcome.UNAVAILABLE)
        self._proxy.close_websockets()
        for ticket in [*bypass.waiting, *bypass.running]:
            bypass.end(ticket, Outcome.UNAVAILABLE)
        await self.jobs.close()
        for ticket in list(dispatcher.running):  # These are cancelled jobs still at a backend.
            dispatcher.end(ticket, Outcome.UNAVAILABLE)
        ports = self._proxy_port, self._api_port
        await until(lambda: not (ports[0].busy or ports[1].busy), _LAST_RESPONSES_TIMEOUT)
        self._proxy_port.close()
        await until(lambda: not self._job_port.tasks, _LAST_JOBS_TIMEOUT)
        await self._job_port.tasks.cancel()
        await self._webhook_sender.close()
        await self._api_port.close()
        self._health.close()
        await asyncio.sleep(0)  # This lets the transports close.


RELOADABLE = reloadable_settings(Core, Scheduler)


def _trusted_certificates(path: str) -> ssl.SSLContext:
    try:
        return tls_context(path)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--backend-ca: cannot use {path}: {cause}") from None
