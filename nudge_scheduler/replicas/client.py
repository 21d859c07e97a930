"""This replica's connection to Redis: who it is there, its scripts, and what it hears."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from redis.asyncio import RedisCluster
from redis.exceptions import (
    AuthenticationError,
    ClusterError,
    NoPermissionError,
    NoScriptError,
    RedisClusterException,
    RedisError,
)

from nudge_scheduler.errors import InputError, NotReady
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.replicas import topologies as clients
from nudge_scheduler.replicas.raw_connection import Command, RawConnection
from nudge_scheduler.replicas.scripts import located, script

log = logging.getLogger(__name__)

FORMAT = 2
TIMEOUT = 2.0
_RESUBSCRIBE_AFTER = 0.1
_ASK_SENTINEL_EVERY = 0.25
_CLUSTER_RETRY = 0.05


@contextlib.contextmanager
def _as_unavailable(script_name: str | None = None) -> Iterator[None]:
    try:
        yield
    except (RedisError, RedisClusterException, OSError) as error:
        # A pipeline's message quotes its command, which may hold a job's credentials.
        cause = located(str(error).rpartition("caused error: ")[2], script_name).partition(" : ")[0]
        raise StoreUnavailable(f"Redis: {cause.rstrip('.') or type(error).__name__}") from None


def refusal_to_start(error: StoreUnavailable) -> InputError:
    mendable = isinstance(error.__context__, AuthenticationError | NoPermissionError)
    return (InputError if mendable else NotReady)(f"--store: {error}")


class RedisClient:
    def __init__(self, url: str, prefix: str) -> None:
        self._client = clients.connect(url, TIMEOUT)
        self._base = f"{{{prefix}}}:"
        # Neither key ever exists. While a cluster moves the line to another node, that makes both
        # nodes turn a script away, where with one key it would run on half of the data.
        self._keys = 2, self._base, f"{self._base}nothing"
        self.clustered = isinstance(self._client, RedisCluster)
        self.renew_identity()
        self.grant_channel = f"{self._base}grants:{self.me}"
        self.job_channel = f"{self._base}ended"
        self.listening = False
        self.listen_failure: StoreUnavailable | None = None  # the latest
        self.too_full_to_listen = False
        self.mixed = False  # a replica that knows only format 1 is still in the line
        self._hotlines: dict[RawConnection, tuple[str, int]] = {}

    def renew_identity(self) -> None:
        """A name whose lease was lost is never used again, which fences off its late writes."""
        self.me = secrets.token_hex(6)

    async def open(self) -> None:
        try:
            found = int(await self.run("open", FORMAT))
        except StoreUnavailable as error:
            raise refusal_to_start(error) from None
        if found > FORMAT:
            raise InputError(
                f"--store: this Redis holds format {found}, and this release reads up to {FORMAT}; "
                "upgrade nudge-scheduler"
            )

    def require_no_older_replicas(self) -> None:
        if self.mixed:
            raise StoreUnavailable("this needs every replica upgraded, and one still runs 0.1.0")

    async def run(self, name: str, *arguments: object) -> Any:
        with _as_unavailable(name):
            async with asyncio.timeout(TIMEOUT):
                while True:
                    try:
                        return await self._evaluate(name, arguments)
                    except ClusterError:  # it is being resharded, or is electing a master
                        await asyncio.sleep(_CLUSTER_RETRY)

    async def run_and_replicate(self, copies: int, name: str, *arguments: object) -> Any:
        """In a pipeline, since WAIT speaks only of its own connection's writes."""
        with _as_unavailable(name):
            pipeline = self._client.pipeline(transaction=False)
            pipeline.eval(script(name).text, *self._keys, *arguments)
            pipeline.wait(copies, round(TIMEOUT * 500))
            answer, confirmed = await asyncio.wait_for(pipeline.execute(), TIMEOUT)
        if confirmed < copies:
            raise StoreUnavailable(f"{confirmed} of {copies} Redis replicas confirmed the write")
        return answer

    @contextlib.asynccontextmanager
    async def raw_connection(self) -> AsyncIterator[RawConnection]:
        with _as_unavailable():
            async with asyncio.timeout(TIMEOUT):
                server = await clients.locate(self._client, self._base)
                _, raw_connection = await asyncio.get_running_loop().create_connection(
                    lambda: RawConnection(TIMEOUT), server.host, server.port, ssl=server.tls
                )
        self._hotlines[raw_connection] = server.host, server.port
        try:
            if server.login:
                await raw_connection.ask("AUTH", *server.login)
            if server.database:
                await raw_connection.ask("SELECT", server.database)
            yield raw_connection
        finally:
            del self._hotlines[raw_connection]
            raw_connection.close()

    async def follow_master(self) -> None:
        """After a planned failover the old master takes writes for some seconds, and loses them.

        Asking Sentinel also moves the client's own connections.
        """
        while clients.sentinel_of(self._client):
            await asyncio.sleep(_ASK_SENTINEL_EVERY)
            with contextlib.suppress(StoreUnavailable), _as_unavailable():
                master = await self._client.connection_pool.get_master_address()
                for raw_connection, server in self._hotlines.items():
                    if server != master:
                        raw_connection.close("Sentinel names a new master")

    def command(self, raw_connection: RawConnection, name: str, argument: bytes) -> Command:
        """To run a script. A server that has had its text once knows it by its digest."""
        text, digest, _ = script(name)
        if name in raw_connection.scripts_sent:
            return "EVALSHA", digest, *self._keys, argument
        raw_connection.scripts_sent.add(name)
        return "EVAL", text, *self._keys, argument

    async def listen(
        self,
        on_grant: Callable[[str], None],
        on_job: Callable[[str], None],
        on_change: Callable[[], None],
    ) -> None:
        """For ever. Messages can be lost, so each is only a hint that a poll would also give.

        Some versions of Redis reject SUBSCRIBE while they are out of memory. `on_change` is called
        when that begins and when it ends.
        """
        hear = {self.grant_channel.encode(): on_grant, self.job_channel.encode(): on_job}
        while True:
            try:
                async with self.raw_connection() as raw_connection:
                    raw_connection.on_message = lambda channel, text: hear[channel](text.decode())
                    for channel in hear:
                        await raw_connection.ask("SUBSCRIBE", channel)
                    self.listening = True
                    if self.too_full_to_listen:
                        self.too_full_to_listen = False
                        on_change()
                    while True:
                        await asyncio.wait([raw_connection.fault], timeout=TIMEOUT)
                        await raw_connection.ask("PING")
            except StoreUnavailable as error:
                self.listening, self.listen_failure = False, error
            if "OOM " in str(self.listen_failure) and not self.too_full_to_listen:
                log.warning("Redis is out of memory and rejects SUBSCRIBE: polling it instead")
                self.too_full_to_listen = True
                on_change()
            await asyncio.sleep(_RESUBSCRIBE_AFTER)

    async def close(self) -> None:
        with contextlib.suppress(StoreUnavailable), _as_unavailable():
            await clients.close(self._client)

    async def _evaluate(self, name: str, arguments: tuple[object, ...]) -> Any:
        text, digest, _ = script(name)
        try:
            return await self._client.evalsha(digest, *self._keys, *arguments)
        except NoScriptError:
            return await self._client.eval(text, *self._keys, *arguments)

    async def warn_of_losses(self) -> None:
        """By INFO, since managed hosts refuse CONFIG."""
        try:
            with _as_unavailable():
                info = await asyncio.wait_for(self._client.info(), TIMEOUT)
        except StoreUnavailable as error:
            log.warning("cannot check that Redis keeps what it is given (%s)", error)
            return
        if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
            log.warning("Redis may evict jobs: its maxmemory-policy is %s, not noeviction", policy)
        if not info.get("aof_enabled", True):
            log.warning("Redis will lose recent jobs if it restarts: set appendonly yes")
