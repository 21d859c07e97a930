"""Tells the callers of the proxy port apart, for their idempotency keys.

No list can name every header that identifies somebody, so two requests have one of three relations:

    they differ in                                   the second
    a header or a cookie named like an identity      is another caller's, and gets its own job
    only those known to change between attempts      is a retry, and gets the first one's job
    any other                                        may be either, and is refused

A name that is missing from both lists therefore neither leaks a job nor runs one twice.
"""

import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nudge_scheduler.http.head import FORWARDING, Fields
from nudge_scheduler.jobs.options import TRACE_HEADERS

_CREDENTIAL = re.compile(rb"auth|token|secret|sess|key|jwt|assertion|sid$")
# Unlike a credential, these may be the same for a whole company.
_LABEL = re.compile(
    rb"account|(?<!fetch-)user(?!-agent)|mail|tenant|organi[sz]ation|principal|identity|login"
)
# A load balancer's cookie can have any name, even one like "sticky_session".
_ROUTING = re.compile(rb"sticky|affinity|rout|balanc|srv|server|node|(?<![a-z])lb(?![a-z])")
_PER_ATTEMPT = re.compile(
    rb"(?!baggage)(?:%s)"
    % TRACE_HEADERS.encode()  # Baggage can name a user.
    + rb"|(?:.*-)?(?:request|correlation)-id|x-(?:request|queue)-start|x-cloud-trace-context"
    rb"|x-datadog-.*|newrelic|cf-ray|x-amz-cf-id|x-azure-ref|amz-sdk-.*|date|via"
    rb"|x-envoy-(?:attempt-count|expected-rq-timeout-ms)|idempotency-key|prefer"
    rb"|x-nudge-(?:size|priority|deadline|delay|webhook)"
    rb"|connection|keep-alive|te|expect|transfer-encoding|content-(?:length|type)"
    rb"|x-stainless-(?:retry-count|(?:read-)?timeout)"
    rb"|cookie awsalb(?:tg)?(?:cors)?|cookie awselb(?:cors)?|cookie (?:__cf_bm|__cflb|gclb|gcilb)"
    rb"|cookie (?:arraffinity|applicationgatewayaffinity|bigipserver).*"
    rb"|cookie (?:serverid|ingresscookie|_ga_.*)"
)
_ADDRESSES = FORWARDING - {b"x-forwarded-host"} | {b"cf-connecting-ip", b"true-client-ip"}
_PORT_OR_ADDRESS = re.compile(rb"^(?:\[.*\]|[\d.]+)(?::\d*)?$|:\d*$")


class Caller(NamedTuple):
    """What a request says about who sent it."""

    key: str  # the idempotency key, made private to everyone with the same identity
    digest: str  # of all that might tell two such callers apart


def caller_of(key: bytes, index: Mapping[bytes, bytes], address: str, tenant: bytes) -> Caller:
    """`tenant` names the header of `--tenant`. A caller with no identity is known by `address`."""
    identity: Fields = []
    others: Fields = []
    for name, value in sorted(_fields(index)):
        if name == tenant or not _PER_ATTEMPT.fullmatch(name):
            identifies = (_CREDENTIAL.search(name) or _LABEL.search(name)) and not _ROUTING.search(
                name
            )
            (identity if identifies else others).append((name, value))
    if any(_CREDENTIAL.search(name) for name, _ in identity):  # They may retry from anywhere.
        others = [field for field in others if field[0] not in _ADDRESSES]
    else:
        others.append((b"", address.encode()))
    # No header can hold a line break, so this cannot collide with a key given on the API port.
    private_key = "\n" + _digest(key, identity or address, index.get(tenant))
    return Caller(private_key, _digest(key, others))


def _fields(index: Mapping[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Yield the headers with each cookie apart, and without what depends on the way they came."""
    for name, value in index.items():
        if name == b"cookie":
            for cookie in re.split(rb";|, ", value):
                label, named, content = cookie.strip().partition(b"=")
                # No load balancer sets a cookie without a name.
                yield (b"cookie " + label.lower(), content) if named else (b"cookie token", label)
        elif name in (b"host", b"x-forwarded-host"):  # Each replica has its own address and port.
            yield name, _PORT_OR_ADDRESS.sub(b"", value)
        elif name == b"x-forwarded-for":
            yield name, value.partition(b",")[0]
        else:
            yield name, value


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
