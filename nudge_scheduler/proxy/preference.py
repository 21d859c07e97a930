"""Turns a request that has `Prefer: respond-async` (RFC 7240) into a job."""

import asyncio
import hashlib
import re
from collections.abc import Iterator
from time import time
from typing import NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.request import Request
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.jobs.model import Job, JobRequest, Webhook, new_id
from nudge_scheduler.jobs.options import check_key
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.learning.sizes.extraction import multipart_boundary
from nudge_scheduler.learning.sizes.features import measure
from nudge_scheduler.learning.sizes.hints import parse_hint
from nudge_scheduler.learning.sizes.routes import without_parameters
from nudge_scheduler.policy.shares import PRIORITIES
from nudge_scheduler.proxy.callers import caller_of
from nudge_scheduler.proxy.forwarding import Forwarder

_PREFERENCE = re.compile(rb'(?:"(?:[^"\\]|\\.)*"|[^,"])+')
_NAME_AND_VALUE = re.compile(rb'\s*([^\s=;]*)\s*(?:=\s*"?([^\s;"]*))?')
_NOT_STORED = re.compile(
    rb"^(?:prefer|content-length|x-nudge-(?:delay|webhook)): .*\n", re.I | re.M
)


class Preference(NamedTuple):
    """A Prefer header that asks for a job, and how many seconds to `wait` for the result."""

    wait: float
    others: list[bytes]  # The other preferences are forwarded to the backend.


def preference_of(request: Request) -> Preference | None:
    """Parse the Prefer header. Return None unless the request asks to become a job."""
    asked, wait, others = False, None, []
    for each in _PREFERENCE.findall(request.index.get(b"prefer", b"")):
        stated = _NAME_AND_VALUE.match(each.lower())
        assert stated
        if stated[1] == b"respond-async":
            asked = True
        elif stated[1] != b"wait":
            others += [each.strip()] * bool(stated[1])
        elif wait is None:
            wait = _duration(stated[2] or b"") or 0.0
    return Preference(wait or 0.0, others) if asked and not request.websocket else None


class JobMaker:
    """Builds a job, and the request to store with it, from a request on the proxy port."""

    def __init__(self, jobs: JobService, inspector: Inspector, forwarder: Forwarder) -> None:
        self._jobs, self._inspector, self._forwarder = jobs, inspector, forwarder

    async def make(self, request: Request, preference: Preference) -> tuple[Job, JobRequest]:
        index, body, method = request.index, request.body, request.method.decode()
        if request.trailers:
            raise Problem(422, "A job cannot keep a request's trailers; send them as headers.")
        check_key(key := index.get(b"idempotency-key"))
        delay = _duration_header(request, "X-Nudge-Delay")
        deadline = _duration_header(request, "X-Nudge-Deadline")
        if key and body.size > IN_MEMORY:
            fingerprint: str | None = await asyncio.to_thread(_fingerprint, request)
        else:
            fingerprint = _fingerprint(request) if key else None
        (path, _, query), now = request.target.partition(b"?"), time()
        tenancy = self._inspector.tenancy
        share = tenancy.of(method, request.target, index, request.client)
        address = tenancy.address(index, request.client)
        caller = caller_of(key, index, address, tenancy.header) if key else None
        webhook = index.get(b"x-nudge-webhook")
        job = Job(
            id=new_id(),
            method=method,
            path=without_parameters(path.decode("latin-1")),
            created_at=now,
            max_attempts=self._jobs.limits.max_attempts,
            deadline=now + deadline if deadline else None,
            run_at=now + delay if delay else None,
            hint=self._inspector.hint(index),
            features=measure(self._jobs.estimator.sources, query, index, body.size, body.read),
            idempotency_key=caller.key if caller else None,
            caller=caller.digest if caller else None,
            fingerprint=fingerprint,
            priority=PRIORITIES[share.priority],
            tenant=share.tenant,
            webhook=None if webhook is None else Webhook(webhook.decode(errors="replace")),
        )
        outgoing = self._forwarder.outgoing(request)
        fields = b"Host: %b\r\n" % outgoing.host if outgoing.host else b""
        fields += _NOT_STORED.sub(b"", outgoing.fields)
        if preference.others:
            fields += b"Prefer: %b\r\n" % b", ".join(preference.others)
        return job, JobRequest(request.target, fields, body)


def _duration(stated: bytes) -> float | None:
    try:
        return parse_hint(stated.decode(errors="replace"))
    except InputError:
        return None


def _duration_header(request: Request, name: str) -> float | None:
    stated = request.index.get(name.lower().encode())
    if stated is not None and (seconds := _duration(stated)) is None:
        raise Problem(422, f"header.{name}: must be a duration of up to a year, such as 90s or 2h")
    return None if stated is None else seconds


def _fingerprint(request: Request) -> str:
    """Hash the request, without its multipart boundary, which changes with each retry."""
    index = request.index
    stated = [index.get(name) for name in (b"x-nudge-delay", b"x-nudge-webhook")]
    digest = hashlib.sha256(repr((request.method, request.target, *stated)).encode())
    boundary = multipart_boundary(index.get(b"content-type", b""))
    for piece in _without(boundary, request.body) if boundary else request.body.pieces():
        digest.update(piece)
    return digest.hexdigest()


def _without(boundary: bytes, body: Body) -> Iterator[bytes]:
    rest = b""
    for piece in body.pieces():
        *parts, rest = (rest + piece).split(boundary)
        yield b"".join(part + b"\0" for part in parts) + rest[: -len(boundary)]
        rest = rest[-len(boundary) :]  # A boundary may span two pieces.
    yield rest
