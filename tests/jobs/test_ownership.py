"""A job reaches only the service that accepted it."""

import gzip
import json
import shutil
import sqlite3
from pathlib import Path

import pytest

from nudge_scheduler.errors import InputError
from nudge_scheduler.runtime.default_store import Owner
from nudge_scheduler.settings.declarations import Settings

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (folder := tmp_path / "nudge").mkdir()
    return folder


async def leave_a_job(nudge):
    await nudge.api.post("/v1/pause")
    job = await nudge.submit("/private", headers={"Authorization": "Bearer first"})
    await nudge.stop()
    return job


async def listed(nudge):
    return [job["id"] for job in (await nudge.api.get("/v1/jobs")).json()["jobs"]]


async def test_services_that_run_in_turn_each_find_their_own_jobs(serve, backends, caplog):
    a, b, c = [(await backends()).url for _ in range(3)]
    first = await leave_a_job(await serve(store=None, backend=a))
    second = await leave_a_job(await serve(store=None, backend=b))
    assert f"belongs to {a}" in caplog.text
    grown, respelled = [c, f"{a}#slots=2"], b.replace("127.0.0.1", "localhost")
    for backend, job in ((respelled, second), (grown, first), (c, first)):
        nudge = await serve(store=None, backend=backend)
        assert await listed(nudge) == [job]
        await nudge.stop()


async def test_schedulers_run_side_by_side(serve, backends):
    a, b = await backends(), await backends()
    for nudge in [await serve(store=None, backend=each.url) for each in (a, b, a)]:
        assert (await nudge.ended(job := await nudge.submit("/")))["state"] == "succeeded"
        assert await listed(nudge) == [job]


async def test_after_a_second_copy_has_run_the_first_store_is_opened(serve, backend, caplog):
    first, second = [await serve(store=None, backend=backend.url) for _ in range(2)]
    await second.stop()
    job = await leave_a_job(first)
    nudge = await serve(store=None, backend=backend.url, listen="localhost:0")
    assert (await listed(nudge), "this service has the stores" in caplog.text) == ([job], True)


async def test_a_deleted_store_has_its_owner_again_before_it_takes_a_job(serve, backend, state):
    nudge = await serve(store=None, backend=backend.url)
    shutil.rmtree(state)
    await nudge.submit("/")
    assert backend.url in (state / "jobs.db-owner").read_text()


async def test_it_proxies_when_its_store_has_lost_its_header(serve, backend, state):
    await leave_a_job(await serve(store=None, backend=backend.url))
    with (state / "jobs.db").open("r+b") as file:
        file.write(bytes(100))
    nudge = await serve(store=None, backend=backend.url)
    assert (await nudge.proxy.get("/")).status_code == 200
    assert (await nudge.api.post("/v1/jobs", json={"path": "/"})).status_code == 503


async def test_the_store_follows_a_reload_or_an_explicit_path(serve, backends, state):
    a, b, c = [(await backends()).url for _ in range(3)]
    nudge = await serve(store=None, backend=a)
    nudge.scheduler.reload(nudge.scheduler.core.settings.model_copy(update={"backend": [b]}))
    job = await leave_a_job(nudge)
    for store, backend, jobs in (
        (None, a, []),
        (None, b, [job]),
        (str(state / "jobs.db"), c, [job]),
        (None, c, [job]),
        (None, b, []),
    ):
        nudge = await serve(store=store, backend=backend)
        assert await listed(nudge) == jobs
        await nudge.stop()


def test_apps_of_one_name_in_different_folders_are_different_services(tmp_path, monkeypatch):
    def names(folder, through=None):
        (tmp_path / folder).mkdir()
        if through:
            (link := tmp_path / through).unlink(missing_ok=True)
            link.symlink_to(folder)
        monkeypatch.chdir(tmp_path / folder)
        monkeypatch.setenv("PWD", str(tmp_path / (through or folder)))
        return set(Owner.of(Settings(app="main:app")).names)

    assert not names("shop") & names("blog")
    assert names("release-1", through="current") & names("release-2", through="current")


async def test_an_earlier_releases_default_store_goes_to_the_first_service_only(
    serve, backends, state
):
    (state / "jobs.db").write_bytes(gzip.decompress((FIXTURES / "store-0.2.0.db.gz").read_bytes()))
    for count in (6, 0):
        nudge = await serve(store=None, backend=(await backends()).url, result_ttl="87600h")
        assert len(await listed(nudge)) == count
        await nudge.stop()


async def test_one_that_names_its_backend_waits_for_that_service(serve, backends, state):
    stranger, own, path = await backends(), await backends(), state / "jobs.db"
    path.write_bytes(gzip.decompress((FIXTURES / "store-0.3.0.db.gz").read_bytes()))
    with (db := sqlite3.connect(path)):
        [(learned,)] = db.execute("SELECT content FROM notes WHERE name = 'steering'")
        [name] = json.loads(learned)["capacity"]["machines"]
        learned = learned.replace(name.encode(), own.url.encode())
        db.execute("REPLACE INTO notes VALUES ('steering', ?)", [learned])
    db.close()
    for backend, count in ((stranger, 0), (own, 3)):
        nudge = await serve(store=None, backend=backend.url, result_ttl="87600h")
        assert len(await listed(nudge)) == count


async def test_two_services_do_not_meet_on_the_default_prefix_of_a_redis(serve, backends, redis):
    a, b = [(await backends()).url for _ in range(2)]
    job = await leave_a_job(await serve(store=redis.url, backend=a))
    with pytest.raises(InputError, match=f"the queue of {a}. Give this service a --redis-prefix"):
        await serve(store=redis.url, backend=b)
    assert await listed(await serve(store=redis.url, backend=b, redis_prefix="b")) == []
    assert await listed(await serve(store=redis.url, backend=b, redis_prefix="nudge")) == [job]
