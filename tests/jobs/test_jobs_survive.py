import contextlib
import resource
import sqlite3
import time
from datetime import datetime
from email.utils import formatdate

import pytest

from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs.retries import pause_before_retry
from tests.support.client import eventually


@pytest.mark.slow
async def test_every_acknowledged_job_ends_after_sigkill(serve_process, backend):
    nudge = await serve_process("--backend", backend.url)
    done = await nudge.submit("/done")
    await nudge.ended(done)
    running = await nudge.submit("/hold")
    await backend.held()
    waiting = [await nudge.submit(f"/{n}", body=str(n)) for n in range(20)]
    nudge.process.kill()
    nudge.process.wait()

    nudge = await serve_process("--backend", backend.url)
    again = await backend.held()
    assert (again.headers["x-nudge-job-id"], again.headers["x-nudge-attempt"]) == (running, "2")
    assert len((await nudge.api.get("/v1/jobs?state=queued")).json()["jobs"]) == 20
    again.respond()
    for job in (done, running, *waiting):
        assert (await nudge.ended(job))["state"] == "succeeded"
    assert [call.body for call in backend.calls[3:]] == [b"%d" % n for n in range(20)]


async def test_retries_stop_at_the_limit_and_keep_the_last_response(serve, backend):
    nudge = await serve(retry_backoff="5ms", max_attempts=3)
    backend.handler = lambda call: (
        call.reset() if len(backend.calls) == 1 else call.respond(503, b"busy")
    )
    job = await nudge.ended(await nudge.submit("/"))
    assert (job["state"], job["attempts"], job["status"]) == ("failed", 3, 503)
    assert [call.headers["x-nudge-attempt"] for call in backend.calls] == ["1", "2", "3"]
    result = await nudge.api.get(f"/v1/jobs/{job['id']}/result")
    assert (result.status_code, result.content) == (503, b"busy")
    assert (await nudge.metrics())["nudge_requests_total{retried}"] == 2


async def test_a_client_error_is_not_retried(serve, backend):
    nudge = await serve(retry_backoff="1ms")
    backend.handler = lambda call: call.respond(404)
    job = await nudge.ended(await nudge.submit("/"))
    assert (job["state"], job["attempts"]) == ("failed", 1)


async def test_a_retry_honours_retry_after_and_holds_no_slot(serve, backend):
    nudge = await serve(retry_backoff="1ms")
    job = await nudge.submit("/hold")
    (await backend.held()).respond(429, retry_after=600)
    assert (await nudge.proxy.get("/other")).status_code == 200
    waiting = await nudge.job(job)
    assert waiting["state"] == "queued"
    assert datetime.fromisoformat(waiting["retry_at"]).timestamp() > time.time() + 500
    assert (await nudge.api.delete(f"/v1/jobs/{job}")).json()["state"] == "cancelled"


def test_backoff_doubles_with_jitter_and_reads_dates():
    for attempts, ceiling in ((1, 1), (4, 8), (1000, 300)):
        pauses = {pause_before_retry(attempts, 1, b"soon", 0) for _ in range(50)}
        assert len(pauses) == 50
        assert ceiling / 2 <= min(pauses) <= max(pauses) <= ceiling
    assert 90 <= pause_before_retry(1, 1, formatdate(1090, usegmt=True).encode(), 1000) <= 91


@pytest.mark.slow
async def test_a_deadline_expires_a_job_waiting_or_running(serve, backend):
    nudge = await serve()
    running = await nudge.submit("/hold", deadline=1)
    call = await backend.held()
    waiting = await nudge.submit("/never", deadline="50ms")
    assert [(await nudge.ended(job))["state"] for job in (waiting, running)] == ["expired"] * 2
    call.respond()
    await nudge.proxy.get("/next")
    assert backend.targets == ["/hold", "/next"]
    assert (await nudge.job(running))["state"] == "expired"


@pytest.mark.parametrize(
    ("size", "state"), [(1024, "succeeded"), (1025, "failed"), (10**7, "failed")]
)
async def test_results_have_a_cap(serve, backend, size, state):
    nudge = await serve(max_result="1KiB")
    backend.handler = lambda call: call.respond(body=bytes(size))
    job = await nudge.ended(await nudge.submit("/"))
    assert (job["state"], job["attempts"]) == (state, 1)
    assert state == "succeeded" or "over 1024 bytes" in job["error"]


@pytest.mark.slow
async def test_results_expire_and_the_file_stops_growing(serve, backend, tmp_path):
    backend.handler = lambda call: call.respond(body=bytes(50_000))
    sizes = []
    for _ in range(3):
        # All ten results are stored before any expires, so each round needs the same space.
        nudge = await serve(store=str(tmp_path / "jobs.db"))
        for _ in range(10):
            job = (await nudge.ended(await nudge.submit("/")))["id"]
        await nudge.stop()
        nudge = await serve(store=str(tmp_path / "jobs.db"), result_ttl="1s")

        async def gone(nudge=nudge, job=job):
            return (await nudge.job(job))["status"] == 404

        await eventually(gone)
        await nudge.stop()
        sizes.append((tmp_path / "jobs.db").stat().st_size)
    assert sizes[2] < 1.2 * sizes[0]


@pytest.mark.slow
async def test_a_full_disk_gives_503_and_holds_results_until_there_is_room(serve_process, backend):
    nudge = await serve_process("--backend", backend.url)
    accepted = [await nudge.submit("/hold")]
    call = await backend.held()
    resource.prlimit(nudge.process.pid, resource.RLIMIT_FSIZE, (1_000_000, resource.RLIM_INFINITY))
    document = {"path": "/", "body": "x" * 100_000}
    while (response := await nudge.api.post("/v1/jobs", json=document)).status_code == 202:
        accepted.append(response.json()["id"])
    assert (response.status_code, len(accepted) > 2) == (503, True)
    call.respond(body=bytes(500_000))
    assert (await nudge.proxy.get("/")).status_code == 200
    assert (await nudge.job(accepted[0]))["state"] == "running"

    resource.prlimit(
        nudge.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY)
    )
    for job in accepted:
        assert (await nudge.ended(job))["state"] == "succeeded"
    assert len((await nudge.api.get("/v1/jobs")).json()["jobs"]) == len(accepted)
    assert len((await nudge.api.get(f"/v1/jobs/{accepted[0]}/result")).content) == 500_000


@pytest.mark.parametrize(
    ("change", "message"),
    [("PRAGMA user_version = 99", "format 99"), ("PRAGMA application_id = 1", "another program")],
)
async def test_a_newer_or_foreign_store_is_rejected_untouched(serve, tmp_path, change, message):
    path = tmp_path / "jobs.db"
    await (await serve(store=str(path))).stop()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute(change)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        await serve(store=str(path))
    assert path.read_bytes() == before


async def test_a_store_in_an_unknown_users_home_is_rejected_with_the_cause(serve):
    with pytest.raises(InputError, match=r"--store: cannot use ~no-such-user/jobs\.db: its home"):
        await serve(store="~no-such-user/jobs.db")
