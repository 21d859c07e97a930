"""Decides which requests may use the API port."""

import hmac
import ipaddress
from dataclasses import dataclass
from functools import lru_cache

from starlette.types import Scope

from nudge_scheduler.http.head import FORWARDING, index_of
from nudge_scheduler.http.problems import Problem

# These paths expose no data. They are the health checks, and pages that ask for the token.
_OPEN = frozenset({"/healthz", "/readyz", "/", "/docs", "/openapi.json"})
_ADDED_BY_PROXIES = FORWARDING | {b"via", b"cf-connecting-ip", b"true-client-ip"}
_NOT_DIRECT = (
    "Without api_token, this is served only to a client on the same machine, with no proxy between."
)


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    host = host.strip("[]").lower().removeprefix("::ffff:")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def _is_direct(scope: Scope, index: dict[bytes, bytes]) -> bool:
    """Return True for a client on this machine, unless it may be a proxy for one elsewhere.

    An nginx that was told nothing adds no header, but it gives itself away by speaking HTTP/1.0.
    """
    host, _ = scope.get("client") or ("", 0)
    relayed = scope.get("http_version") == "1.0" or not _ADDED_BY_PROXIES.isdisjoint(index)
    return is_loopback(host) and not relayed


def _is_test_client(scope: Scope, index: dict[bytes, bytes]) -> bool:
    """Starlette's TestClient calls the app in its own process, and has this name for an address."""
    host, _ = scope.get("client") or ("", 0)
    return host == "testclient" and _ADDED_BY_PROXIES.isdisjoint(index)


@dataclass(frozen=True)
class Access:
    """The access rules: a bearer token if one is set, and otherwise a same-origin check."""

    token: str | None
    open_metrics: bool
    local_only: bool
    mounted: bool = False  # in a user's app, whose port may face the internet

    def check(self, path: str, scope: Scope) -> Problem | None:
        if path == "/metrics" and self.open_metrics:
            return None
        index = index_of(scope["headers"])
        if self.mounted and not self.token and _is_test_client(scope, index):
            return None
        if self.mounted and self.local_only and not (self.token or _is_direct(scope, index)):
            return Problem(403, _NOT_DIRECT)
        if path in _OPEN or path.startswith("/static/"):
            return None
        return self._check_token(index) if self.token else self._check_origin(index)

    def _check_token(self, index: dict[bytes, bytes]) -> Problem | None:
        scheme, _, token = index.get(b"authorization", b"").partition(b" ")
        expected = (self.token or "").encode()
        if scheme.lower() == b"bearer" and hmac.compare_digest(token.strip(), expected):
            return None
        detail = "Send the API token as 'Authorization: Bearer TOKEN'."
        return Problem(401, detail, headers={"WWW-Authenticate": "Bearer"})

    def _check_origin(self, index: dict[bytes, bytes]) -> Problem | None:
        """Reject requests made by other sites' pages in the operator's browser."""
        host = index.get(b"host", b"localhost").decode("latin-1")
        origin = index.get(b"origin")
        if origin is not None and origin.decode("latin-1").partition("://")[2] != host:
            return Problem(403, "Requests from a page on another origin are refused.")
        # With DNS rebinding, a page can point its own name at 127.0.0.1 and pass the check above.
        name = host if host.endswith("]") else host.rsplit(":", 1)[0]
        if self.local_only and not is_loopback(name):
            return Problem(403, "Without an API token, the Host header must name this machine.")
        return None
