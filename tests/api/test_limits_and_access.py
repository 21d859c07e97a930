import re

import pytest

from nudge_scheduler.errors import InputError
from nudge_scheduler.settings.sources import Sources
from tests.support.client import eventually

POST = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\n"


@pytest.mark.slow
@pytest.mark.parametrize("api", [False, True])
@pytest.mark.parametrize(
    ("message", "status"),
    [
        (POST + b"X: " + b"x" * 3000 + b"\r\n\r\n", 431),
        (POST + b"X: " + b"x" * 1_000_000, 431),
        (POST + b"a:\r\n" * 100, 431),
        (b"GET /" + b"x" * 3000, 431),
        (POST + b"Content-Length: 101\r\n\r\n", 413),
        (POST + b"Transfer-Encoding: chunked\r\n\r\n" + b"a\r\n0123456789\r\n" * 11, 413),
        (POST, 408),
        (POST + b"Content-Length: 9\r\n\r\nhalf", 408),
    ],
    ids=[
        "header",
        "endless header",
        "many headers",
        "target",
        "length",
        "chunks",
        "slow head",
        "slow body",
    ],
)
async def test_limits_hold_on_both_ports(serve, backend, api, message, status):
    # A short timeout is set only where it is the subject, so that it cannot beat another limit.
    slow_part = "body_timeout" if b"\r\n\r\n" in message else "header_timeout"
    timeout = {slow_part: "300ms"} if status == 408 else {}
    nudge = await serve(max_header="2KiB", max_body=100, **timeout)
    assert await (await nudge.connect(message, api)).status() == status
    assert not backend.calls


async def test_silent_and_idle_connections_are_closed(serve):
    nudge = await serve(header_timeout="50ms", idle_timeout="1h")
    assert await (await nudge.connect()).rest() == b""
    nudge = await serve(header_timeout="1h", idle_timeout="50ms")
    assert (await (await nudge.get("/a")).rest()).endswith(b'"/a"')


async def test_all_buffers_together_have_a_limit(serve, backend):
    nudge = await serve(max_buffered=1000)
    await nudge.connect(
        b"POST /hold HTTP/1.1\r\nHost: h\r\nContent-Length: 600\r\n\r\n" + bytes(600)
    )
    call = await backend.held()
    assert (await nudge.proxy.post("/", content=bytes(600))).status_code == 503
    call.respond()
    await eventually(lambda: nudge.scheduler.core.limits.budget.used == 0)
    assert (await nudge.proxy.post("/", content=bytes(600))).status_code == 200


async def test_open_connections_have_a_limit(serve):
    nudge = await serve(max_connections=2)
    assert [await (await nudge.get("/")).status() for _ in range(3)] == [200, 200, 503]


@pytest.mark.slow
@pytest.mark.parametrize("hard", [500, 15000])
async def test_the_open_file_limit_is_raised_or_reported_to_be_short(serve_process, backend, hard):
    shell = ["sh", "-c", f'ulimit -Sn 300; ulimit -Hn {hard}; exec "$@"', "sh"]
    nudge = await serve_process("--backend", backend.url, prefix=shell)
    assert (await nudge.metrics())["process_max_fds"] == hard
    assert ("open-file limit is 500" in nudge.child.output) == (hard == 500)


@pytest.mark.slow
async def test_the_open_file_warning_names_a_limit_that_is_enough(serve_process, backend):
    async def output(hard):
        shell = ["sh", "-c", f'ulimit -n {hard}; exec "$@"', "sh"]
        flags = "--backend", backend.url, "--slots=200", "--max-queue=2000", "--store=:memory:"
        nudge = await serve_process(*flags, prefix=shell)
        await nudge.status()
        return nudge.child.output

    enough = int(re.search(r"ulimit -Hn\) to (\d+)", await output(1000))[1])
    assert 4000 < enough < 10_000
    # This leaves out only spare connections, and a full queue still fits.
    assert "open-file" not in await output(enough - 2000)


@pytest.mark.parametrize(
    "job",
    [
        *({"path": path} for path in ["http://other.test/", "//other.test", "a", "/a b\r\nX: y"]),
        *(
            {"path": path}
            for path in ["/../x", "/a/%2e%2E/x", "/%252e%252e", "/..\\x", "/..;/x", "/a%2f..%2fx"]
        ),
        {"path": "/", "method": "GET /x HTTP/1.1\r\n"},
        {"path": "/", "method": "GET\n"},
        {"path": "/", "method": "connect"},
        *(
            {"path": "/", "headers": {name: "1"}}
            for name in [
                "Host",
                "content-length",
                "Transfer-Encoding",
                "X-Nudge-Attempt",
                "A: b",
                "A\n",
            ]
        ),
        {"path": "/", "headers": {"A": "b\r\nC: d"}},
    ],
    ids=str,
)
async def test_a_job_cannot_leave_its_backend_or_split_a_header(serve, backend, job):
    nudge = await serve(backend=f"{backend.url}/base")
    assert (await nudge.api.post("/v1/jobs", json=job)).status_code == 422


async def test_an_odd_but_harmless_path_is_encoded(serve, backend):
    nudge = await serve(backend=f"{backend.url}/base")
    await nudge.ended(await nudge.submit("/@other.test/é ..x?q=../a#b"))
    assert backend.targets == ["/base/@other.test/%C3%A9%20..x?q=../a%23b"]


async def test_deep_json_is_rejected(serve):
    document = '{"path": "/", "json": ' + "[" * 100_000 + "]" * 100_000 + "}"
    response = await (await serve()).api.post("/v1/jobs", content=document)
    assert response.status_code == 422
    assert "recursion limit" in response.json()["detail"]


def test_the_api_needs_a_token_or_open_api_to_listen_beyond_loopback():
    flags = {"backend": ["http://a"], "api_listen": "0.0.0.0:8081"}
    with pytest.raises(InputError, match="--api-token"):
        Sources(flags).load()
    assert Sources(flags | {"api_token": "t"}).load().api_listen.host == "0.0.0.0"
    assert Sources(flags | {"open_api": True}).load().api_listen.host == "0.0.0.0"


@pytest.mark.parametrize("open_metrics", [False, True])
async def test_the_token_guards_all_but_the_probes(serve, open_metrics):
    api = (await serve(api_token="sesame", open_metrics=open_metrics)).api
    expected = {
        "/healthz": 200,
        "/readyz": 200,
        "/v1/status": 401,
        "/v1/jobs": 401,
        "/metrics": 200 if open_metrics else 401,
    }
    wrong = {"Authorization": "Bearer sesam"}
    assert {path: (await api.get(path, headers=wrong)).status_code for path in expected} == expected
    assert (
        await api.get("/v1/jobs", headers={"Authorization": "Bearer sesame"})
    ).status_code == 200


async def test_a_page_on_another_origin_cannot_submit(serve):
    nudge = await serve()
    for headers, status in [
        ({"Origin": "https://other.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://rebound.test:8081", "Host": "rebound.test:8081"}, 403),
        ({"Origin": nudge.api_url}, 202),
    ]:
        assert (
            await nudge.api.post("/v1/jobs", json={"path": "/"}, headers=headers)
        ).status_code == status


@pytest.mark.slow
async def test_credentials_show_nowhere(serve_process, backend, tmp_path):
    nudge = await serve_process(
        "--backend", backend.url, "--api-token=t-s3cret", "--log-level=debug"
    )
    nudge.api.headers["Authorization"] = "Bearer t-s3cret"
    backend.handler = lambda call: call.reset()
    job = await nudge.submit("/a?key=s3cret", headers={"Authorization": "s3cret"}, max_attempts=1)
    assert re.fullmatch("[0-9a-f]{43}", job)
    paths = [
        f"/v1/jobs/{job}?wait=30",
        f"/v1/jobs/{job}/result",
        "/v1/jobs",
        "/v1/status",
        "/metrics",
    ]
    answers = [await nudge.api.get(path) for path in paths]
    answers.append(await nudge.api.post("/v1/jobs", json={"headers": {"A": "s3cret\n"}}))
    answers.append(await nudge.proxy.get("/?key=s3cret", headers={"Cookie": "s3cret"}))
    assert "s3cret" not in "".join(answer.text for answer in answers) + nudge.child.output
    assert {file.stat().st_mode & 0o777 for file in tmp_path.glob("jobs.db*")} == {0o600}
    with pytest.raises(InputError) as refusal:
        Sources({"backend": ["http://user:s3cret@a"]}).load()
    assert "s3cret" not in str(refusal.value)


async def test_a_stored_page_is_sandboxed(serve, backend):
    nudge = await serve()
    backend.handler = lambda call: call.respond(
        body=b"<script>", content_type="text/html", set_cookie="a=b"
    )
    result = await nudge.api.get(f"/v1/jobs/{await nudge.submit('/')}/result?wait=30")
    assert result.headers["content-security-policy"].startswith("sandbox;")
    assert result.headers["x-content-type-options"] == "nosniff"
    assert "set-cookie" not in result.headers


async def test_hints_can_be_turned_off(serve, backend):
    nudge = await serve(x1=1, hints=False)
    await nudge.get("/hold")
    holder = await backend.held()
    large = await nudge.enqueue("/large", 5)
    liar = await nudge.enqueue("/liar", 0.001)
    holder.respond()
    await large.status()
    await liar.status()
    assert backend.targets == ["/hold", "/large", "/liar"]


async def test_results_being_read_count_as_buffered(serve, backend):
    nudge = await serve(max_buffered="16MB")
    backend.handler = lambda call: call.respond(body=bytes(15_000_000))
    path = f"/v1/jobs/{await nudge.submit('/')}/result?wait=30"
    stalled = await nudge.connect(
        f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode(), api=True
    )
    assert await stalled.status() == 200
    assert (await nudge.api.get(path)).status_code == 503
