"""A full disk stops new jobs, and nothing else. The store recovers without help."""

import asyncio

import pytest

from tests.support.client import eventually
from tests.support.disk import SmallDisk

pytestmark = pytest.mark.slow


@pytest.fixture
def disk(children, tmp_path):
    return SmallDisk(children, tmp_path / "disk", "8m")


@pytest.fixture
def start(backend, serve_process, disk):  # In this order, the scheduler stops before its backend.
    usual = "--backend", backend.url, f"--store={disk.path}/jobs.db"
    return lambda *flags: serve_process(*usual, *flags, prefix=disk.prefix)


async def post(nudge, size=0):
    return await nudge.api.post("/v1/jobs", json={"path": "/job", "body": "x" * size})


async def fill(nudge, size):
    accepted = []
    while (answer := await post(nudge, size)).status_code == 202:
        accepted.append(answer.json()["id"])
    assert (answer.status_code, len(accepted) > 1) == (503, True)
    return accepted


async def accepts(nudge, size=0):
    async def accepted():
        return (await post(nudge, size)).status_code == 202

    await eventually(accepted, timeout=15)


def stop(nudge, how):
    getattr(nudge.process, how)()
    nudge.process.wait()


@pytest.mark.parametrize("how", ["kill", "terminate"])
async def test_it_restarts_purges_and_takes_jobs_again(start, backend, disk, how):
    backend.handler = lambda call: call.respond(body=bytes(1_500_000))
    nudge = await start()
    jobs = [(await nudge.ended(await nudge.submit("/")))["id"] for _ in range(3)]
    disk.fill()
    stop(nudge, how)
    disk.fill()
    nudge = await start("--result-ttl=1h")
    assert (await nudge.proxy.get("/")).status_code == 200
    assert len((await nudge.api.get(f"/v1/jobs/{jobs[0]}/result")).content) == 1_500_000
    stop(nudge, how)
    disk.fill()
    nudge = await start("--result-ttl=1s")
    await accepts(nudge, 1_000_000)


@pytest.mark.parametrize("size", [2000, 100_000, 2_000_000])
async def test_a_store_that_is_full_of_waiting_jobs_runs_them_all(start, backend, size):
    nudge = await start()
    await nudge.api.post("/v1/pause")
    jobs = await fill(nudge, size)
    assert (await nudge.api.delete(f"/v1/jobs/{jobs.pop()}")).json()["state"] == "cancelled"
    stop(nudge, "kill")
    nudge = await start()
    assert (await nudge.api.post("/v1/resume")).is_success
    assert (await nudge.ended(jobs[-1]))["state"] == "succeeded"
    assert [len(call.body) for call in backend.calls] == [size] * len(jobs)
    await accepts(nudge, size)


async def test_it_proxies_when_the_store_cannot_even_be_made(start, disk):
    disk.fill()
    nudge = await start()
    assert (await nudge.proxy.get("/")).status_code == 200
    refused = await post(nudge)
    assert (refused.status_code, "full" in refused.json()["detail"]) == (503, True)
    disk.free()
    await accepts(nudge)


async def test_a_result_that_does_not_fit_waits_for_the_room_that_later_jobs_free(start, backend):
    backend.handler = lambda call: call.respond(body=bytes(1_500_000 * (call.target == "/large")))
    nudge = await start()
    await nudge.api.post("/v1/pause")
    large = await nudge.submit("/large")
    await fill(nudge, 100_000)
    await nudge.api.post("/v1/resume")
    assert (await nudge.ended(large))["state"] == "succeeded"


async def test_jobs_stop_starting_while_results_cannot_be_stored(start, backend, disk):
    backend.handler = lambda call: call.respond(body=bytes(1_000_000))
    nudge = await start("--max-buffered=16MiB")
    await nudge.api.post("/v1/pause")
    jobs = [await nudge.submit(f"/{n}") for n in range(5)]
    jobs += [await nudge.submit("/later") for _ in range(40)]
    disk.fill()
    await nudge.api.post("/v1/resume")
    status = await nudge.status_becomes(
        lambda s: s["state"] == "critical" and not s["queue"]["depth"]
    )
    assert "The store cannot keep jobs" in status["problems"][0]["text"]
    await asyncio.sleep(1)
    assert len(backend.calls) <= 4
    assert (await nudge.metrics())["nudge_store_failing"] == 1
    assert (await post(nudge)).status_code == 503
    assert (await nudge.proxy.get("/proxied")).status_code == 200

    backend.handler = lambda call: call.respond()
    disk.free()
    assert {((job := await nudge.ended(each))["state"], job["attempts"]) for each in jobs} == {
        ("succeeded", 1)
    }
    ran = [target for target in backend.targets if target != "/proxied"]
    assert ran == [f"/{n}" for n in range(5)] + ["/later"] * 40


async def test_with_no_room_for_temporary_files_responses_and_results_are_whole(
    serve_process, backend, disk
):
    content = bytes(range(256)) * 60_000
    backend.handler = lambda call: call.respond(body=content)
    prefix = *disk.prefix, "env", f"TMPDIR={disk.path}"
    nudge = await serve_process("--backend", backend.url, "--response-buffer=64KiB", prefix=prefix)
    slow = await nudge.get("/")
    await slow.head()
    await asyncio.sleep(0.5)
    upload = asyncio.create_task(nudge.proxy.post("/", content=bytes(1_000_000)))
    await asyncio.sleep(0.2)
    assert await slow.reader.readexactly(len(content)) == content
    assert (await upload).status_code == 200
    result = await nudge.api.get(f"/v1/jobs/{await nudge.submit('/')}/result?wait=30")
    assert result.content == content
    assert (await nudge.proxy.post("/", content=content)).status_code == 503
