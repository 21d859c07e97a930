"""Prepares a request for a backend, by dropping hop-by-hop headers and adding X-Forwarded-*.

RFC 9110 asks for `Via` too, but nginx does not compress the response to a request that has one.
"""

import ipaddress
from collections.abc import Iterable
from functools import lru_cache

from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.head import FORGED, FORWARDING, HOP_BY_HOP, lines
from nudge_scheduler.http.scheme import stated_scheme
from nudge_scheduler.http.server.request import Request
from nudge_scheduler.ingress.tenancy import Network
from nudge_scheduler.units import UNIX_PEER

UPGRADE = b"Connection: Upgrade\r\nUpgrade: websocket\r\n"

# Expect is dropped because the whole body is already buffered.
_DROPPED = HOP_BY_HOP | FORGED | {b"host", b"expect", b"http2-settings", b"x-forwarded-for"}
_DROPPED_IF_UNTRUSTED = _DROPPED | FORWARDING


def hops_left(request: Request) -> int | None:
    """Return Max-Forwards, if RFC 9110 (7.6.2) requires a proxy to honour it for this request."""
    stated = request.index.get(b"max-forwards", b"")
    heeded = request.method in (b"OPTIONS", b"TRACE") and stated.isdigit()
    return int(stated.lstrip(b"0")[:9] or 0) if heeded else None


def _unmapped(client: str) -> str:
    """Return an IPv4 client's usual address, although it came to a socket for both families."""
    return client.removeprefix("::ffff:")


class Forwarder:
    """Builds the request for the backend. Only trusted proxies may supply forwarding headers."""

    def __init__(self, trusted: Iterable[Network], keep_host: bool) -> None:
        self._networks = tuple(trusted)
        self._keep_host = keep_host
        self.trusts = lru_cache(maxsize=1024)(self._is_trusted)

    def outgoing(self, request: Request) -> Outgoing:
        index, body = request.index, request.body
        trusted = self.trusts(request.client)
        claimed = index if trusted else {}
        host = index.get(b"host")
        chain = b"" if request.client == UNIX_PEER else _unmapped(request.client).encode()
        if earlier := claimed.get(b"x-forwarded-for"):
            chain = earlier + b", " + chain if chain else earlier

        dropped = _DROPPED if trusted else _DROPPED_IF_UNTRUSTED
        if b"max-forwards" in index and (hops := hops_left(request)):
            fields = request.without(dropped | {b"max-forwards"})
            fields += b"Max-Forwards: %d\r\n" % (hops - 1)
        else:
            fields = request.without(dropped)
        if chain:
            fields += b"X-Forwarded-For: %b\r\n" % chain
        if b"x-forwarded-proto" not in claimed:
            # It must agree with X-Forwarded-Ssl and the like, or gunicorn rejects the request.
            secure = trusted and stated_scheme(index) == "https"
            fields += b"X-Forwarded-Proto: https\r\n" if secure else b"X-Forwarded-Proto: http\r\n"
        if host and b"x-forwarded-host" not in claimed:
            fields += b"X-Forwarded-Host: %b\r\n" % host

        trailers = lines(request.trailers, _DROPPED_IF_UNTRUSTED) if request.trailers else b""
        if trailers:
            fields += b"Transfer-Encoding: chunked\r\n"
        elif b"content-length" in index or b"transfer-encoding" in index:
            fields += b"Content-Length: %d\r\n" % body.size
        if request.websocket:
            fields += UPGRADE
        host, websocket = host if self._keep_host else None, request.websocket
        return Outgoing(request.method, request.target, host, fields, body, trailers, websocket)

    def untrusted_local_peer(self, client: str) -> str:
        """Return the client's address if it is on this machine and is not trusted, or else ""."""
        address = _unmapped(client)
        is_local = address == "::1" or address.startswith("127.")
        return address if is_local and not self.trusts(client) else ""

    def _is_trusted(self, client: str) -> bool:
        try:
            address = ipaddress.ip_address(_unmapped(client))
        except ValueError:
            return client == UNIX_PEER
        return any(address in network for network in self._networks)
