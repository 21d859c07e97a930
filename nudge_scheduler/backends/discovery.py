"""Keeps the pool's backends in step with `--backend`, and with the addresses of its DNS names."""

import asyncio
import itertools
import logging
import ssl
from collections.abc import Callable, Sequence

from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.backends.names import Name
from nudge_scheduler.backends.probes import check_by_connecting
from nudge_scheduler.backends.spec import BackendSpec
from nudge_scheduler.dispatch.pool import Lookup
from nudge_scheduler.http.client.origin import Origin, address_of
from nudge_scheduler.loop import Tasks, until_tick

log = logging.getLogger(__name__)

TICK = 0.25  # seconds between lookups of a name while no backend is healthy
_TICKS_PER_LOOKUP = 8  # at other times
_FIRST_LOOKUP_WAIT = 2.0  # A slow resolver delays the start by no more than this.


class Discovery:
    """Turns the `--backend` settings into backends, and looks up the `dns+` names among them.

    `on_change` is called when a lookup has added or removed backends.
    """

    def __init__(self, health: HealthTracker, on_change: Callable[[], None]) -> None:
        self._health, self._on_change, self._pool = health, on_change, health.dispatcher.pool
        self._specs: Sequence[BackendSpec] = ()
        self._origins: dict[tuple[str, str], Origin] = {}  # by URL and address
        self._names: dict[str, Name] = {}  # by host
        self._under_way: set[str] = set()
        self._tasks: Tasks | None = None  # set once lookups have started

    def configure(
        self,
        specs: Sequence[BackendSpec],
        max_slots: int,
        tls: ssl.SSLContext | None,
        connect_timeout: float,
        checks_first: bool,
    ) -> None:
        """Put new settings in force. A name that was already given keeps its addresses.

        With `checks_first`, a new backend gets no request until it has passed a health check.
        """
        self._specs, self._max_slots, self._checks_first = specs, max_slots, checks_first
        self._tls, self._connect_timeout, self._origins = tls, connect_timeout, {}
        known = self._pool.lookups
        self._pool.lookups = {
            spec.source: known.get(spec.source) or Lookup() for spec in specs if spec.discovered
        }
        self._health.has_base_path = any(self._origin(spec.url).base_path for spec in specs)
        self._set_backends()
        self._look_up_all()

    async def start(self, tasks: Tasks) -> None:
        """Look up each name once, and then go on doing so in the background."""
        self._tasks = tasks
        if first := self._look_up_all():
            await asyncio.wait(first, timeout=_FIRST_LOOKUP_WAIT)
            self._on_change()  # If there is no address, an outage begins now.
        tasks.spawn(self._refresh())

    async def _refresh(self) -> None:
        for tick in itertools.count(1):
            await asyncio.sleep(until_tick(TICK))
            if tick % _TICKS_PER_LOOKUP == 0 or not self._pool.healthy:
                self._look_up_all()

    def _look_up_all(self) -> list[asyncio.Task[None]]:
        """Each name has its own task, so that a slow one does not delay the rest."""
        if (tasks := self._tasks) is None:
            return []
        due = [s for s in self._specs if s.discovered and s.source not in self._under_way]
        self._under_way.update(spec.source for spec in due)
        return [tasks.spawn(self._look_up(spec, self._pool.lookups[spec.source])) for spec in due]

    async def _look_up(self, spec: BackendSpec, lookup: Lookup) -> None:
        host = address_of(spec.url).host
        name = self._names.setdefault(host, Name(host))
        try:
            addresses, trouble = await self._find_addresses(name, spec, lookup)
        finally:
            self._under_way.remove(spec.source)
        if (addresses, trouble) != (lookup.addresses, lookup.trouble):
            level = logging.WARNING if trouble else logging.INFO
            found = f"has the addresses {', '.join(addresses)}"
            log.log(level, "%s %s", name.full or host, trouble or found)
        changed = addresses != lookup.addresses
        lookup.addresses, lookup.trouble = addresses, trouble
        if changed:
            self._set_backends()
            self._on_change()

    async def _find_addresses(
        self, name: Name, spec: BackendSpec, lookup: Lookup
    ) -> tuple[list[str], str]:
        """Return the addresses to use, and words that complete "the name ..." if it has trouble."""
        try:
            if addresses := await name.addresses():
                return addresses, ""
        except OSError as error:
            lookup.failures += 1
            cause = error.strerror or error
            return lookup.addresses, f"could not be looked up ({cause}), so its backends stay"
        # A lost or refused reply can look the same, so only a failed connection shows who has gone.
        known = lookup.addresses
        misses = await asyncio.gather(
            *(check_by_connecting(self._origin(spec.url, a)) for a in known)
        )
        trouble = "has no addresses"
        if name.ignored:
            trouble += f" in its own domain, and {name.ignored} is ignored"
        if kept := [address for address, miss in zip(known, misses, strict=True) if not miss]:
            lookup.failures += 1
            trouble += ", or its lookup failed; the earlier ones that accept connections stay"
        return kept, trouble

    def _set_backends(self) -> None:
        backends: dict[str, HttpBackend] = {}
        origins = {}
        # One server may be reached by two of the settings. It is then one backend, with one limit.
        for spec in sorted(self._specs, key=lambda spec: spec.discovered):
            fixed = spec.slots if isinstance(spec.slots, int) else None
            for address in self._pool.lookups[spec.source].addresses if spec.discovered else [""]:
                origin = origins[spec.url, address] = self._origin(spec.url, address)
                if origin.url not in backends:
                    backend = self._health.backend_for(
                        origin, fixed or self._max_slots, self._checks_first
                    )
                    backend.has_fixed_limit = fixed is not None
                    backend.for_large, backend.host = spec.for_large, address or spec.host
                    backend.group = spec.source if spec.discovered else ""
                    backends[origin.url] = backend
        self._origins = origins
        self._health.set_backends(backends.values())

    def _origin(self, url: str, address: str = "") -> Origin:
        """An origin is reused, so that a backend that stays keeps its connections."""
        known = self._origins.get((url, address))
        return known or Origin(url, self._tls, self._connect_timeout, address)
