"""The API port's HTTP behaviour, where it differs from that of plain uvicorn."""

import re

from tests.support.client import eventually

GET = b"GET %b HTTP/1.1\r\nHost: localhost\r\n\r\n"
POST = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\n"
JOB = b'Content-Length: 13\r\n\r\n{"path": "/"}'


def statuses(answers):
    return [int(status) for status in re.findall(rb"HTTP/1.1 (\d+)", answers)]


async def test_an_offer_of_h2c_keeps_its_body_and_what_follows(serve):
    offer = POST + b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: A\r\n"
    connection = await (await serve()).connect((offer + JOB) * 2 + b"nonsense\r\n", api=True)
    assert statuses(await connection.rest()) == [202, 202, 400]


async def test_a_bad_body_is_answered_in_order_and_makes_no_job(serve):
    nudge = await serve()
    broken = POST + b'Transfer-Encoding: chunked\r\n\r\nd\r\n{"path": "/"}\r\nnonsense'
    connection = await nudge.connect(GET % b"/healthz" + broken, api=True)
    assert statuses(await connection.rest()) == [200, 400]
    assert (await nudge.api.get("/v1/jobs")).json()["jobs"] == []


async def test_an_endless_pipeline_is_answered_up_to_a_point(serve):
    connection = await (await serve()).connect(GET % b"/healthz" * 600, api=True)
    assert statuses(await connection.rest()) == [200] * 64


async def test_a_surplus_connection_is_rejected_until_another_closes(serve):
    nudge = await serve(header_timeout="1h", max_connections=2)
    first, second, third = [await nudge.connect(api=True) for _ in range(3)]
    assert statuses(await third.rest()) == [503]
    second.send(GET % b"/healthz")
    assert await second.status() == 200
    first.close(), third.close()
    await eventually(lambda: len(nudge.scheduler._api_port._connections) == 1)
    assert await (await nudge.connect(GET % b"/healthz", api=True)).status() == 200


async def test_silent_and_idle_connections_are_closed(serve):
    nudge = await serve(header_timeout="50ms", idle_timeout="1h")
    assert await (await nudge.connect(api=True)).rest() == b""
    nudge = await serve(header_timeout="1h", idle_timeout="50ms")
    assert (await (await nudge.connect(GET % b"/healthz", api=True)).rest()).endswith(b"ok\n")


async def test_an_unauthenticated_client_is_rejected_before_its_body_and_a_trailer_is_no_token(
    serve,
):
    nudge = await serve(api_token="sesame")
    asking = await nudge.connect(
        POST + b"Expect: 100-continue\r\nContent-Length: 9\r\n\r\n", api=True
    )
    assert await asking.status() == 401
    late = b"Transfer-Encoding: chunked\r\n\r\n0\r\nAuthorization: Bearer sesame\r\n\r\n"
    assert await (await nudge.connect(POST + late, api=True)).status() == 401
    for path in (b"/%761/jobs", b"/static/../v1/jobs", b"/static/%2e%2e/v1/jobs"):
        assert await (await nudge.connect(GET % path, api=True)).status() in (401, 404)


async def test_a_wait_ends_with_its_connection(serve):
    nudge = await serve()
    path = f"/v1/jobs/{await nudge.submit('/hold')}?wait=1h"
    connection = await nudge.connect(GET % path.encode(), api=True)
    await eventually(lambda: nudge.scheduler.jobs._waiters)
    connection.close()
    await eventually(lambda: not nudge.scheduler.jobs._waiters)


async def test_a_reader_that_stalls_is_cut_off(serve, backend):
    nudge = await serve(send_timeout="200ms")
    backend.handler = lambda call: call.respond(body=bytes(15_000_000))
    await nudge.connect(
        GET % f"/v1/jobs/{await nudge.submit('/')}/result?wait=30".encode(), api=True
    )
    await eventually(lambda: nudge.scheduler.core.limits.budget.used > 1000)
    await eventually(lambda: not nudge.scheduler.core.limits.budget.used)


async def test_head_is_get_without_the_body(serve):
    answer = await (await serve()).api.head("/healthz")
    assert (answer.status_code, answer.headers["content-length"], answer.text) == (200, "3", "")
