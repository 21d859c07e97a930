"""Finds a request's client in the X-Forwarded-For header that the scheduler sends."""

import contextlib
import ipaddress
from collections.abc import Iterable
from functools import lru_cache


class Clients:
    """Knows the trusted proxies, and so which address in a chain is the client's."""

    def __init__(self, trusted: Iterable[str]) -> None:
        self._networks = [ipaddress.ip_network(network) for network in trusted]
        self._trusts = lru_cache(maxsize=1024)(self._is_trusted)

    def find(self, chain: str) -> tuple[str, int]:
        """Return the last address that is no trusted proxy's, or else the first, and its port."""
        for hop in reversed(chain.split(",")):
            host, port = _split(hop.strip())
            if not self._trusts(host):
                break
        return host, port

    def _is_trusted(self, host: str) -> bool:
        with contextlib.suppress(ValueError):
            address = ipaddress.ip_address(host.removeprefix("::ffff:"))
            return any(address in network for network in self._networks)
        return False


def _split(hop: str) -> tuple[str, int]:
    """Some proxies add the client's port, and then put an IPv6 address in brackets."""
    host, _, port = hop.rpartition(":")
    has_port = host.endswith("]") or hop.count(":") == 1
    if has_port and port.isdecimal() and len(port) <= 5:
        return host.strip("[]"), int(port)
    return hop.strip("[]"), 0
