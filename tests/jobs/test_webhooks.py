import asyncio
import time
from datetime import datetime
from email.utils import formatdate

import pytest
from pydantic import ValidationError

from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs import webhook_sender
from nudge_scheduler.jobs.webhook_rules import WebhookRules
from nudge_scheduler.settings.declarations import Settings
from tests.support.client import eventually
from tests.support.tls import Authority
from tests.support.webhooks import SECRET, verified


@pytest.fixture
async def receiver(backends):
    return await backends()


@pytest.fixture
async def nudge(serve, store, receiver):
    return await serve(
        store=store, webhook_allow=receiver.url, webhook_secret=SECRET, respond_async=True
    )


async def settled(nudge, job):
    async def webhook():
        shown = (await nudge.job(job))["webhook"]
        return shown["state"] != "pending" and shown

    return await eventually(webhook)


async def test_every_ending_sends_a_signed_webhook(nudge, backend, receiver):
    url = f"{receiver.url}/é?key=s3cret"
    backend.handler = lambda call: call.respond(int(call.target[1:]), set_cookie="s3cret")
    headers = {"Prefer": "respond-async", "X-Nudge-Webhook": url.encode()}
    jobs = {
        "job.succeeded": (await nudge.proxy.post("/200", headers=headers)).json()["id"],
        "job.failed": await nudge.submit("/404", webhook=url),
        "job.cancelled": await nudge.submit("/200", webhook=url, delay="1h"),
        "job.expired": await nudge.submit("/200", webhook=url, deadline=0),
    }
    await nudge.api.delete(f"/v1/jobs/{jobs['job.cancelled']}")
    for job in jobs.values():
        shown = await settled(nudge, job)
        assert (shown["state"], shown["attempts"], "s3cret" in shown["url"]) == (
            "delivered",
            1,
            False,
        )
    assert {m["type"]: m["data"]["id"] for m in map(verified, receiver.calls)} == jobs
    assert receiver.targets == ["/%C3%A9?key=s3cret"] * 4
    assert not any(b"s3cret" in call.body for call in receiver.calls)
    assert (await nudge.metrics())["nudge_webhooks_total{delivered}"] == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statuses", "state"),
    [([500, 204], "delivered"), ([410], "failed"), ([302, 307, 500], "failed")],
)
async def test_retries_and_no_redirect(nudge, receiver, monkeypatch, statuses, state):
    monkeypatch.setattr(webhook_sender, "PAUSES", (0.01, 0.01))
    answers = iter(statuses)
    receiver.handler = lambda call: call.respond(next(answers), b"", location="/elsewhere")
    shown = await settled(nudge, await nudge.submit("/", webhook=f"{receiver.url}/hook"))
    assert (shown["state"], shown["attempts"]) == (state, len(statuses))
    assert state == "delivered" or str(statuses[-1]) in shown["error"]
    assert receiver.targets == ["/hook"] * len(statuses)
    assert len({(call.headers["webhook-id"], call.body) for call in receiver.calls}) == 1


@pytest.mark.slow
async def test_a_receiver_that_hangs_holds_up_neither_the_queue_nor_another(
    serve, store, backends, monkeypatch
):
    monkeypatch.setattr(webhook_sender, "_RESPONSE_TIMEOUT", 3600)
    monkeypatch.setattr(webhook_sender, "_CLAIM", 3600)
    dead, well = await backends(), await backends()
    nudge = await serve(store=store, webhook_allow=[dead.url, well.url], webhook_secret=SECRET)
    jobs = [await nudge.submit("/", webhook=f"{dead.url}/hold") for _ in range(40)]
    assert (await settled(nudge, await nudge.submit("/", webhook=well.url)))["state"] == "delivered"
    shown = await nudge.job(jobs[0])
    assert (shown["state"], shown["webhook"]["attempts"]) == ("succeeded", 0)
    await eventually(lambda: len(dead.calls) >= 16)
    assert len(dead.calls) == 16


@pytest.mark.slow
async def test_a_backlog_does_not_wait_for_its_claims_to_expire(nudge, receiver, monkeypatch):
    monkeypatch.setattr(webhook_sender, "_RECEIVER_WAIT", 0.05)
    monkeypatch.setattr(webhook_sender, "_RESPONSE_TIMEOUT", 3600)
    monkeypatch.setattr(webhook_sender, "_CLAIM", 3600)
    receiver.handler = lambda call: None
    jobs = [await nudge.submit("/", webhook=receiver.url) for _ in range(40)]
    await nudge.ended(jobs[-1])
    await asyncio.sleep(0.3)  # The webhooks beyond the first 16 give up their wait for a turn.
    receiver.handler = lambda call: call.respond()
    for call in receiver.calls:
        call.respond()
    assert [(await settled(nudge, job))["attempts"] for job in jobs] == [1] * 40
    assert len(receiver.calls) == 40


@pytest.mark.slow
async def test_an_orderly_stop_releases_its_claims(serve, store, receiver, monkeypatch, tmp_path):
    monkeypatch.setattr(webhook_sender, "_CLAIM", 3600)
    store = store if "redis" in store else str(tmp_path / "jobs.db")
    values = {"store": store, "webhook_allow": receiver.url, "webhook_secret": SECRET}
    nudge = await serve(**values)
    job = await nudge.submit("/", webhook=f"{receiver.url}/hold")
    await receiver.held()
    await nudge.stop()
    nudge = await serve(**values)
    (await receiver.held()).respond()
    assert (await settled(nudge, job))["state"] == "delivered"


@pytest.mark.parametrize(
    "rest",
    [b"\r\nok", b"Content-Length: 9\r\n\r\nok", b"Transfer-Encoding: chunked\r\n\r\nnonsense"],
    ids=["no length", "cut short", "malformed"],
)
async def test_a_2xx_is_a_delivery_whatever_its_body(serve, backends, tmp_path, monkeypatch, rest):
    monkeypatch.setattr(webhook_sender, "PAUSES", ())
    authority = Authority(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", authority.file)
    receiver = await backends(tls=authority.server)
    receiver.handler = lambda call: (call.send(b"HTTP/1.1 200 OK\r\n" + rest), call.reset())
    nudge = await serve(webhook_allow=receiver.url, webhook_secret=SECRET)
    shown = await settled(nudge, await nudge.submit("/", webhook=receiver.url))
    assert (shown["state"], shown["error"], len(receiver.calls)) == ("delivered", None, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "pause"),
    [("900", 900), ("date", 900), ("9" * 400, 86400)],
    ids=["seconds", "date", "huge"],
)
async def test_a_retry_honours_retry_after(nudge, receiver, asked, pause):
    began = time.time()
    asked = formatdate(began + 901, usegmt=True) if asked == "date" else asked
    receiver.handler = lambda call: call.respond(429, retry_after=asked)
    job = await nudge.submit("/", webhook=receiver.url)

    async def retry_at():
        return (await nudge.job(job))["webhook"]["retry_at"]

    due = datetime.fromisoformat(await eventually(retry_at)).timestamp()
    assert began + pause <= due <= time.time() + 1.21 * pause


async def test_another_replica_tells_of_a_job_that_it_cancelled(serve, redis, receiver):
    values = {"store": redis.url, "webhook_allow": receiver.url, "webhook_secret": SECRET}
    a, b = await serve(**values), await serve(**values)
    job = await a.submit("/", webhook=receiver.url, delay="1h")
    await b.api.delete(f"/v1/jobs/{job}")
    await settled(a, job)
    assert [verified(call)["type"] for call in receiver.calls] == ["job.cancelled"]


RULES = WebhookRules(["https://app.test/hooks", "http://[::1]:81/"], SECRET)


@pytest.mark.parametrize(
    "url",
    ["https://app.test/hooks", "HTTPS://App.Test:443/hooks/1?a=/..#b", "http://[::1]:81?x"],
)
def test_a_url_under_a_prefix_passes(url):
    assert RULES.check(url) is None


@pytest.mark.parametrize(
    "url",
    [
        "",
        "http://app.test/hooks",
        "https://app.test:444/hooks",
        "https://app.test:x/hooks",
        "https://app.test.other.test/hooks",
        "https://app.test@other.test/hooks",
        "https://me@app.test/hooks",
        "https://other.test\\@app.test/hooks",
        "https://other.test#@app.test/hooks",
        "https://app.test/hooks-admin",
        "https://app.test/?/hooks",
        "https://app.test/hooks/../admin",
        "https://app.test/hooks/%2e%2e/admin",
        "https://app.test/hooks/\r\nA: b",
        "https://app.test/hooks/\ud800",
        "http://[::1/",
        "unix:/hooks",
    ],
)
def test_any_other_url_is_rejected(url):
    with pytest.raises(InputError):
        RULES.check(url)


@pytest.mark.parametrize("secret", [None, "hunter2", "whsec_c2hvcnQ=", SECRET + "!"])
def test_a_secret_is_needed_and_must_be_sound(secret):
    with pytest.raises(ValidationError, match="whsec_"):
        Settings(webhook_allow="https://app.test", webhook_secret=secret)
