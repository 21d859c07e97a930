import asyncio
import glob
import json

import pytest

from tests.support.client import eventually
from tests.support.programs import missing
from tests.support.tls import over_tls_too

QUICK = {"health_interval": "20ms"}


def health(*expected):
    return lambda status: [backend["healthy"] for backend in status["backends"]] == [*expected]


async def test_a_refused_connection_moves_on_and_the_backend_comes_back(serve, backends):
    down, up = await backends(), await backends()
    await down.stop()
    nudge = await serve(backend=[down.url, up.url], **QUICK)
    assert (await nudge.proxy.post("/once", content=b"x")).status_code == 200
    assert up.targets == ["/once"]
    assert health(False, True)(await nudge.status())
    await down.start()
    await nudge.status_becomes(health(True, True))
    for _ in range(2):
        await nudge.proxy.get("/")
    assert len(down.calls) == 1


async def test_with_all_down_requests_fail_fast_and_jobs_spend_nothing(serve, backend):
    nudge = await serve(outage_grace="50ms", **QUICK)
    await backend.stop()
    job = await nudge.submit("/job", max_attempts=1)
    response = await nudge.proxy.get("/")
    assert (response.status_code, response.json()["outcome"]) == (503, "no_backend")
    waiting = await nudge.job(job, wait="100ms")
    assert (waiting["state"], waiting["attempts"]) == ("queued", 0)
    await backend.start()
    ended = await nudge.ended(job)
    assert (ended["state"], ended["attempts"]) == ("succeeded", 1)


async def test_requests_already_waiting_fail_when_the_last_backend_dies(serve, backend):
    nudge = await serve(outage_grace="50ms")
    served = await nudge.get("/hold")
    await backend.held()
    waiting = [await nudge.enqueue("/"), await nudge.enqueue("/")]
    await backend.stop()
    assert [await connection.status() for connection in (served, *waiting)] == [502, 503, 503]


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["reset", "503"])
async def test_a_backend_that_keeps_failing_stays_in_if_the_others_fail_too(
    serve, backends, failure
):
    both = [await backends(), await backends()]
    for backend in both:
        backend.handler = lambda call: call.reset() if failure == "reset" else call.respond(503)
    nudge = await serve(backend=[backend.url for backend in both])
    for _ in range(12):
        assert (await nudge.proxy.post("/")).status_code == (502 if failure == "reset" else 503)
    assert [len(backend.calls) for backend in both] == [6, 6]
    assert health(True, True)(await nudge.status())


async def test_the_logs_name_the_backend_that_failed_without_a_flood(
    serve, backends, caplog, tmp_path
):
    bad, good = await backends(), await backends()
    bad.handler = lambda call: call.respond(503)
    nudge = await serve(backend=[bad.url, good.url], request_log=str(tmp_path / "log"))
    for _ in range(6):
        await nudge.proxy.post("/")
    await nudge.stop()
    assert caplog.messages == [f"backend {bad.url} failed a request: it answered 503"]
    rows = map(json.loads, (tmp_path / "log").read_text().splitlines())
    expected = [(bad.url, 503), (good.url, 200)] * 3
    assert [(row["served_by"], row["status"]) for row in rows] == expected


async def test_active_checks_take_out_and_bring_back(serve, backend):
    nudge = await serve(health_path="/health", **QUICK)
    for status, healthy in ((500, False), (200, True)):
        backend.handler = lambda call, status=status: call.respond(status)
        await nudge.status_becomes(health(healthy))
    assert set(backend.targets) == {"/health"}


@over_tls_too
@pytest.mark.parametrize(("method", "status", "sent"), [("GET", 200, 2), ("POST", 502, 1)])
async def test_only_an_idempotent_request_is_resent_after_a_stale_connection(
    serve, backend, monkeypatch, method, status, sent
):
    monkeypatch.setattr("nudge_scheduler.http.client.origin.IDLE_TIMEOUT", 3600)
    used = set()

    def once_per_connection(call):
        call.close() if call.writer in used else call.respond()
        used.add(call.writer)

    backend.handler = once_per_connection
    nudge = await serve()
    await nudge.proxy.get("/first")
    assert (await nudge.proxy.request(method, "/second")).status_code == status
    assert backend.targets.count("/second") == sent
    assert (await nudge.proxy.post("/third")).status_code == 200


@over_tls_too
async def test_a_connection_closed_while_idle_is_not_used(serve, backend):
    nudge = await serve()
    for _ in range(20):
        assert (await nudge.proxy.post("/")).status_code == 200
        backend.calls[-1].close()
        await backend.calls[-1].disconnected.wait()
    assert len(backend.calls) == 20


@pytest.mark.slow
@over_tls_too
@pytest.mark.parametrize(
    "answer",
    [
        b"SSH-2.0\r\n",
        b"HTTP/1.1 101 Switching\r\nUpgrade: x\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: " + b"x" * 600_000,
    ],
    ids=["not http", "upgrade", "endless header"],
)
async def test_a_garbled_response_is_a_502(serve, backend, answer):
    backend.handler = lambda call: call.send(answer)
    assert (await (await serve()).proxy.get("/")).status_code == 502


@over_tls_too
async def test_bytes_after_a_response_never_reach_the_next_client(serve, backend):
    backend.handler = lambda call: call.send(
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n%b" * 2 % (b"a", b"b")
    )
    nudge = await serve()
    assert [(await nudge.proxy.get("/")).content for _ in range(2)] == [b"a", b"a"]


@pytest.mark.slow
async def test_a_name_is_resolved_again(serve_process, backend, tmp_path):
    [wrapper] = glob.glob("/usr/lib/*/libnss_wrapper.so") or [missing("libnss-wrapper")]
    hosts = tmp_path / "hosts"
    hosts.write_text("127.0.0.2 moving.localhost\n")
    nudge = await serve_process(
        f"--backend=http://moving.localhost:{backend.port}",
        "--health-interval=50ms",
        "--outage-grace=0",
        prefix=["env", f"LD_PRELOAD={wrapper}", f"NSS_WRAPPER_HOSTS={hosts}"],
    )
    assert (await nudge.proxy.get("/")).status_code == 503
    (tmp_path / "moved").write_text("127.0.0.1 moving.localhost\n")
    (tmp_path / "moved").replace(hosts)
    await nudge.status_becomes(health(True))
    assert (await nudge.proxy.get("/")).status_code == 200


BAD_ANSWERS = {
    "500": lambda call: call.respond(500),
    "429": lambda call: call.respond(429),
    "broken stream": lambda call: (
        call.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n"),
        asyncio.get_running_loop().call_later(0.002, call.close),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("failure", BAD_ANSWERS)
async def test_a_backend_that_fails_fast_does_not_take_the_traffic(serve, backends, store, failure):
    bad, good = await backends(), await backends()
    bad.handler = BAD_ANSWERS[failure]
    good.handler = lambda call: asyncio.get_running_loop().call_later(0.02, call.respond)
    nudge = await serve(backend=[bad.url, good.url], store=store, health_interval="1h")
    for connection in [await nudge.get(f"/{n}") for n in range(40)]:
        await connection.head()
    assert (len(bad.calls), len(good.calls)) == (5, 35)
    cause = "broken" if failure == "broken stream" else "status"
    assert (await nudge.metrics())[f"nudge_backend_failures_total{{{bad.url},{cause}}}"] == 5


@pytest.mark.slow
async def test_a_backend_too_busy_with_a_request_to_answer_a_probe_stays_in(serve, backend):
    nudge = await serve(slots=2, health_path="/health", connect_timeout="200ms", **QUICK)
    connection = await nudge.get("/hold")
    call = await backend.held()
    backend.handler, before = lambda call: None, len(backend.calls)
    await eventually(lambda: len(backend.calls) >= before + 4)
    assert health(True)(await nudge.status())
    call.respond()
    assert await connection.status() == 200
    await nudge.status_becomes(health(False))  # Once it is idle, a timeout counts.


@pytest.mark.slow
async def test_a_probe_carries_its_key_which_shows_nowhere(serve_process, backend):
    backend.handler = lambda call: call.respond(401)
    nudge = await serve_process(
        f"--backend={backend.url}",
        "--health-path=/health",
        "--health-interval=20ms",
        "--health-header=Authorization: Bearer s3cret, too",
        "--health-header=Host: inner.test",
    )
    refused = "answered 401 to a health check"
    status = await nudge.status_becomes(lambda status: status["backends"][0]["trouble"] == refused)
    assert health(False)(status)
    headers = backend.calls[0].headers
    assert (headers["authorization"], headers["host"]) == ("Bearer s3cret, too", "inner.test")
    assert "s3cret" not in f"{status} {await nudge.metrics()} {nudge.child.output}"
