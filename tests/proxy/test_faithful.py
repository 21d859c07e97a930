"""The proxy changes nothing but the order."""

# ruff: noqa: E501 - messages are easier to read whole
import asyncio
import gzip
import random
import ssl
import sys

import httpx
import pytest
import trustme

from nudge_scheduler.children import free_port
from tests.support.client import eventually
from tests.support.programs import wait_for_port
from tests.support.tls import over_tls_too

pytestmark = over_tls_too

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


async def test_bytes_pass_untouched_both_ways(serve, backend):
    nudge = await serve()
    target = "/hold//a/../%2Fb%ff;c?x=%20&x=2&&y=+"
    connection = await nudge.connect(
        f"GET {target} HTTP/1.1\r\nHost: shop.test\r\n".encode()
        + b"cOOkie: a\r\nX-Raw: \xe9\xff\r\ncOOkie: b\r\nX-Empty:\r\ntraceparent: 00-ab-cd-01\r\n\r\n"
    )
    call = await backend.held()
    assert call.target == target
    assert call.fields[:6] == [
        (b"Host", b"shop.test"),
        (b"cOOkie", b"a"),
        (b"X-Raw", b"\xe9\xff"),
        (b"cOOkie", b"b"),
        (b"X-Empty", b""),
        (b"traceparent", b"00-ab-cd-01"),
    ]
    body = gzip.compress(b"hello")
    head = b"HTTP/1.1 299 Odd Reason\r\nSet-Cookie: a\r\nset-cookie: \xe9\r\nContent-Encoding: gzip\r\n"
    call.send(head + b"Content-Length: %d\r\n\r\n" % len(body) + body)
    received = await connection.head()
    assert received.startswith(head + b"Server-Timing: queue;dur=")
    assert received.count(b"\r\n") == 7
    assert await connection.reader.readexactly(len(body)) == body


async def test_hop_by_hop_headers_stop_here(serve, backend):
    nudge = await serve()
    backend.handler = lambda call: call.respond(connection="x-private", x_private=1, keep_alive=1)
    hops = {
        "Connection": "X-Private, Content-Length",
        "X-Private": "1",
        "TE": "trailers",
        "Proxy-Authorization": "x",
    }
    response = await nudge.proxy.post("/", headers=hops, content=b"body")
    [call] = backend.calls
    assert not {name.lower() for name in hops} & call.headers.keys()
    assert call.body == b"body"
    assert set(response.headers) == {"server-timing", "content-length"}


@pytest.mark.parametrize(
    ("trusted", "expected"),
    [
        ("192.0.2.0/24", ["127.0.0.1", "http", "shop.test", None]),
        ("127.0.0.0/8", ["192.0.2.7, 127.0.0.1", "https", "outer.test", "for=x"]),
    ],
)
async def test_forwarding_headers_are_believed_only_from_trusted_proxies(
    serve, backend, trusted, expected
):
    nudge = await serve(trusted_proxy=trusted)
    forwarded = {
        "x-forwarded-for": "192.0.2.7",
        "x-forwarded-proto": "https",
        "x-forwarded-host": "outer.test",
        "forwarded": "for=x",
    }
    await nudge.proxy.get("/", headers={"host": "shop.test", **forwarded})
    assert [backend.calls[0].headers.get(name) for name in forwarded] == expected


async def test_a_base_path_and_the_backends_own_host(serve, backend):
    nudge = await serve(backend=f"{backend.url}/base/", keep_host=False)
    await nudge.proxy.get("/a?b")
    assert await (await nudge.get("/%2e%2e/admin")).status() == 400
    assert backend.targets == ["/base/a?b"]
    assert backend.calls[0].headers["host"] == backend.url.partition("//")[2]


@pytest.mark.slow
@pytest.mark.parametrize("bytewise", [False, True])
@pytest.mark.parametrize(
    ("message", "seen"),
    [
        (b"POST /a HTTP/1.0\r\nContent-Length: 2\r\n\r\nhi", ("POST", "/a", b"hi", [])),
        (
            b"PUT /a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n1;x=y\r\nh\r\n1\r\ni\r\n0\r\n\r\n",
            ("PUT", "/a", b"hi", []),
        ),
        (
            b"PUT /a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nSum: 1\r\n\r\n",
            ("PUT", "/a", b"hi", [(b"sum", b"1")]),
        ),
        (b"GET /a HTTP/1.1\r\nHost: h\r\nContent-Length: 2\r\n\r\nhi", ("GET", "/a", b"hi", [])),
        (b"GET http://elsewhere.test?q HTTP/1.1\r\nHost: h\r\n\r\n", ("GET", "/?q", b"", [])),
        (b"OPTIONS * HTTP/1.1\r\nHost: h\r\n\r\n", ("OPTIONS", "*", b"", [])),
        (
            b"POST /a HTTP/1.1\r\nHost: h\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\n"
            b"HTTP2-Settings: AA\r\nContent-Length: 2\r\n\r\nhi",
            ("POST", "/a", b"hi", []),
        ),
    ],
    ids=["1.0", "chunked", "trailers", "get body", "absolute", "asterisk", "h2c"],
)
async def test_each_framing_of_a_request(serve, backend, message, seen, bytewise):
    connection = await (await serve()).connect()
    await connection.trickle(message, 1 if bytewise else len(message))
    assert await connection.status() == 200
    [call] = backend.calls
    assert (call.method, call.target, call.body, call.trailers) == seen
    assert not {"upgrade", "http2-settings"} & call.headers.keys()


@pytest.mark.parametrize("method", ["PATCH", "PROPFIND", "RENDER", "POSTPONE"])
async def test_any_method(serve, backend, method):
    nudge = await serve()
    for _ in range(2):
        assert (await nudge.proxy.request(method, "/", content=b"hi")).status_code == 200
    assert [(call.method, call.body) for call in backend.calls] == [(method, b"hi")] * 2


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        (b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n", 400),
        (b"Content-Length: 1\r\nContent-Length: 2\r\n", 400),
        (b"Content-Length: -1\r\n", 400),
        (b"Transfer-Encoding: gzip\r\n", 400),
        (b"Transfer-Encoding: gzip, chunked\r\n", 501),
        (b"Host: second\r\n", 400),
        (b"Space : before\r\n", 400),
        (b"Expect: magic\r\n", 417),
    ],
)
async def test_a_request_that_cannot_be_passed_on_is_rejected(serve, backend, fields, status):
    connection = await (await serve()).connect(b"POST / HTTP/1.1\r\nHost: h\r\n" + fields + b"\r\n")
    assert await connection.status() == status
    assert b'"detail"' in await connection.rest()
    assert not backend.calls


@pytest.mark.parametrize("client", [b"1.0", b"1.1"])
@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello",
        CHUNKED + b"2\r\nhe\r\n3;x\r\nllo\r\n0\r\n\r\n",
        b"HTTP/1.0 200 OK\r\n\r\nhello",
        b"HTTP/1.1 200\r\nConnection: close\r\n\r\nhello",
    ],
    ids=["length", "chunked", "1.0", "until close"],
)
async def test_each_framing_of_a_response(serve, backend, client, answer):
    backend.handler = lambda call: (call.send(answer), call.close())
    nudge = await serve()
    if client == b"1.1":
        assert (await nudge.proxy.get("/")).content == b"hello"
    else:
        connection = await nudge.connect(b"GET / HTTP/1.0\r\n\r\n")
        assert b"chunked" not in await connection.head()
        assert await connection.rest() == b"hello"


async def test_bodiless_responses_keep_their_length_and_the_pipeline_its_order(serve, backend):
    answers = {
        "/head": b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n",
        "/chunked-head": CHUNKED,
        "/304": b"HTTP/1.1 304 Not Modified\r\nContent-Length: 7\r\n\r\n",
        "/204": b"HTTP/1.1 204 No Content\r\n\r\n",
    }
    backend.handler = lambda call: call.send(answers[call.target])
    requests = "".join(
        f"{'HEAD' if 'head' in path else 'GET'} {path} HTTP/1.1\r\nHost: h\r\n\r\n"
        for path in answers
    )
    connection = await (await serve()).connect(requests.encode() * 10)
    for _ in range(10):
        assert b"Content-Length: 99" in await connection.head()
        assert await connection.status() == 200
        assert b"Content-Length: 7" in await connection.head()
        assert await connection.status() == 204


async def test_http_1_0_may_keep_its_connection(serve):
    connection = await (await serve()).connect()
    for _ in range(2):
        connection.send(b"GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
        assert b"Connection: keep-alive" in await connection.until(b'"/a"')


async def test_expect_and_interim_responses(serve, backend):
    nudge = await serve(max_body=10)
    head = b"POST /hold HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n"
    assert await (await nudge.connect(head % 11)).status() == 413
    connection = await nudge.connect(head % 2)
    assert await connection.status() == 100
    connection.send(b"hi")
    call = await backend.held()
    hints = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
    call.send(b"HTTP/1.1 100 Continue\r\n\r\n" + hints)
    assert await connection.head() == hints
    call.respond()
    assert await connection.status() == 200


async def test_a_stream_is_flushed_chunk_by_chunk_with_its_trailers(serve, backend):
    connection = await (await serve()).get("/hold")
    call = await backend.held()
    call.send(CHUNKED)
    await connection.head()
    for piece in (b"3\r\none\r\n", b"3\r\ntwo\r\n", b"0\r\nSum: 1\r\n\r\n"):
        call.send(piece)
        assert await connection.until(piece) == piece


@pytest.mark.slow
async def test_large_bodies_both_ways(serve, backend):
    body = random.Random(1).randbytes(20_000_000)
    backend.handler = lambda call: call.respond(body=call.body)
    assert (
        await (await serve(response_buffer="64KiB")).proxy.put("/", content=body)
    ).content == body


@pytest.mark.parametrize(
    "start",
    [
        b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf",
        CHUNKED + b"4\r\nhalf\r\n",
        CHUNKED + b"4\r\nhalf\r\nnonsense",
    ],
)
async def test_a_backend_that_dies_mid_body_never_looks_complete(serve, backend, start):
    nudge = await serve()
    backend.handler = lambda call: (call.send(start), call.close())
    try:
        assert (await nudge.proxy.get("/")).status_code == 502
    except httpx.RemoteProtocolError as error:
        assert "complete message body" in str(error)
    assert (await nudge.ended(await nudge.submit("/", max_attempts=1)))["state"] == "failed"


async def test_a_cut_response_resets_a_client_that_reads_until_close(serve, backend):
    connection = await (await serve()).connect(b"GET /hold HTTP/1.0\r\n\r\n")
    call = await backend.held()
    call.send(CHUNKED + b"4\r\nhalf\r\n")
    await connection.until(b"half")
    call.close()
    with pytest.raises(ConnectionResetError):
        await connection.rest()


async def test_https_is_verified(serve, backends, tmp_path, caplog):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("localhost").configure_cert(tls)
    authority.cert_pem.write_to_path(ca := str(tmp_path / "ca.pem"))
    secure = await backends(tls=tls)
    for url, trusted in ((secure.url, None), (secure.url.replace("localhost", "127.0.0.1"), ca)):
        caplog.clear()
        assert (
            await (await serve(backend=url, backend_ca=trusted, outage_grace=0)).proxy.get("/")
        ).status_code == 503
        await eventually(lambda: "certificate" in caplog.text)
    nudge = await serve(backend=secure.url, backend_ca=ca)
    for body in (b"small", bytes(3_000_000)):
        assert (await nudge.proxy.post("/", content=body)).status_code == 200
        assert secure.calls[-1].body == body


async def test_framing_between_large_chunks_is_no_oversized_header(serve, backend):
    nudge = await serve(max_header="1KiB")
    connection = await nudge.connect(
        b"PUT / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n"
    )
    for piece in [b"8000\r\n", bytes(0x8000), b"\r\n"] * 3 + [b"0\r\n\r\n"]:
        await connection.trickle(piece, len(piece))
    assert await connection.status() == 200
    assert len(backend.calls[0].body) == 3 * 0x8000


async def test_an_unknown_method_may_come_in_pieces(serve, backend):
    connection = await (await serve()).connect()
    await connection.trickle(b"FROB / HTTP/1.1\r\nHost: h\r\n\r\n", 3)
    assert await connection.status() == 200
    assert backend.calls[0].method == "FROB"


async def test_an_endless_pipeline_is_answered_up_to_a_point_and_closed(serve):
    offer = b"GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n"
    answers = await (await (await serve()).connect(offer * 600)).rest()
    assert (answers.count(b" 200 "), answers.count(b"Connection: close")) == (64, 1)


async def test_a_backend_that_rejects_a_large_body_unread_is_heard(serve, children):
    port = free_port()  # http.server answers a POST with 501, and disconnects
    children(sys.executable, "-m", "http.server", "--bind=127.0.0.1", port)
    await asyncio.to_thread(wait_for_port, port)
    nudge = await serve(backend=f"http://127.0.0.1:{port}")
    for _ in range(10):
        assert (await nudge.proxy.post("/", content=bytes(8_000_000))).status_code == 501


async def test_whitespace_around_a_value_is_no_part_of_it(serve, backend):
    nudge = await serve()
    job = b'{"path": "/job"}'
    head = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost \r\nIdempotency-Key: %b\r\nContent-Length: %d\r\n\r\n"
    for key in (b"k1", b"k1 ", b" k1\t"):
        assert await (await nudge.connect(head % (key, len(job)) + job, api=True)).status() == 202
    assert len((await nudge.api.get("/v1/jobs")).json()["jobs"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2, 3, 7, 1000])
async def test_unknown_methods_and_raw_targets_pass_in_a_pipeline(serve, cleanup, step):
    lines = []

    async def record(reader, writer):  # h11 would reject the raw bytes
        lines.append((await reader.readuntil(b"\r\n\r\n")).partition(b" HTTP/1.1")[0])
        writer.write(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
        writer.close()

    raw = await cleanup.enter_async_context(await asyncio.start_server(record, "127.0.0.1", 0))
    nudge = await serve(backend=f"http://127.0.0.1:{raw.sockets[0].getsockname()[1]}")
    sent = {
        b"GET /a": b"\r\n",
        b"FROB /b": b"Content-Length: 12\r\n\r\n\r\n\r\nFROB /x \r\n",
        "GET /café?q=日本".encode(): b"\r\n",
        b"M-SEARCH2 /c": b"Transfer-Encoding: chunked\r\n\r\n4\r\n\r\n\r\n\r\n0\r\n\r\n",
        b"frob /\xff": b"\r\n",
    }
    connection = await nudge.connect()
    await connection.trickle(
        b"".join(b"%b HTTP/1.1\r\nHost: h\r\n%b" % each for each in sent.items()), step
    )
    assert [await connection.status() for _ in sent] == [204] * len(sent)
    assert lines == list(sent)
