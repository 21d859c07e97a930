"""Determines a request's tenant and priority.

A tenant's name may be a credential, so the rest of the scheduler sees only its digest. A weak name
can be guessed from that, so the log and the status show `telemetry/pseudonyms.py`'s form of it.
"""

import hashlib
import ipaddress
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.head import TOKEN
from nudge_scheduler.ingress.patterns import Patterns, check_pattern, plain_path
from nudge_scheduler.policy.shares import EVERYONE, NORMAL, PRIORITIES, Share
from nudge_scheduler.units import UNIX_PEER

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

PRIORITY_HEADER = b"x-nudge-priority"
_LEVELS = {name.encode(): level for level, name in enumerate(PRIORITIES)}
_MOST_HOPS = 16


def check_source(text: str) -> str:
    if not re.fullmatch(rf"ip|header:{TOKEN}", text):
        raise InputError("must be header:NAME or ip")
    return text


def check_weight(text: str) -> str:
    name, _, weight = text.rpartition("=")
    is_number = re.fullmatch(r" *[0-9]*\.?[0-9]+ *", weight)
    if not (name.strip() and is_number and 1e-3 <= float(weight) <= 1e6):
        raise InputError("must be NAME=WEIGHT, with a weight from 0.001 to 1000000")
    return f"{name.strip()}={weight.strip()}"


def check_rule(text: str) -> str:
    pattern, _, priority = text.rpartition("=")
    if priority not in PRIORITIES:
        raise InputError("must be PATTERN=high, normal or low, such as '/reports/*=low'")
    return f"{check_pattern(pattern)}={priority}"


def digest(name: bytes) -> str:
    return hashlib.blake2b(name, digest_size=8, person=b"nudge tenant").hexdigest() if name else ""


class _Hop(NamedTuple):
    """A machine that a request came from or through."""

    address: str
    tenant: str  # its name under `--tenant ip`
    trusted: bool


class Tenancy:
    """Assigns each request a `Share`: its priority, its tenant and that tenant's weight."""

    def __init__(
        self,
        source: str | None = None,
        weights: Sequence[str] = (),
        rules: Sequence[str] = (),
        trusted: Sequence[Network] = (),
        hints: bool | None = None,
    ) -> None:
        self.source, self._trusted, self._hints = source, trusted, hints
        self.header = (source or "").partition(":")[2].lower().encode()
        named = [weight.rpartition("=") for weight in weights]
        self._names = {digest(name.encode()): name for name, _, _ in named}
        self._weights = {digest(name.encode()): float(weight) for name, _, weight in named}
        self._rules = [
            (Patterns([pattern]), _LEVELS[priority.encode()])
            for pattern, _, priority in (rule.rpartition("=") for rule in rules)
        ]
        self._address = lru_cache(maxsize=1024)(self._parse)
        self.share = lru_cache(maxsize=1024)(self._share)

    def of(self, method: str, target: bytes, index: Mapping[bytes, bytes], peer: str) -> Share:
        if not (self.source or self._rules or PRIORITY_HEADER in index):
            return EVERYONE
        stated = index.get(PRIORITY_HEADER, b"").lower()
        priority = self._priority(method, target, index, stated, may_raise=bool(self._hints))
        return self.share(priority, digest(self.name(index, peer)))

    def _share(self, priority: int, tenant: str) -> Share:
        share = Share(priority, tenant, self._weights.get(tenant, 1.0))
        return EVERYONE if share == EVERYONE else share

    def shown(self, tenant: str, pseudonym: str) -> str:
        """Return a tenant's display name: part of its pseudonym, unless it is configured."""
        return self._names.get(tenant) or (f"#{pseudonym[:6]}" if tenant else "no name")

    def name(self, index: Mapping[bytes, bytes], peer: str) -> bytes:
        if self.source == "ip":
            return self.address(index, peer).encode()
        return index.get(self.header, b"")

    def address(self, index: Mapping[bytes, bytes], peer: str) -> str:
        """Return the client's address as the name of a tenant."""
        return self._client_hop(index, peer).tenant

    def client(self, index: Mapping[bytes, bytes], peer: str) -> str:
        """Return the client's exact address."""
        return self._client_hop(index, peer).address

    def _client_hop(self, index: Mapping[bytes, bytes], peer: str) -> _Hop:
        """Return the nearest hop that is not a trusted proxy. Earlier hops can be forged."""
        hop = self._address(peer)
        chain = index.get(b"x-forwarded-for", b"").rsplit(b",", _MOST_HOPS) if hop.trusted else []
        while hop.trusted and chain and (stated := chain.pop().strip()):
            hop = self._address(stated[:64].decode("latin-1"))
        return hop

    def job_priority(
        self, method: str, target: bytes, index: Mapping[bytes, bytes], stated: bytes
    ) -> int:
        """Return the level of a job from the API port, whose users the operator has let in."""
        return self._priority(method, target, index, stated, may_raise=self._hints is not False)

    def _priority(
        self,
        method: str,
        target: bytes,
        index: Mapping[bytes, bytes],
        stated: bytes,
        may_raise: bool,
    ) -> int:
        """Return the level that the client `stated`, or else that of the first matching rule."""
        given = NORMAL
        if self._rules and (path := plain_path(target, index)) is not None:
            given = next((level for each, level in self._rules if each.match(method, path)), NORMAL)
        elif self._rules:  # An ambiguous path must not escape a rule that lowers its priority.
            given = max(NORMAL, *(level for _, level in self._rules))
        asked = _LEVELS.get(stated, given)
        return asked if may_raise else max(asked, given)

    def _parse(self, text: str) -> _Hop:
        bare = re.sub(r"^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$", r"\1\2", text)
        try:
            address = ipaddress.ip_address(bare.removeprefix("::ffff:"))
        except ValueError:
            return _Hop(text, text, text == UNIX_PEER)
        # An IPv6 subscriber usually has a whole /64, which therefore counts as one tenant.
        name = address if address.version == 4 else ipaddress.ip_network((address, 64), False)
        return _Hop(str(address), str(name), any(address in each for each in self._trusted))
