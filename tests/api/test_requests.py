"""GET /v1/requests, and its tables on the status page."""

import asyncio
import json
import time

import pytest
from selenium.webdriver.support.wait import WebDriverWait

from nudge_scheduler import Gate, NudgeMiddleware
from nudge_scheduler.api.requests import LISTED
from tests.support.apps import ScriptedApp, served
from tests.support.client import eventually

pytestmark = pytest.mark.slow


async def listed(nudge, **query):
    response = await nudge.api.get("/v1/requests", params=query)
    assert response.status_code == 200, response.text
    return response.json()


async def test_it_lists_requests_and_jobs_with_their_senders(serve, backend, store):
    nudge = await serve(store=store, policy="fcfs", trusted_proxy="127.0.0.1", respond_async=True)
    via = "X-Forwarded-For: 6.6.6.6, 2001:db8::7"
    first = await nudge.get("/hold/1", headers=["X-Request-Id: one", via])
    await backend.held()
    await nudge.enqueue("/second")
    made = await nudge.get("/job", headers=["Prefer: respond-async", "X-Request-Id: three", via])
    assert await made.status() == 202
    job = await nudge.submit("/api-job", headers={"X-Request-Id": "four"}, body="x" * 20_000)
    await nudge.depth_becomes(3)

    document = await listed(nudge)
    [running], waiting = document.pop("running"), document.pop("waiting")
    replicas = 1 if "redis" in store else None
    assert document == {"running_total": 1, "waiting_total": 3, "replicas": replicas}
    assert running == {
        "request_id": "one",
        "method": "GET",
        "path": "/hold/1",
        "client": "2001:db8::7",
        "job_id": None,
        "arrival": pytest.approx(time.time() - running["service_s"] - running["wait_s"], abs=1),
        "wait_s": running["wait_s"],
        "service_s": running["service_s"],
        "backend": backend.url,
        "abandoned": False,
    }
    assert [(w["path"], w["request_id"], w["client"], w["reason"]) for w in waiting] == [
        ("/second", None, "127.0.0.1", "slots_busy"),
        ("/job", "three", "2001:db8::7", "slots_busy"),
        ("/api-job", "four", None, "slots_busy"),
    ]
    assert waiting[2]["job_id"] == job
    first.close()

    async def abandoned():
        return (await listed(nudge))["running"][0]["abandoned"]

    await eventually(abandoned)
    await nudge.api.post("/v1/pause")
    assert {each["reason"] for each in (await listed(nudge))["waiting"]} == {"paused"}
    await nudge.api.post("/v1/resume")
    backend.calls[0].respond()
    assert (await nudge.ended(job))["state"] == "succeeded"


async def test_a_job_waits_for_a_lost_redis(serve_process, backend, redis):
    flags = f"--store={redis.url}", "--redis-outage=share", "--drain-timeout=0"
    nudge = await serve_process("--backend", backend.url, *flags)
    await nudge.get("/hold")
    await backend.held()
    await nudge.submit("/job")
    await nudge.depth_becomes(1)
    await nudge.enqueue("/client")
    redis.kill()
    await nudge.status_becomes(lambda status: not status["sharing"]["connected"])
    reasons = {each["path"]: each["reason"] for each in (await listed(nudge))["waiting"]}
    assert reasons == {"/job": "redis_unreachable", "/client": "slots_busy"}


async def test_secrets_stay_out_and_a_hostile_id_is_tamed(serve, backend):
    nudge = await serve(tenant="header:X-Key", api_token="sesame")
    assert (await nudge.api.get("/v1/requests")).status_code == 401
    nudge.api.headers["Authorization"] = "Bearer sesame"
    path = b"/hold/42;sid=s3cret/ann%40s3cret.org/s3cretXk29fLq81mZp0aB7/a.pdf?key=s3cret"
    headers = b"X-Key: s3cret\r\nCookie: s3cret\r\nX-Forwarded-For: 6.6.6.6\r\n"
    request_id = b"X-Request-Id: \x9b\xff<b>" + b"x" * 7000
    await nudge.connect(b"GET %b HTTP/1.1\r\nHost: h\r\n%b%b\r\n\r\n" % (path, headers, request_id))
    await backend.held()
    document = await listed(nudge)
    [running] = document["running"]
    assert (running["path"], running["client"]) == ("/hold/42/{id}/{id}/a.pdf", "127.0.0.1")
    assert running["request_id"] == "%9B%FF<b>".ljust(200, "x")
    assert "s3cret" not in json.dumps(document)


async def test_an_id_finds_a_request_beyond_the_end_of_the_list(serve, backend):
    nudge = await serve(policy="fcfs")
    await nudge.api.post("/v1/pause")
    for _ in range(LISTED):
        await nudge.get("/")
    await nudge.depth_becomes(LISTED)
    await nudge.enqueue("/last", headers=["X-Request-Id: mine"])
    assert "/last" not in [each["path"] for each in (await listed(nudge))["waiting"]]
    found = await listed(nudge, request_id="mine")
    assert [each["path"] for each in found["waiting"]] == ["/last"]
    assert found["waiting_total"] == LISTED + 1


async def test_the_middleware_lists_them_for_those_who_may_see_the_status(cleanup):
    middleware = NudgeMiddleware(app := ScriptedApp(), mount="/_nudge")
    cleanup.push_async_callback(middleware._queue.stop)
    async with served(middleware) as nudge:
        await nudge.get("/hold?key=s3cret", headers=["X-Request-Id: one"])
        release = await app.held()
        second = await nudge.enqueue("/second")
        document = await listed(nudge)
        [running], [waiting] = document["running"], document["waiting"]
        expected = {"request_id": "one", "path": "/hold", "client": "127.0.0.1", "backend": "app"}
        assert running.items() >= expected.items()
        assert (waiting["path"], waiting["reason"]) == ("/second", "slots_busy")
        relayed = await nudge.api.get("/v1/requests", headers={"Via": "1.1 proxy"})
        assert relayed.status_code == 403
        release.set()
        assert await second.status() == 200


async def test_a_gate_lists_its_slots_by_name():
    options = {"lifespan": "off", "interface": "asgi3"}
    async with Gate() as gate, served(gate.page, **options) as nudge, gate.slot("render ✓"):
        [running] = (await nudge.proxy.get("/v1/requests")).json()["running"]
    assert running["path"] == "render %E2%9C%93"
    assert (running["client"], running["backend"]) == (None, "gate")


async def test_the_page_says_why_each_request_waits_and_shows_its_id_as_text(
    serve, backend, browser
):
    nudge = await serve(policy="fcfs")

    async def shows(element, text):
        def shown(_):
            return text in browser.find_element("id", element).text

        await asyncio.to_thread(WebDriverWait(browser, 30, 0.05).until, shown)

    await asyncio.to_thread(browser.get, nudge.api_url)
    await shows("waiting", "nothing")
    await nudge.get("/hold?key=s3cret", headers=["X-Request-Id: <b>one</b>"])
    call = await backend.held()
    for number in range(15):
        await nudge.enqueue(f"/page/{number}")
    await shows("running", "GET /hold 127.0.0.1, <b>one</b>")
    await shows("waiting", "and 3 more")
    await shows("waiting", "Every slot is busy.")
    await nudge.api.post("/v1/pause")
    await shows("waiting", "The queue is paused.")
    assert "s3cret" not in browser.page_source
    call.respond()
    await shows("running", "nothing")
