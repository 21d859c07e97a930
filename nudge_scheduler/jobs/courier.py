"""Delivers webhooks, at least once. It works from the store alone, and so holds no slot."""

import asyncio
import contextlib
import logging
import random
from collections import Counter
from dataclasses import replace
from time import time

from pydantic_core import to_json

from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs import document
from nudge_scheduler.jobs.model import Job, Webhook
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.jobs.webhook_rules import WebhookRules, split
from nudge_scheduler.loop import Tasks, Throttle, until
from nudge_scheduler.wire.body import Body
from nudge_scheduler.wire.client.fetch import fetch
from nudge_scheduler.wire.client.messages import Outgoing
from nudge_scheduler.wire.client.origin import Origin

log = logging.getLogger(__name__)

_MINUTE, _HOUR = 60, 3600
PAUSES = (
    5,
    30,
    2 * _MINUTE,
    10 * _MINUTE,
    _HOUR / 2,
    _HOUR,
    2 * _HOUR,
    5 * _HOUR,
    10 * _HOUR,
    10 * _HOUR,
)
_POLL = 1.0
_CLAIMED_AT_MOST, _AT_ONE_RECEIVER = 500, 16
# A claim outlasts the wait for a turn, connecting, and the answer.
_TURN_WITHIN, _CONNECT_WITHIN, _ANSWER_WITHIN, _CLAIM = 3.0, 5.0, 10.0, 20.0
_FIELDS = b"Content-Type: application/json\r\nUser-Agent: nudge-webhook\r\nContent-Length: %d\r\n"


class Courier:
    def __init__(self, store: JobStore, rules: WebhookRules, outcomes: Counter[str]) -> None:
        self._store, self._rules, self._outcomes = store, rules, outcomes
        self._receivers: dict[str, tuple[Origin, asyncio.Semaphore]] = {}
        self._rounds, self._deliveries = Tasks(), Tasks()
        self._news = asyncio.Event()
        self._warning = Throttle()
        self.wake = self._news.set

    def start(self) -> None:
        if self._rules.prefixes:
            self._rounds.spawn(self._collect())

    async def close(self) -> None:
        await self._rounds.cancel()
        await until(lambda: not self._deliveries, _POLL)
        await self._deliveries.cancel()
        for origin, _ in self._receivers.values():
            origin.close()

    async def _collect(self) -> None:
        while True:
            self._news.clear()
            if room := _CLAIMED_AT_MOST - len(self._deliveries):
                with contextlib.suppress(StoreUnavailable):
                    for job in await self._store.claim_webhooks(time(), time() + _CLAIM, room):
                        self._deliveries.spawn(self._deliver(job))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), _POLL)

    async def _deliver(self, job: Job) -> None:
        assert job.webhook
        try:
            status, error = await self._send(job, job.webhook.url)
        except TimeoutError:  # its receiver is slow; it comes again when the claim runs out
            return
        webhook = _after_attempt(job.webhook, status, error)
        self._outcomes["retried" if webhook.retry_at else webhook.state] += 1
        if error and self._warning.due():
            log.warning("a webhook to %s was not delivered. %s", split(webhook.url)[0], error)
        with contextlib.suppress(StoreUnavailable):
            await self._store.save_webhook(replace(job, webhook=webhook))
        if len(self._deliveries) == _CLAIMED_AT_MOST // 2:  # more may have been due than had room
            self.wake()

    async def _send(self, job: Job, url: str) -> tuple[int | None, str | None]:
        try:
            self._rules.check(url)  # settings may have changed since it was stored
        except InputError as error:
            return None, f"The URL {error}."
        server, target = split(url)
        if server not in self._receivers:
            turns = asyncio.Semaphore(_AT_ONE_RECEIVER)
            self._receivers[server] = Origin(server, timeout=_CONNECT_WITHIN), turns
        origin, turns = self._receivers[server]
        async with asyncio.timeout(_TURN_WITHIN):
            await turns.acquire()
        try:
            payload = _payload(job)
            fields = _FIELDS % len(payload) + self._rules.signed_fields(
                f"msg_{job.id}", time(), payload
            )
            request = Outgoing(b"POST", target, None, fields, Body(payload))
            status, _, fault = await fetch(origin, request, _ANSWER_WITHIN)
        finally:
            turns.release()
        if fault:
            return None, f"The receiver {fault.detail}."
        return (
            status,
            None if status and 200 <= status < 300 else f"The receiver answered {status}.",
        )


def _payload(job: Job) -> bytes:
    """The same at every attempt."""
    shown = document.Job.model_validate(job)
    shown.webhook = shown.withheld_headers = None
    return to_json({"type": f"job.{job.state}", "timestamp": shown.finished_at, "data": shown})


def _after_attempt(webhook: Webhook, status: int | None, error: str | None) -> Webhook:
    tried = replace(webhook, attempts=webhook.attempts + 1, error=error, retry_at=None)
    if not error:
        return replace(tried, state="delivered")
    if status == 410 or webhook.attempts >= len(PAUSES):
        return replace(tried, state="failed")
    return replace(tried, retry_at=time() + PAUSES[webhook.attempts] * random.uniform(1, 1.2))
