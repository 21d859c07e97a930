"""Creates a redis-py client from a URL, for a single server, a Sentinel's master or a cluster."""

import re
from ssl import VERIFY_X509_STRICT, SSLContext
from typing import Any, NamedTuple
from urllib.parse import unquote

from redis.asyncio import Redis, RedisCluster, Sentinel, SSLConnection
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from nudge_scheduler.errors import InputError
from nudge_scheduler.units import Address

_URL = re.compile(r"(rediss?)(?:\+(sentinel|cluster))?://(?:([^/?]*)@)?([^/?]+)([^?]*)(\?.*)?")
_SENTINEL_TIMEOUT = 0.5  # so that a silent one leaves time to ask the next
_FORMS = (
    "redis://[[USER]:PASSWORD@]HOST:PORT[/DB], redis+sentinel://HOST:PORT,HOST:PORT/NAME[/DB] or "
    "redis+cluster://HOST:PORT, with rediss for TLS and the password percent-encoded"
)


def connect(url: str, timeout: float) -> Any:
    """Return a client that never retries. Errors omit the URL, which may contain a password.

    The caller times each command out, because redis-py's own timeout costs a task for each write.
    """
    try:
        if not (parts := _URL.fullmatch(url)):
            raise ValueError
        scheme, kind, login, hosts, path, query = parts.groups("")
        name = ""
        if kind == "sentinel":
            name, _, database = path.strip("/").partition("/")
            path = f"/{database}"
        options: dict[str, Any] = dict(
            parse_url(f"{scheme}://{login}@{hosts.split(',')[0]}{path}{query}")
        )
        options["ssl"] = bool(options.pop("connection_class", None))
        if options["ssl"]:  # Python 3.13's strict checks would reject a plain private CA.
            options.setdefault("ssl_exclude_verify_flags", [VERIFY_X509_STRICT])
        options |= {"socket_timeout": None, "socket_connect_timeout": timeout}
        options |= {"retry": Retry(NoBackoff(), 0), "protocol": 2}
        if kind == "sentinel":
            return _master(hosts, unquote(name), options)
        return RedisCluster(**options) if kind else Redis(**options)
    except (ValueError, TypeError):
        raise InputError(f"--store: must be a SQLite file's plain path, or {_FORMS}") from None


def _master(hosts: str, name: str, options: dict[str, Any]) -> Any:
    if not name:
        raise ValueError
    options = {key: value for key, value in options.items() if key not in ("host", "port")}
    login = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    shared = {key: value for key, value in options.items() if key != "db"}
    timeouts = dict.fromkeys(("socket_timeout", "socket_connect_timeout"), _SENTINEL_TIMEOUT)
    addresses = [Address.parse(host) for host in hosts.split(",")]
    sentinel = Sentinel(addresses, sentinel_kwargs=shared | login | timeouts)
    return sentinel.master_for(name, **options)


class Server(NamedTuple):
    """The address and credentials with which to open a raw connection."""

    host: str
    port: int
    tls: SSLContext | None
    login: tuple[str, ...]
    database: int


async def locate(client: Any, key: str) -> Server:
    """Return the server that currently has a key, with the client's settings for connecting."""
    if isinstance(client, RedisCluster):
        await client.exists(key)  # This refreshes the client's map of the cluster.
        node: Any = client.get_node_from_key(key)
        model = node.connection_class(**node.connection_kwargs)
    else:
        pool = client.connection_pool
        model = pool.connection_class(**pool.connection_kwargs)
        if sentinel_of(client):
            model.host, model.port = await pool.get_master_address()
    tls = model.ssl_context.get() if isinstance(model, SSLConnection) else None
    login = (model.username, model.password or "") if model.username else (model.password,)
    return Server(model.host, model.port, tls, login if any(login) else (), int(model.db))


def sentinel_of(client: Any) -> Any:
    return getattr(getattr(client, "connection_pool", None), "sentinel_manager", None)


async def close(client: Any) -> None:
    if sentinel := sentinel_of(client):
        for each in sentinel.sentinels:
            await each.aclose()
    await client.aclose()
