"""Finding failed jobs, running them again and deleting them, over HTTP."""

import asyncio
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import httpx
import pytest

from nudge_scheduler.children import free_port
from nudge_scheduler.jobs.retries import pause_before_retry
from nudge_scheduler.settings.declarations import Settings
from tests.support.client import eventually
from tests.support.webhooks import SECRET, verified


async def failed_job(nudge, path="/404", **fields):
    job = await nudge.submit(path, **fields)
    assert (await nudge.ended(job))["state"] == "failed"
    return job


@pytest.fixture
async def nudge(serve, store, backend):
    backend.handler = lambda call: call.respond(404)
    return await serve(store=store, retry_backoff="10ms")


async def test_a_retried_job_shows_every_attempt_and_gets_as_many_again(nudge, backend):
    statuses = iter([503, 521, 500, 200])
    backend.handler = lambda call: call.respond(next(statuses))
    job = await failed_job(nudge, "/a?b=c", max_attempts=2, body="mine")
    assert (await nudge.job(job))["retryable"]
    response = await nudge.api.post(f"/v1/jobs/{job}/retry")
    assert (response.status_code, response.json()["state"]) == (202, "queued")
    shown = await nudge.ended(job)
    assert (shown["state"], shown["attempts"], shown["retryable"]) == ("succeeded", 4, False)
    assert [each["status"] for each in shown["history"]] == [503, 521, 500, 200]
    assert [bool(each["error"]) for each in shown["history"]] == [True, True, True, False]
    assert all(each["started_at"] <= each["finished_at"] for each in shown["history"])
    assert {(call.target, call.body) for call in backend.calls} == {("/a?b=c", b"mine")}
    assert (await nudge.api.get(f"/v1/jobs/{job}/result")).status_code == 200
    again = await nudge.api.post(f"/v1/jobs/{job}/retry")
    assert again.status_code == 409 and "is succeeded" in again.text


async def test_an_expired_job_runs_again_with_no_deadline(nudge, backend):
    backend.handler = lambda call: call.respond()
    job = await nudge.submit("/", deadline=0)
    assert (await nudge.ended(job))["state"] == "expired"
    assert (await nudge.api.post("/v1/jobs/retry")).json() == {"count": 0}
    assert (await nudge.api.post("/v1/jobs/retry?state=expired")).json() == {"count": 1}
    assert (await nudge.ended(job))["state"] == "succeeded"


async def test_the_filters_select_the_same_jobs_for_every_action(nudge, backend):
    jobs = [
        await failed_job(nudge, path, tenant=tenant)
        for path, tenant in (
            ("/é/1", "a"),
            ("/é/2", "b"),
            ("/x", "a"),
            ("/é/3", "a"),
            ("/é/4", "a"),
        )
    ]
    times = [(await nudge.job(job))["created_at"] for job in jobs]
    filters = {"path": "/é/", "tenant": "a", "since": times[0], "until": times[4]}
    page = (await nudge.api.get("/v1/jobs", params=filters)).json()
    assert [job["id"] for job in page["jobs"]] == [jobs[3], jobs[0]]
    backend.handler = lambda call: call.respond()
    for count in (2, 0):
        assert (await nudge.api.post("/v1/jobs/retry", params=filters)).json() == {"count": count}
    states = [(await nudge.ended(job))["state"] for job in jobs]
    assert states == ["succeeded", "failed", "failed", "succeeded", "failed"]
    for count in (2, 0):
        assert (await nudge.api.delete("/v1/jobs?state=failed&tenant=a")).json() == {"count": count}
    left = {"failed": 1, "succeeded": 2}  # An earlier count may have had either figure alone.
    await nudge.status_becomes(lambda status: status["jobs"]["by_state"].items() >= left.items())
    assert (await nudge.metrics())["nudge_jobs{succeeded}"] == 2


@pytest.mark.parametrize(
    ("method", "target", "body", "cause"),
    [
        ("DELETE", "/v1/jobs", None, "state"),
        ("DELETE", "/v1/jobs?state=queued", None, "state"),
        ("DELETE", "/v1/jobs?state=failed&route=/a", None, "route"),
        ("DELETE", "/v1/jobs?state=failed&path=", None, "path"),
        ("DELETE", "/v1/jobs?state=failed", {"path": "/a"}, "in the query"),
        ("DELETE", "/v1/jobs?state=failed&tenant=", None, "tenant"),
        ("DELETE", "/v1/jobs?state=failed&since=20260501", None, "since"),
        ("POST", "/v1/jobs/retry", {"path": "/a"}, "in the query"),
        ("POST", "/v1/jobs/retry?since=2026-01-01T10:00:00", None, "since"),
        ("POST", "/v1/jobs", {"path": "/", "timeout": 0}, "timeout"),
    ],
)
async def test_a_filter_that_cannot_be_used_changes_nothing(
    serve, backend, method, target, body, cause
):
    backend.handler = lambda call: call.respond(404)
    job = await failed_job(nudge := await serve())
    response = await nudge.api.request(method, target, json=body)
    assert response.status_code == 422 and cause in response.json()["detail"]
    shown = await nudge.job(job)
    assert (shown["state"], shown["retried_at"]) == ("failed", None)


@pytest.mark.parametrize(
    ("timeout", "default", "state"), [(0.1, 60, "failed"), (60, 0.1, "succeeded")]
)
async def test_a_jobs_timeout_replaces_the_default(serve, backend, timeout, default, state):
    backend.handler = lambda call: asyncio.get_running_loop().call_later(0.5, call.respond)
    nudge = await serve(request_timeout=default, close_abandoned=True)
    shown = await nudge.ended(await nudge.submit("/", timeout=timeout, max_attempts=1))
    assert (shown["state"], shown["timeout"]) == (state, timeout)


async def test_a_short_timeout_is_not_held_against_the_backend(serve, backend):
    nudge = await serve(close_abandoned=True)
    for _ in range(6):
        await failed_job(nudge, "/hold", timeout=0.02, max_attempts=1)
    assert (await nudge.metrics())[f"nudge_backend_failures_total{{{backend.url},timed_out}}"] == 0


def test_the_default_retries_last_for_four_minutes(monkeypatch):
    monkeypatch.setattr("random.uniform", lambda low, high: low)
    settings = Settings()
    pauses = (
        pause_before_retry(n, settings.retry_backoff, b"", 0)
        for n in range(1, settings.max_attempts)
    )
    assert sum(pauses) > 240


async def test_the_oldest_waiting_job_is_not_a_delayed_one(serve):
    nudge = await serve()
    await nudge.api.post("/v1/pause")
    await nudge.submit("/", delay="1h")
    status = await nudge.status_becomes(lambda status: status["jobs"]["by_state"].get("queued"))
    assert status["jobs"]["oldest_wait"] == 0
    await nudge.submit("/")
    await nudge.status_becomes(lambda status: status["jobs"]["oldest_wait"])
    assert (await nudge.metrics())["nudge_oldest_job_wait_seconds"] > 0


async def test_one_callers_delayed_jobs_leave_room_for_others(serve):
    nudge = await serve(max_queue=4)

    async def accepted(tenant):
        job = {"path": "/", "delay": "1h", "tenant": tenant}
        return [(await nudge.api.post("/v1/jobs", json=job)).status_code for _ in range(6)].count(
            202
        )

    assert [await accepted(tenant) for tenant in "abcde"] == [4, 2, 1, 1, 0]


@pytest.mark.slow
async def test_a_thousand_failures_survive_a_kill_and_run_again(
    serve_process, durable_store, backend, backends
):
    receiver = await backends()
    flags = [f"--backend={backend.url}", f"--store={durable_store}", "--slots=8"]
    flags += [f"--webhook-allow={receiver.url}", f"--webhook-secret={SECRET}"]
    backend.handler = lambda call: call.respond(500)
    nudge, jobs = await serve_process(*flags), {}

    async def submit(bodies):
        for body in bodies:
            jobs[await nudge.submit("/", body=body, webhook=receiver.url, max_attempts=1)] = body

    async def webhooks_are_settled():
        listed = (await nudge.api.get("/v1/jobs?limit=1000")).json()["jobs"]
        return all(job["webhook"]["state"] == "delivered" for job in listed)

    await asyncio.gather(*(submit(map(str, range(n, 1000, 10))) for n in range(10)))
    await eventually(lambda: len(receiver.calls) >= 1000)
    await eventually(webhooks_are_settled)
    nudge.process.kill()
    nudge.process.wait()
    backend.calls.clear()
    backend.handler = lambda call: call.respond()

    nudge = await serve_process(*flags)
    assert (await nudge.api.post("/v1/jobs/retry")).json() == {"count": 1000}
    await eventually(lambda: len(receiver.calls) >= 2000)
    await eventually(webhooks_are_settled)
    sent = [(call.headers["x-nudge-job-id"], call.body.decode()) for call in backend.calls]
    assert sorted(sent) == sorted(jobs.items())
    events = Counter((each["type"], each["data"]["id"]) for each in map(verified, receiver.calls))
    assert events == Counter((f"job.{end}", job) for job in jobs for end in ("failed", "succeeded"))
    assert len({call.headers["webhook-id"] for call in receiver.calls}) == 2000


@pytest.mark.slow
async def test_the_worked_example(children, tmp_path, monkeypatch):
    text = (Path(__file__).parents[2] / "docs/job-example.md").read_text()
    proxy, api = free_port(), free_port()
    text = text.replace(":8080", f":{proxy}").replace(":8081", f":{api}")
    app, start, order, replay = re.findall(r"```\w+\n(.*?)```", text, re.S)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("NUDGE_LISTEN", f"127.0.0.1:{proxy}")
    monkeypatch.setenv("NUDGE_API_LISTEN", f"127.0.0.1:{api}")
    Path("shop.py").write_text(app)
    children("sh", "-c", start.replace("nudge serve", "exec nudge serve")).scheduler_urls()
    events = Path("events.txt")
    for commands, end in ((order, "failed"), (replay, "succeeded")):
        subprocess.run(["sh", "-c", commands], capture_output=True, check=False)
        await eventually(lambda end=end: events.exists() and events.read_text().count(end) == 2)
    assert Path("invoices/2.txt").read_text() == "Invoice for order 2\n"
    stranger = httpx.post(f"http://127.0.0.1:{proxy}/tasks/invoice/3", trust_env=False, timeout=60)
    assert stranger.status_code == 403
