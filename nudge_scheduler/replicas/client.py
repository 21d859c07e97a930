"""A replica's access to Redis: its identity, its script calls and its subscriptions."""

import asyncio
import contextlib
import logging
import re
import secrets
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from redis.asyncio import RedisCluster
from redis.exceptions import (
    AuthenticationError,
    ClusterError,
    NoPermissionError,
    NoScriptError,
    OutOfMemoryError,
    RedisClusterException,
    RedisError,
)

from nudge_scheduler.errors import InputError, NotReady
from nudge_scheduler.jobs.store import StoreRefused, StoreUnavailable
from nudge_scheduler.replicas import topologies
from nudge_scheduler.replicas.raw_connection import Command, RawConnection
from nudge_scheduler.replicas.scripts import located, script

log = logging.getLogger(__name__)

FORMAT = 2
TIMEOUT = 2.0
_SLOWEST_LINK = 2**20  # bytes a second
_RESUBSCRIBE_AFTER = 0.1
_ASK_SENTINEL_EVERY = 0.25
_CLUSTER_RETRY = 0.05
_REFUSAL = re.compile(r"\b(?:REFUSED|OOM|MISCONF|NOREPLICAS)\b")


@contextlib.contextmanager
def _as_unavailable(script_name: str | None = None) -> Iterator[None]:
    try:
        yield
    except (RedisError, RedisClusterException, OSError) as error:
        # A pipeline's message quotes its command, which may hold a job's credentials.
        cause = located(str(error).rpartition("caused error: ")[2], script_name).partition(" : ")[0]
        refused = isinstance(error, OutOfMemoryError) or _REFUSAL.search(cause)
        cause = cause.removeprefix("REFUSED ").rstrip(".") or type(error).__name__
        raise (StoreRefused if refused else StoreUnavailable)(f"Redis: {cause}") from None


def refusal_to_start(error: StoreUnavailable) -> InputError:
    """Return the start-up error: InputError for bad credentials or rights, otherwise NotReady."""
    misconfigured = isinstance(error.__context__, AuthenticationError | NoPermissionError)
    return (InputError if misconfigured else NotReady)(f"--store: {error}")


class RedisClient:
    """Runs the Lua scripts under one key prefix. Redis's errors are raised as StoreUnavailable."""

    def __init__(self, url: str, prefix: str) -> None:
        self._client = topologies.connect(url, TIMEOUT)
        self._base = f"{{{prefix}}}:"
        # Neither key ever exists. While a cluster migrates the queue, naming two keys makes both
        # nodes reject a script. With one key, the script would run on half of the data.
        self._keys = 2, self._base, f"{self._base}nothing"
        self.clustered = isinstance(self._client, RedisCluster)
        self.renew_identity()
        self.grant_channel = f"{self._base}grants:{self.me}"
        self.job_channel = f"{self._base}ended"
        self.listening = False
        self.listen_failure: StoreUnavailable | None = None  # the latest
        self.too_full_to_listen = False
        self._raw_connections: dict[RawConnection, tuple[str, int]] = {}

    def renew_identity(self) -> None:
        """Take a new name. One that lost its lease is never reused, which fences its writes."""
        self.me = secrets.token_hex(6)

    async def open(self) -> None:
        """Check that Redis is reachable, and that this release can read the stored format."""
        try:
            found = int(await self.run("open", FORMAT))
        except StoreUnavailable as error:
            raise refusal_to_start(error) from None
        if found > FORMAT:
            raise InputError(
                f"--store: this Redis holds format {found}, and this release reads up to {FORMAT}; "
                "upgrade nudge-scheduler"
            )

    async def run(self, name: str, *arguments: object, size: int = 0) -> Any:
        """`size` is the bytes of a result that the call moves, for which it gets more time."""
        with _as_unavailable(name):
            async with asyncio.timeout(TIMEOUT + size / _SLOWEST_LINK):
                while True:
                    try:
                        return await self._evaluate(name, arguments)
                    except ClusterError:  # it is being resharded, or is electing a master
                        await asyncio.sleep(_CLUSTER_RETRY)

    async def run_and_replicate(self, copies: int, name: str, *arguments: object) -> Any:
        """Run a script, and wait until `copies` Redis replicas have its writes.

        A script that returns a number has written nothing.
        WAIT covers only the writes of its own connection, so both go in one pipeline. In a cluster,
        that pipeline must not be redirected.
        """
        with _as_unavailable(name):
            pipeline, node, options = self._client.pipeline(transaction=False), {}, {}
            if self.clustered:
                node = {"target_nodes": self._client.get_node_from_key(self._base)}
                options = {"allow_redirections": False}
            pipeline.execute_command("EVAL", script(name).text, *self._keys, *arguments, **node)
            pipeline.execute_command("WAIT", copies, round(TIMEOUT * 500), **node)
            reply, confirmed = await asyncio.wait_for(pipeline.execute(**options), TIMEOUT)
        if confirmed < copies and not isinstance(reply, int):
            raise StoreRefused(f"{confirmed} of {copies} Redis replicas confirmed the write")
        return reply

    @contextlib.asynccontextmanager
    async def raw_connection(self) -> AsyncIterator[RawConnection]:
        with _as_unavailable():
            async with asyncio.timeout(TIMEOUT):
                server = await topologies.locate(self._client, self._base)
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: RawConnection(TIMEOUT), server.host, server.port, ssl=server.tls
                )
        self._raw_connections[connection] = server.host, server.port
        try:
            if server.login:
                await connection.ask("AUTH", *server.login)
            if server.database:
                await connection.ask("SELECT", server.database)
            yield connection
        finally:
            del self._raw_connections[connection]
            connection.close()

    async def follow_master(self) -> None:
        """Poll Sentinel, and close any raw connection to a server that is no longer the master.

        After a planned failover, the old master accepts writes for some seconds and then loses
        them. Asking Sentinel also moves redis-py's own connections.
        """
        while topologies.sentinel_of(self._client):
            await asyncio.sleep(_ASK_SENTINEL_EVERY)
            with contextlib.suppress(StoreUnavailable), _as_unavailable():
                master = await self._client.connection_pool.get_master_address()
                for connection, server in self._raw_connections.items():
                    if server != master:
                        connection.close("Sentinel names a new master")

    def command(self, connection: RawConnection, name: str, argument: bytes) -> Command:
        """Return the command that runs a script: EVAL on its first use, and then EVALSHA."""
        text, digest, _ = script(name)
        if name in connection.scripts_sent:
            return "EVALSHA", digest, *self._keys, argument
        connection.scripts_sent.add(name)
        return "EVAL", text, *self._keys, argument

    async def listen(
        self,
        on_grant: Callable[[str], None],
        on_job: Callable[[str], None],
        on_change: Callable[[], None],
    ) -> None:
        """Receive grants and the ids of ended jobs until cancelled, reconnecting as needed.

        Messages can be lost, so they only speed up what polling would also find. Some versions of
        Redis reject SUBSCRIBE while out of memory. `on_change` is called when that begins and ends.
        """
        handlers = {self.grant_channel.encode(): on_grant, self.job_channel.encode(): on_job}
        while True:
            try:
                async with self.raw_connection() as connection:
                    connection.on_message = lambda channel, text: handlers[channel](text.decode())
                    for channel in handlers:
                        await connection.ask("SUBSCRIBE", channel)
                    self.listening = True
                    if self.too_full_to_listen:
                        self.too_full_to_listen = False
                        on_change()
                    while True:
                        await asyncio.wait([connection.fault], timeout=TIMEOUT)
                        await connection.ask("PING")
            except StoreUnavailable as error:
                self.listening, self.listen_failure = False, error
            if "OOM " in str(self.listen_failure) and not self.too_full_to_listen:
                log.warning("Redis is out of memory and rejects SUBSCRIBE: polling it instead")
                self.too_full_to_listen = True
                on_change()
            await asyncio.sleep(_RESUBSCRIBE_AFTER)

    async def close(self) -> None:
        with contextlib.suppress(StoreUnavailable), _as_unavailable():
            await topologies.close(self._client)

    async def _evaluate(self, name: str, arguments: tuple[object, ...]) -> Any:
        text, digest, _ = script(name)
        try:
            return await self._client.evalsha(digest, *self._keys, *arguments)
        except NoScriptError:
            return await self._client.eval(text, *self._keys, *arguments)
