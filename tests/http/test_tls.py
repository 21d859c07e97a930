"""The end of a response over TLS, and which certificates are trusted."""

import asyncio
import contextlib
import random
import socket
import ssl

import httpx
import pytest

from nudge_scheduler.children import free_port
from tests.support.programs import program, run

https = pytest.mark.parametrize("authority", ["https"], indirect=True)
NO_LENGTH = b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n"


@https
async def test_a_cut_response_with_no_length_is_not_taken_for_whole(serve, backend):
    nudge = await serve()
    backend.handler = lambda call: call.send(NO_LENGTH + b"half")
    async with nudge.proxy.stream("GET", "/") as answer:
        backend.calls[0].reset()
        with pytest.raises(httpx.RemoteProtocolError):
            await answer.aread()
    backend.handler = lambda call: (call.send(NO_LENGTH + b"half"), later(call.reset))
    job = await nudge.ended(await nudge.submit("/", max_attempts=1))
    assert (job["state"], "closure alert" in job["error"]) == ("failed", True)


def later(action):
    asyncio.get_running_loop().call_later(0.05, action)


@pytest.mark.slow
@https
@pytest.mark.parametrize("framed", [False, True])
async def test_a_slow_reader_gets_all_that_came_before_the_close(serve, authority, framed):
    content = random.Random(1).randbytes(12_000_000)
    head = b"HTTP/1.1 200 OK\r\nContent-Length: 12000000\r\n\r\n" if framed else NO_LENGTH

    def answer(listener):
        """Like most servers, send the closure alert and disconnect without awaiting a reply."""
        with authority.server.wrap_socket(listener.accept()[0], server_side=True) as connection:
            connection.recv(65536)
            connection.sendall(head + content)
            connection.setblocking(False)
            with contextlib.suppress(ssl.SSLWantReadError):
                connection.unwrap()

    async def read_slowly():
        received = bytearray()
        async with nudge.proxy.stream("GET", "/") as response:
            async for piece in response.aiter_raw():
                received += piece
                await asyncio.sleep(0.002)
        return received == content

    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"https://localhost:{listener.getsockname()[1]}"
        nudge = await serve(backend=url, response_buffer="64KiB")
        for _ in range(8):
            _, whole = await asyncio.gather(asyncio.to_thread(answer, listener), read_slowly())
            assert whole


@pytest.fixture
def plain_authority(tmp_path):
    """As a tutorial has one made: with no key usage, which Python 3.13 would reject."""
    (tmp_path / "names").write_text("subjectAltName=DNS:localhost")
    new = "req -newkey rsa:2048 -nodes"
    for command in (
        f"{new} -x509 -subj /CN=authority -keyout ca.key -out ca.pem",
        f"{new} -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -extfile names -out server.pem",
    ):
        run(program("openssl"), *command.split(), cwd=tmp_path, check=True)
    return tmp_path / "ca.pem", tmp_path / "server.pem", tmp_path / "server.key"


@pytest.mark.slow
async def test_a_plain_private_authority_is_trusted(
    serve, backends, redis_servers, plain_authority
):
    ca, certificate, key = plain_authority
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate, key)
    backend, port = await backends(tls=tls), free_port()
    redis_servers(
        config=f"tls-port {port}\ntls-cert-file {certificate}\ntls-key-file {key}\n"
        "tls-auth-clients no\n"
    )
    store = f"rediss://localhost:{port}?ssl_ca_certs={ca}"
    nudge = await serve(backend=backend.url, backend_ca=str(ca), store=store)
    assert (await nudge.proxy.get("/")).status_code == 200
    refusal = await (await serve(backend=backend.url, outage_grace=0)).proxy.get("/")
    assert "certificate that failed verification" in refusal.json()["detail"]


@https
@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_a_demand_for_a_client_certificate_is_named(serve, authority, version):
    authority.server.verify_mode, authority.server.maximum_version = ssl.CERT_REQUIRED, version

    def demand(listener):
        with listener.accept()[0] as plain, contextlib.suppress(OSError):
            authority.server.wrap_socket(plain, server_side=True)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        nudge = await serve(
            backend=f"https://localhost:{listener.getsockname()[1]}", outage_grace=0
        )
        _, reply = await asyncio.gather(asyncio.to_thread(demand, listener), nudge.proxy.get("/"))
    assert "client certificate" in reply.json()["detail"]
