"""Under default settings a stranger can neither speak for the scheduler nor learn about others."""

import hashlib
import json

import httpx
import pytest

from nudge_scheduler import Gate, NudgeMiddleware
from tests.support.apps import ScriptedApp, served
from tests.support.client import eventually

FROM_A_PROXY = [
    "SCRIPT_NAME",
    "X-Forwarded-Ssl",
    "X-Forwarded-Protocol",
    "X-Forwarded-Scheme",
    "PATH_INFO",
]
NEVER = ["X-Nudge-Job-Id", "X-Nudge-Attempt", "X_Nudge_Job_Id", "X_Forwarded_Proto", "X.Real-IP"]


@pytest.mark.parametrize("prefer", [{}, {"Prefer": "respond-async, wait=30"}])
@pytest.mark.parametrize("trusted", [[], ["127.0.0.1"]])
async def test_what_a_backend_would_believe_does_not_reach_it(serve, backend, trusted, prefer):
    nudge = await serve(trusted_proxy=trusted, respond_async=True)
    await nudge.proxy.get("/", headers=dict.fromkeys(FROM_A_PROXY + NEVER, "forged") | prefer)
    arrived = [name.decode() for name, value in backend.calls[0].fields if value == b"forged"]
    assert arrived == (FROM_A_PROXY if trusted else [])


async def test_a_job_cannot_set_them_either(serve):
    nudge = await serve()
    for name in FROM_A_PROXY + NEVER:
        answer = await nudge.api.post("/v1/jobs", json={"path": "/", "headers": {name: "a"}})
        assert (answer.status_code, name in answer.text) == (422, True)


@pytest.mark.parametrize(
    ("values", "proxied", "submitted"),
    [
        ({}, "normal", "high"),
        ({"hints": True}, "high", "high"),
        ({"hints": False}, "normal", "normal"),
    ],
)
async def test_raising_a_priority_on_the_proxy_port_takes_hints(serve, values, proxied, submitted):
    nudge = await serve(respond_async=True, **values)
    for asked, given in (("high", proxied), ("low", "low")):
        headers = {"X-Nudge-Priority": asked, "Prefer": "respond-async"}
        assert (await nudge.proxy.get("/", headers=headers)).json()["priority"] == given
    await nudge.proxy.get("/", headers={"X-Nudge-Priority": "high"})
    assert (await nudge.metrics())["nudge_priority_wait_seconds_count{high}"] == 2 * (
        proxied == "high"
    )
    assert (await nudge.job(await nudge.submit("/", priority="high")))["priority"] == submitted


async def status_of(app, path, peer, headers):
    transport = httpx.ASGITransport(app, client=(peer, 1))
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
        return (await client.get(path, headers=headers)).status_code


@pytest.mark.parametrize(
    ("peer", "headers", "status"),
    [
        ("127.0.0.1", {}, 200),
        ("::1", {}, 200),
        ("203.0.113.9", {}, 403),
        ("127.0.0.1", {"X-Forwarded-For": "127.0.0.1"}, 403),
        ("testclient", {"X-Forwarded-For": "testclient"}, 403),
        ("127.0.0.1", {"X-Real-IP": "203.0.113.9"}, 403),
        ("127.0.0.1", {"Host": "shop.test"}, 403),
    ],
)
async def test_a_mounted_status_is_for_direct_local_clients(peer, headers, status):
    def wrapped(**settings):
        return NudgeMiddleware(ScriptedApp(), mount="/_nudge", **settings)

    for path in ("/v1/status", "/metrics"):
        assert await status_of(wrapped(), f"/_nudge{path}", peer, headers) == status
        assert await status_of(Gate().page, path, peer, headers) == status
    with_token = headers | {"Authorization": "Bearer t"}
    assert await status_of(wrapped(api_token="t"), "/_nudge/v1/status", peer, with_token) == 200
    assert await status_of(wrapped(open_metrics=True), "/_nudge/metrics", peer, headers) == 200
    assert await status_of(wrapped(open_api=True), "/_nudge/v1/status", peer, headers) == 200


async def test_an_nginx_that_adds_no_header_is_not_a_direct_client():
    async with served(NudgeMiddleware(ScriptedApp(), mount="/_nudge")) as client:
        relayed = b"GET /_nudge/v1/status HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n"
        assert await (await client.connect(relayed)).status() == 403


async def test_a_tenant_cannot_be_guessed_from_the_log_and_keeps_its_name(serve, store, tmp_path):
    async def logged(store, log):
        nudge = await serve(store=store, tenant="ip", affinity="query:k", request_log=str(log))
        await nudge.proxy.get("/?k=127.0.0.1")
        [tenant] = (await nudge.status())["tenants"]
        await nudge.stop()
        line = json.loads(log.read_text())
        assert tenant["name"] == f"#{line['tenant'][:6]}"
        return line["tenant"], line["affinity"]

    own = store if "redis" in store else str(tmp_path / "jobs.db")
    first, again, elsewhere = [
        await logged(each, tmp_path / f"{n}.log") for n, each in enumerate((own, own, ":memory:"))
    ]
    guess = hashlib.blake2b(b"127.0.0.1", digest_size=8, person=b"nudge tenant").hexdigest()
    assert first == again
    assert not {guess, *elsewhere} & set(first)


async def test_values_in_a_path_stay_out_of_the_status_and_the_store(serve, backend, tmp_path):
    log, backend.handler = tmp_path / "log", lambda call: call.respond()
    nudge = await serve(store=str(tmp_path / "jobs.db"), request_log=str(log))
    for path in ["/users/ann@example.com/orders", "/cart;jsessionid=s3cret"] * 32:
        await nudge.proxy.get(path)
    job = await nudge.ended(await nudge.submit("/cart;jsessionid=s3cret"))
    await eventually(lambda: log.read_text().count("\n") == 65)
    status = await nudge.status()
    routes = {each["route"] for each in status["estimates"]["routes"]}
    assert (routes, job["path"]) == ({"GET /users/{id}/orders", "GET /cart"}, "/cart")
    await nudge.stop()
    kept = json.dumps(status).encode() + (tmp_path / "jobs.db").read_bytes()
    assert b"example.com" not in kept
    assert b"s3cret" not in kept + log.read_bytes()
