"""Decides which requests may use the API port."""

import hmac
import ipaddress
from dataclasses import dataclass
from functools import lru_cache

from nudge_scheduler.http.head import Fields, index_of
from nudge_scheduler.http.problems import Problem

# These paths expose no data. They are the health checks, and pages that ask for the token.
_OPEN = frozenset({"/healthz", "/readyz", "/", "/docs", "/openapi.json"})


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    host = host.strip("[]").lower()
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


@dataclass(frozen=True)
class Access:
    """The access rules: a bearer token if one is set, and otherwise a same-origin check."""

    token: str | None
    open_metrics: bool
    local_only: bool

    def check(self, path: str, fields: Fields) -> Problem | None:
        if path in _OPEN or path.startswith("/static/"):
            return None
        if path == "/metrics" and self.open_metrics:
            return None
        return (self._check_token if self.token else self._check_origin)(index_of(fields))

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
            return Problem(403, "Without --api-token, the Host header must name this machine.")
        return None
