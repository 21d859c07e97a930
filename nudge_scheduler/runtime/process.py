"""The scheduler as a process: logging, signals, and what it asks of the operating system."""

import asyncio
import contextlib
import gc
import logging
import signal
from collections.abc import Callable

from nudge_scheduler import loop
from nudge_scheduler.errors import InputError
from nudge_scheduler.open_files import raise_open_file_limit
from nudge_scheduler.runtime.logs import start_logging
from nudge_scheduler.runtime.scheduler import Scheduler
from nudge_scheduler.settings.sources import Sources, stray_variables
from nudge_scheduler.units import Address
from nudge_scheduler.version import __version__

log = logging.getLogger(__name__)

_OBJECTS_BETWEEN_COLLECTIONS = 10_000  # Requests leave no cycles, so collections find little.


def run_scheduler(sources: Sources) -> None:
    """Load the settings, and serve until a signal or a fatal failure stops the scheduler."""
    settings = sources.load()
    start_logging(settings.log_level, as_json=settings.log_format == "json")
    for warning in (*stray_variables(), *sources.overridden()):
        log.warning(warning)
    loop.run(_serve(Scheduler(settings), sources))


async def _serve(scheduler: Scheduler, sources: Sources) -> None:
    stop = asyncio.Event()
    _on_signal("SIGTERM", stop.set)
    _on_signal("SIGINT", stop.set)
    request_log = scheduler.core.request_log
    _on_signal("SIGUSR1", request_log.reopen if request_log else lambda: None)
    if request_log:
        request_log.output.reserve()
    async with scheduler:
        scheduler.share_open_files(raise_open_file_limit())
        gc.freeze()  # Objects made at start-up live forever, so collections can skip them.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        _announce(scheduler, "is loading the app" if scheduler.workers else "is ready")
        _on_signal("SIGUSR2", lambda: _reload_app(scheduler))
        _on_signal("SIGHUP", lambda: _reload(scheduler, sources))
        if scheduler.workers:
            scheduler.workers.loaded.add_done_callback(lambda _: _announce(scheduler, "is ready"))
        scheduler.failure.add_done_callback(lambda _: stop.set())
        await stop.wait()
        if scheduler.failure.done():
            raise scheduler.failure.result()
        log.info("stopping: requests may finish; a second signal cuts them off")
        draining = asyncio.create_task(scheduler.drain())
        _on_signal("SIGTERM", draining.cancel)
        _on_signal("SIGINT", draining.cancel)
        await asyncio.wait([draining])


def _announce(scheduler: Scheduler, state: str) -> None:
    proxy, policy = scheduler.proxy_address, scheduler.core.settings.policy
    url = f"http://{proxy}" if isinstance(proxy, Address) else proxy
    message = "nudge %s %s: proxy %s, API http://%s, policy %s"
    log.info(message, __version__, state, url, scheduler.api_address, policy)


def _on_signal(name: str, action: Callable[[], object]) -> None:
    if hasattr(signal, name):
        with contextlib.suppress(NotImplementedError):
            asyncio.get_running_loop().add_signal_handler(getattr(signal, name), action)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [getattr(signal, name)])  # see __main__


def _reload(scheduler: Scheduler, sources: Sources) -> None:
    try:
        warnings = list(sources.overridden())
        scheduler.reload(sources.load())
    except InputError as error:
        log.error("reload refused, and the old settings stay: %s", error)
    else:
        for warning in warnings:
            log.warning(warning)
        scheduler.share_open_files(raise_open_file_limit())


def _reload_app(scheduler: Scheduler) -> None:
    if not scheduler.workers:
        log.warning("SIGUSR2 is ignored: it reloads the code of --app, and there is none")
    elif not scheduler.core.status_builder.stopping:
        scheduler.workers.reload()
