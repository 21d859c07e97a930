"""What HTTP asks of a gateway, and where the proxy departs from it."""

import time
from email.utils import parsedate_to_datetime

import pytest


async def test_the_schedulers_own_responses_have_a_date(serve, backend):
    backend.handler = lambda call: call.reset()
    nudge = await serve(api_token="secret")
    token = {"Authorization": "Bearer secret"}
    before = int(time.time())
    answers = [
        await nudge.proxy.get("/"),
        await nudge.api.get("/healthz"),
        await nudge.api.get("/v1/status"),
        await nudge.api.get("/missing", headers=token),
        await nudge.api.post("/v1/jobs", json={"path": "/"}, headers=token),
    ]
    assert [answer.status_code for answer in answers] == [502, 200, 401, 404, 202]
    for answer in answers:
        [date] = answer.headers.get_list("date")
        assert before - 1 <= parsedate_to_datetime(date).timestamp() <= time.time()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "stated", "status", "passed_on"),
    [
        ("OPTIONS", "0", 200, []),
        ("TRACE", "00", 501, []),
        ("OPTIONS", "1", 200, ["0"]),
        ("TRACE", "10", 200, ["9"]),
        ("TRACE", "9" * 5000, 200, ["999999998"]),
        ("OPTIONS", "many", 200, ["many"]),
        ("GET", "0", 200, ["0"]),
    ],
    ids=range(7),
)
async def test_max_forwards(serve, backend, method, stated, status, passed_on):
    answer = await (await serve()).proxy.request(method, "/", headers={"Max-Forwards": stated})
    assert answer.status_code == status
    assert [call.headers["max-forwards"] for call in backend.calls] == passed_on


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "host", "status"),
    [
        ("/", "a b/c", 400),
        ("/", "a/c", 400),
        ("/", "user@a", 400),
        ("/", "a:80x", 400),
        ("/", "[::1", 400),
        ("http://a\\b/", "a", 400),
        ("/", "my_service.internal:8080", 200),
        ("/", "[::1]:80", 200),
        ("/", "", 200),
    ],
)
async def test_an_invalid_host_is_rejected(serve, target, host, status):
    connection = await (await serve()).connect(
        f"GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode()
    )
    assert await connection.status() == status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "status"),
    [
        (b"\x16\x03\x01\x02\x00", 400),
        (b"GET /a b HTTP/1.1\r\n", 400),
        (b"GET /a\x00 HTTP/1.1\r\n", 400),
        (b"GET /a\rX: y HTTP/1.1\r\n", 400),
        (b"G(T / HTTP/1.1\r\n", 400),
        (b"GET /\r\n", 400),
        (b"GET /" + b"a" * 2000, 431),
        (b"GET /" + b"a" * 2000 + b" HTTP/1.0\r\n\r\n", 431),
        (b"GET /slow", 408),
    ],
    ids=range(9),
)
async def test_a_bad_first_line(serve, backend, line, status):
    nudge = await serve(max_header="1KiB", header_timeout="500ms" if status == 408 else "1h")
    assert await (await nudge.connect(line)).status() == status
    assert not backend.calls
