"""An ended job's request is gone from the disk, not only from the tables."""

import asyncio
import contextlib
import random
import re
import sqlite3

import pytest

from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, State
from nudge_scheduler.jobs.sqlite_file import open_database
from nudge_scheduler.jobs.sqlite_store import SqliteStore
from tests.support.client import eventually


def on_disk(folder):
    return b"".join(file.read_bytes() for file in folder.glob("jobs.db*"))


@pytest.mark.slow
@pytest.mark.parametrize("stopped", [True, False])
async def test_no_token_stays_in_the_store(serve_process, backend, tmp_path, stopped):
    nudge = await serve_process("--backend", backend.url)
    await nudge.get("/hold")
    holder = await backend.held()
    token = {"Authorization": "Bearer s3cret-token" + "x" * 900}
    jobs = [await nudge.submit("/", headers=token, body="x" * 4000) for _ in range(200)]
    assert b"s3cret-token" in on_disk(tmp_path)
    holder.respond()
    for job in jobs:
        assert (await nudge.ended(job))["state"] == "succeeded"
    if stopped:
        nudge.process.terminate()
        nudge.process.wait()
    await eventually(lambda: b"s3cret-token" not in on_disk(tmp_path), timeout=10)


@pytest.mark.parametrize("seed", range(3))
async def test_no_token_stays_when_jobs_of_all_sizes_end_out_of_order(tmp_path, seed):
    rng, store = random.Random(seed), SqliteStore(str(tmp_path / "jobs.db"))
    jobs = [Job(f"{n}", "POST", "/", 0, 1) for n in range(600)]
    requests = [
        JobRequest(
            b"/", b"<token %b>" % job.id.encode(), Body(bytes(int(rng.lognormvariate(5, 2))))
        )
        for job in jobs
    ]
    await asyncio.gather(*map(store.add, jobs, requests))
    rng.shuffle(jobs)
    ended, waiting = jobs[:500], jobs[500:]
    await asyncio.gather(*(store.save(j.becomes(State.CANCELLED, finished_at=1)) for j in ended))
    await store.close()
    found = set(re.findall(r"<token (\d+)>", on_disk(tmp_path).decode("latin-1")))
    assert found == {job.id for job in waiting}


async def test_what_an_earlier_release_left_is_wiped(tmp_path):
    await SqliteStore(path := str(tmp_path / "jobs.db")).close()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(
            "PRAGMA secure_delete = FAST; DELETE FROM notes;"
            f"INSERT INTO requests VALUES (1, '/', '{'s3cret' * 5000}', ''); DELETE FROM requests"
        )
    assert b"s3cret" in on_disk(tmp_path)
    await SqliteStore(path).close()
    assert b"s3cret" not in on_disk(tmp_path)


def test_commits_are_synced_in_full_on_macos_too(tmp_path):
    with contextlib.closing(open_database(str(tmp_path / "jobs.db"))) as db:
        assert db.execute("PRAGMA fullfsync").fetchone() == (1,)
