import asyncio
import random

import pytest

from tests.support.client import eventually

ASYNC = {"Prefer": "respond-async"}


@pytest.fixture
async def nudge(serve, store):
    return await serve(store=store, respond_async=True)


async def result(nudge, accepted):
    assert accepted.status_code == 202, accepted.text
    return await nudge.proxy.get(f"{accepted.headers['Location']}/result?wait=40")


@pytest.mark.slow
async def test_the_backend_gets_the_request_as_it_would_have_been_proxied(nudge, backend):
    headers = [("Host", "app.test"), ("A", "1"), ("a", "2"), ("Authorization", "Bearer x")]
    await nudge.proxy.put("/a%2Fb?q=%FF", headers=headers, content=b"\0\xff")
    ours = [("Prefer", 'return=minimal, Respond-Async, x="a, wait=9"'), ("X-Nudge-Job-Id", "mine")]
    accepted = await nudge.proxy.put("/a%2Fb?q=%FF", headers=headers + ours, content=b"\0\xff")
    assert accepted.headers["Preference-Applied"] == "respond-async"
    assert (await result(nudge, accepted)).json() == "/a%2Fb?q=%FF"
    proxied, job = backend.calls
    assert (job.method, job.body) == (proxied.method, proxied.body)
    assert sorted(set(job.fields) ^ set(proxied.fields)) == [
        (b"Prefer", b'return=minimal, x="a, wait=9"'),
        (b"X-Nudge-Attempt", b"1"),
        (b"X-Nudge-Job-Id", accepted.json()["id"].encode()),
    ]


async def test_without_the_flag_all_of_it_passes_through(serve, backend):
    nudge = await serve()
    assert (await nudge.proxy.get("/_nudge/jobs/1", headers=ASYNC)).status_code == 200
    assert backend.calls[0].headers["prefer"] == "respond-async"


@pytest.mark.slow
async def test_wait_gives_the_backends_own_response_if_it_comes_in_time(nudge, backend):
    backend.handler = lambda call: call.respond(201, b"made", set_cookie="a=b", location="/made")
    answer = await nudge.proxy.post("/", headers={"Prefer": "respond-async, wait=30"})
    assert (answer.status_code, answer.text, answer.headers["Set-Cookie"]) == (201, "made", "a=b")
    assert "Preference-Applied" not in answer.headers
    answer = await nudge.proxy.post("/hold", headers={"Prefer": "wait=1;x, respond-async"})
    assert (answer.status_code, answer.json()["state"]) == (202, "running")


async def test_a_job_outlives_a_client_that_stops_waiting(nudge, backend):
    connection = await nudge.get("/hold", headers=["Prefer: respond-async, wait=600"])
    call = await backend.held()
    connection.close()
    await eventually(lambda: not nudge.scheduler._job_port.tasks)
    call.respond()
    assert (await nudge.ended(call.headers["x-nudge-job-id"]))["state"] == "succeeded"


async def test_a_drain_does_not_wait_for_those_who_wait_for_a_job(nudge):
    connection = await nudge.get(
        "/", headers=["Prefer: respond-async, wait=600", "X-Nudge-Delay: 1h"]
    )
    await eventually(lambda: nudge.scheduler.core.measurements.delayed_jobs)
    await nudge.scheduler.drain()
    assert await connection.status() == 202


async def test_a_job_is_reached_by_its_id_alone_and_none_is_listed(serve, store, backend):
    nudge = await serve(store=store, respond_async=True, api_token="t", cors_origin="http://a.test")
    accepted = await nudge.proxy.post("/hold", headers=ASYNC | {"Origin": "http://a.test"})
    assert "Location" in accepted.headers["Access-Control-Expose-Headers"]
    job = accepted.headers["Location"]
    await backend.held()
    early = await nudge.proxy.get(f"{job}/result")
    assert (early.status_code, early.json()["outcome"]) == (409, "not_ready")
    for path in (
        "/_nudge/jobs",
        "/_nudge/jobs/",
        "/_nudge/jobs?state=queued",
        f"{job}0",
        f"{job}/x",
    ):
        assert (await nudge.proxy.get(path)).status_code == 404
    assert (await nudge.proxy.get(f"{job}?wiat=1")).status_code == 422
    assert (await nudge.proxy.delete(f"{job}/result")).status_code == 405
    waiting = asyncio.create_task(nudge.proxy.get(f"{job}?wait=30"))
    assert (await nudge.proxy.delete(job)).json()["state"] == "cancelled"
    assert (await waiting).json()["state"] == "cancelled"
    assert (await nudge.proxy.get(f"{job}/result")).json()["outcome"] == "no_result"
    assert backend.targets == ["/hold"]


@pytest.mark.slow
async def test_an_idempotency_key_is_scoped_to_its_caller(serve, store):
    nudge = await serve(store=store, respond_async=True, trusted_proxy="127.0.0.1")

    async def post(caller, content=bytes(600_000)):  # each has a boundary of its own
        headers = ASYNC | {"Idempotency-Key": "k"} | caller
        return await nudge.proxy.post("/", headers=headers, files={"file": content})

    names = "Authorization", "Cookie", "X-Api-Key", "X-Auth-Token", "X-Forwarded-For"
    callers = [{}, *({name: f"10.0.0.{n}"} for name in names for n in (1, 2))]
    jobs = [(await post(caller)).json()["id"] for caller in callers]
    assert [(await post(caller)).json()["id"] for caller in callers] == jobs
    by_api = await nudge.api.post("/v1/jobs", json={"path": "/"}, headers={"Idempotency-Key": "k"})
    assert len({*jobs, by_api.json()["id"]}) == len(callers) + 1
    assert (await post(callers[1] | {"X-Forwarded-For": "10.0.0.9"})).json()["id"] == jobs[1]
    assert (await post({}, b"another")).status_code == 422


async def keyed(nudge, headers, content=b"same"):
    headers = ASYNC | {"Idempotency-Key": "k", "X-Nudge-Delay": "1h"} | headers
    return await nudge.proxy.post("/", headers=headers, content=content)


@pytest.mark.parametrize("name", ["Cf-Access-Jwt-Assertion", "X-Forwarded-Email", "X-Tenant-Id"])
async def test_callers_at_one_address_have_their_own_jobs(nudge, name):
    jobs = [(await keyed(nudge, {name: caller})).json()["id"] for caller in "abab"]
    assert (len(set(jobs)), jobs[:2]) == (2, jobs[2:])


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("X-Shop", "a", "b"),
        ("Cookie", "sessionid=1; node=a", "sessionid=1; node=b"),
        ("Cookie", "sticky_session=a", "sticky_session=b"),
        ("Cookie", "SRV_SESSION=a", "SRV_SESSION=b"),
        ("baggage", "user.id=a", "user.id=b"),
        ("X-Nudge-Shop", "a", "b"),
        ("Host", "a.shop.test", "b.shop.test"),
        ("X-Forwarded-For", "10.0.0.1", "10.0.0.2"),
    ],
)
async def test_a_caller_in_doubt_neither_gets_the_job_nor_runs_it_again(nudge, name, first, second):
    job = (await keyed(nudge, {name: first})).json()["id"]
    doubted = await keyed(nudge, {name: second})
    assert (doubted.status_code, doubted.json()["outcome"]) == (409, "duplicate")
    assert job not in f"{doubted.headers}{doubted.text}"
    assert len((await nudge.api.get("/v1/jobs")).json()["jobs"]) == 1
    another = [(await keyed(nudge, {name: second}, b"other")).json()["id"] for _ in range(2)]
    assert another[0] == another[1] != job == (await keyed(nudge, {name: first})).json()["id"]


@pytest.mark.parametrize("name", ["X-Tenant-Id", "X-Organization", "Sec-Fetch-User"])
async def test_a_header_that_many_share_does_not_join_two_addresses(serve, name):
    nudge = await serve(respond_async=True, trusted_proxy="127.0.0.1")
    first, second = [
        await keyed(nudge, {name: "a", "X-Forwarded-For": f"10.0.0.{n}"}) for n in "12"
    ]
    assert first.json()["id"] not in second.text


async def test_a_retry_finds_its_job_after_another_callers_has_been_purged(nudge):
    first = (await keyed(nudge, {"X-Shop": "a"})).json()["id"]
    second = (await keyed(nudge, {"X-Shop": "b"}, b"other")).json()["id"]
    await nudge.api.delete(f"/v1/jobs/{first}")
    await nudge.scheduler.jobs.store.purge(float("inf"))
    assert (await nudge.api.get(f"/v1/jobs/{first}")).status_code == 404
    assert (await keyed(nudge, {"X-Shop": "b"}, b"other")).json()["id"] == second


@pytest.mark.parametrize("signed_in", ["", "sessionid=1; "])
async def test_a_retry_gets_its_job_whatever_the_way_there_has_changed(nudge, signed_in):
    attempts = [{"Cookie": signed_in.strip("; ")} if signed_in else {}]
    for n in "12":
        changing = {"X-Request-Id": n, "traceparent": n, "Host": f"10.0.0.{n}:808{n}"}
        attempts.append({"Cookie": f"{signed_in}AWSALB={n}; AWSALBCORS={n}"} | changing)
    assert len({(await keyed(nudge, each)).json()["id"] for each in attempts}) == 1


@pytest.mark.parametrize(
    ("header", "value", "words"),
    [
        ("X-Nudge-Delay", "soon", "X-Nudge-Delay"),
        ("X-Nudge-Deadline", "-1", "X-Nudge-Deadline"),
        ("X-Nudge-Webhook", "http://127.0.0.1/", "--webhook-allow"),
        ("Idempotency-Key", "k" * 256, "Idempotency-Key"),
    ],
)
async def test_a_bad_header_is_named(serve, header, value, words):
    answer = await (await serve(respond_async=True)).proxy.post(
        "/", headers=ASYNC | {header: value}
    )
    assert (answer.status_code, words in answer.json()["detail"]) == (422, True)


@pytest.mark.slow
async def test_fifty_mebibytes_wait_in_the_store_alone_and_outlive_a_kill(
    serve_process, backend, store
):
    flags = "--backend", backend.url, "--respond-async"
    flags += (f"--store={store}", "--lease=1s") if "redis" in store else ()
    nudge, content = await serve_process(*flags), random.Random(0).randbytes(50 * 2**20)
    await nudge.get("/hold")
    await backend.held()
    before = (await nudge.metrics())["process_resident_memory_bytes"]
    accepted = await nudge.proxy.post("/upload", headers=ASYNC, content=content)
    assert (await nudge.metrics())["process_resident_memory_bytes"] < before + len(content) / 4
    nudge.process.kill()
    nudge.process.wait()
    assert (await result(await serve_process(*flags), accepted)).json() == "/upload"
    assert backend.calls[-1].body == content


async def test_a_result_keeps_its_headers_except_those_that_act_on_an_origin(nudge, backend):
    kept = {"content-disposition": 'attachment; filename="a.pdf"', "location": "/a", "etag": '"1"'}
    acting = {"set-cookie": "a=b", "access-control-allow-origin": "*", "clear-site-data": '"*"'}
    acting |= {"content-security-policy": "default-src *", "x-accel-redirect": "/secret"}
    backend.handler = lambda call: call.respond(201, **kept, **acting, keep_alive="timeout=5")
    accepted = await nudge.proxy.post("/", headers=ASYNC)
    job = accepted.json()["id"]
    for answer in (await result(nudge, accepted), await nudge.api.get(f"/v1/jobs/{job}/result")):
        assert kept.items() <= dict(answer.headers).items()
        assert answer.headers.pop("content-security-policy").startswith("sandbox;")
        assert not answer.headers.keys() & {*acting, "keep-alive"}
    assert dict((await nudge.job(job))["withheld_headers"]) == acting
    assert "a=b" not in (await nudge.api.get("/v1/jobs")).text
