"""Restricts where webhooks may be sent, and signs them as Standard Webhooks specifies."""

import base64
import hmac
import re
from collections.abc import Sequence
from urllib.parse import quote, urlsplit

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import address_of, check_url
from nudge_scheduler.http.head import has_parent_segment
from nudge_scheduler.units import Address

_URL = re.compile(r"(https?://[^/?#]*)([^?#]*)(\?[^#]*)?(?:#.*)?", re.IGNORECASE)
_UNSAFE = re.compile(r"[\x00-\x20\x7f\\\ud800-\udfff]")
_LONGEST_URL = 2048
_LEAST_KEY = 24


def split(url: str) -> tuple[str, bytes]:
    """Return a URL's origin and target. Errors omit the URL, since it may contain a secret."""
    if len(url) > _LONGEST_URL or _UNSAFE.search(url) or not (parts := _URL.fullmatch(url)):
        raise InputError(f"must be an http:// or https:// URL of up to {_LONGEST_URL} characters")
    if "@" in parts[1]:
        raise InputError("may not hold a user or a password")
    target = quote((parts[2] or "/") + (parts[3] or ""), safe="/?%:@!$&'()*+,;=[]|").encode()
    if has_parent_segment(target):
        raise InputError("may not hold a '..' segment")
    return check_url(parts[1]), target


def check_prefix(text: str) -> str:
    split(text)
    if re.search(r"[?#*]", text):
        raise InputError("is the start of a URL, with no query and no *")
    return text


def key_in(secret: str) -> bytes:
    try:
        key = base64.b64decode(secret.strip().removeprefix("whsec_").rstrip("=") + "==")
    except ValueError:
        key = b""
    if len(key) < _LEAST_KEY or not re.fullmatch(r"whsec_[A-Za-z0-9+/]+=*", secret.strip()):
        raise InputError(f"must be whsec_ and then {_LEAST_KEY} or more bytes in base64")
    return key


class WebhookRules:
    """The allowed URL prefixes and the signing key for webhooks."""

    def __init__(self, prefixes: Sequence[str] = (), secret: str | None = None) -> None:
        self.prefixes = [_server_and_path(prefix) for prefix in prefixes]
        self._key = key_in(secret) if secret else b""

    def check(self, url: str) -> None:
        if not self.prefixes:
            raise InputError("none is allowed; start the scheduler with --webhook-allow URL-PREFIX")
        server, path = _server_and_path(url)
        if not any(server == at and path.startswith(under) for at, under in self.prefixes):
            raise InputError("lies under no --webhook-allow prefix")

    def signed_fields(self, message_id: str, now: float, payload: bytes) -> bytes:
        stamp = message_id.encode(), int(now)
        signature = hmac.digest(self._key, b"%b.%d." % stamp + payload, "sha256")
        lines = b"webhook-id: %b\r\nwebhook-timestamp: %d\r\nwebhook-signature: v1,%b\r\n"
        return lines % (*stamp, base64.b64encode(signature))


def _server_and_path(url: str) -> tuple[tuple[str, Address], bytes]:
    """Split a URL for comparison. The path ends in a slash, so /hooks excludes /hooks-admin."""
    origin, target = split(url)
    server = urlsplit(origin).scheme, address_of(origin)
    return server, target.partition(b"?")[0].rstrip(b"/") + b"/"
