"""Delivers each job's webhook at least once. Deliveries use no slot."""

import asyncio
import contextlib
import logging
import random
from collections import Counter
from dataclasses import replace
from time import time
from typing import NamedTuple

from pydantic_core import to_json

from nudge_scheduler.backends.failures import seconds_asked
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.client.exchange import Fault
from nudge_scheduler.http.client.fetch import fetch_head
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.client.origin import Origin
from nudge_scheduler.jobs import document
from nudge_scheduler.jobs.model import Job, Webhook
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.jobs.webhook_rules import WebhookRules, split
from nudge_scheduler.loop import Tasks, Throttle, until

log = logging.getLogger(__name__)

_HOUR = 3600
# These are the seconds between successive attempts at a delivery.
PAUSES = (5, 30, 120, 600, _HOUR / 2, _HOUR, 2 * _HOUR, 5 * _HOUR, 10 * _HOUR, 10 * _HOUR)
_LONGEST_RETRY_AFTER = 24 * _HOUR
_POLL = 1.0
_CLAIMED_AT_MOST, _AT_ONE_RECEIVER = 500, 16
# A claim must outlast the wait for a busy receiver, the connection and the response together.
_RECEIVER_WAIT, _CONNECT_TIMEOUT, _RESPONSE_TIMEOUT, _CLAIM = 3.0, 5.0, 10.0, 20.0
_FIELDS = b"Content-Type: application/json\r\nUser-Agent: nudge-webhook\r\nContent-Length: %d\r\n"


class _Report(NamedTuple):
    """How one attempt at delivery went."""

    status: int | None
    error: str | None
    retry_after: float = 0.0


class WebhookSender:
    """Claims due webhooks from the store, sends them, and stores the result of each attempt.

    A claim expires, so a webhook is sent again if its process dies during the delivery.
    """

    def __init__(self, store: JobStore, rules: WebhookRules, outcomes: Counter[str]) -> None:
        self._store, self._rules, self._outcomes = store, rules, outcomes
        self._receivers: dict[str, tuple[Origin, asyncio.Semaphore]] = {}
        self._poller, self._deliveries = Tasks(), Tasks()
        self._claimed: dict[str, Job] = {}
        self._wakeup = asyncio.Event()
        self._warning = Throttle()
        self.wake = self._wakeup.set

    def start(self) -> None:
        if self._rules.prefixes:
            self._poller.spawn(self._claim_due())

    async def close(self) -> None:
        await self._poller.cancel()
        await until(lambda: not self._deliveries, _POLL)
        await self._deliveries.cancel()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_POLL):
                await asyncio.gather(*map(self._release_claim, self._claimed.values()))
        for origin, _ in self._receivers.values():
            origin.close()

    async def _claim_due(self) -> None:
        while True:
            self._wakeup.clear()
            if room := _CLAIMED_AT_MOST - len(self._deliveries):
                with contextlib.suppress(StoreUnavailable):
                    for job in await self._store.claim_webhooks(time(), time() + _CLAIM, room):
                        self._claimed[job.id] = job
                        delivery = self._deliveries.spawn(self._deliver(job))
                        delivery.add_done_callback(lambda _: self.wake())
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wakeup.wait(), _POLL)

    async def _deliver(self, job: Job) -> None:
        if not job.webhook:  # Its record is damaged.
            log.warning("the webhook of a job cannot be sent. %s", job.error)
            self._outcomes["failed"] += 1
            self._claimed.pop(job.id, None)
            with contextlib.suppress(StoreUnavailable):
                await self._store.save_webhook(job)
            return
        try:
            report = await self._send(job, job.webhook.url)
        except TimeoutError:
            # Its receiver is busy. It is claimed afresh, after any other webhooks that are due.
            self._claimed.pop(job.id, None)
            await self._release_claim(job)
            return
        self._claimed.pop(job.id, None)
        webhook, error = _after_attempt(job.webhook, report), report.error
        self._outcomes["retried" if webhook.retry_at else webhook.state] += 1
        if error and self._warning.due():
            log.warning("a webhook to %s was not delivered. %s", split(webhook.url)[0], error)
        with contextlib.suppress(StoreUnavailable):
            await self._store.save_webhook(replace(job, webhook=webhook))

    async def _release_claim(self, job: Job) -> None:
        """Make the webhook due now, without counting an attempt."""
        due_now = job.webhook and replace(job.webhook, retry_at=time())
        with contextlib.suppress(StoreUnavailable):
            await self._store.save_webhook(replace(job, webhook=due_now))

    async def _send(self, job: Job, url: str) -> _Report:
        try:
            self._rules.check(url)  # The settings may have changed since the job was stored.
        except InputError as error:
            return _Report(None, f"The URL {error}.")
        server, target = split(url)
        if server not in self._receivers:
            concurrency = asyncio.Semaphore(_AT_ONE_RECEIVER)
            self._receivers[server] = Origin(server, timeout=_CONNECT_TIMEOUT), concurrency
        origin, concurrency = self._receivers[server]
        async with asyncio.timeout(_RECEIVER_WAIT):
            await concurrency.acquire()
        try:
            payload = _payload(job)
            # Receivers ignore an id that they have seen, so each end of a job needs its own.
            again = f"_{round(job.retried_at * 1000)}" if job.retried_at else ""
            signature = self._rules.signed_fields(f"msg_{job.id}{again}", time(), payload)
            fields = _FIELDS % len(payload) + signature
            request = Outgoing(b"POST", target, None, fields, Body(payload))
            response = await fetch_head(origin, request, _RESPONSE_TIMEOUT)
        finally:
            concurrency.release()
        if isinstance(response, Fault):
            return _Report(None, f"The receiver {response.detail}.")
        status, retry_after = response.status, response.index.get(b"retry-after", b"")
        failure = None if 200 <= status < 300 else f"The receiver answered {status}."
        return _Report(status, failure, seconds_asked(retry_after, time()))


def _payload(job: Job) -> bytes:
    """Return the webhook's body, which is the same at every attempt."""
    shown = document.Job.model_validate(job)
    shown.webhook = shown.withheld_headers = None
    return to_json({"type": f"job.{job.state}", "timestamp": shown.finished_at, "data": shown})


def _after_attempt(webhook: Webhook, report: _Report) -> Webhook:
    status, error, retry_after = report
    tried = replace(webhook, attempts=webhook.attempts + 1, error=error, retry_at=None)
    if not error:
        return replace(tried, state="delivered")
    if status == 410 or webhook.attempts >= len(PAUSES):
        return replace(tried, state="failed")
    pause = max(PAUSES[webhook.attempts], min(retry_after, _LONGEST_RETRY_AFTER))
    return replace(tried, retry_at=time() + pause * random.uniform(1, 1.2))
