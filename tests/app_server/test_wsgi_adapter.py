"""The corners of PEP 3333, with the adapter under real uvicorn in this process."""

import sys
from wsgiref.validate import validator

import httpx
import pytest

from nudge_scheduler.app_server.wsgi import WsgiAdapter
from tests.support.apps import served
from tests.support.client import eventually

TEXT = [("Content-Type", "text/plain")]


async def ask(app, method="GET", path="/", **options):
    async with served(WsgiAdapter(app), lifespan="off") as client:
        return await client.proxy.request(method, path, **options)


async def test_the_environ_is_valid_and_a_chunked_body_has_a_length():
    seen = {}

    def app(environ, start_response):
        seen.update(environ)
        start_response("200 OK", TEXT)(b"written ")
        return [environ["wsgi.input"].read(100)]

    async def body():
        yield b"abc"

    cookies = [("Cookie", "a=1"), ("Cookie", "b=2")]
    response = await ask(validator(app), "POST", "/caf%E9", content=body(), headers=cookies)
    assert response.text == "written abc"
    assert (seen["CONTENT_LENGTH"], seen["PATH_INFO"]) == ("3", "/caf\xe9")
    assert seen["HTTP_COOKIE"] == "a=1; b=2"


async def test_an_app_can_replace_its_status_until_the_body_begins():
    def app(environ, start_response):
        start_response("200 OK", [("Content-Length", "1")])
        try:
            raise ValueError
        except ValueError:
            start_response("503 Unavailable", TEXT, sys.exc_info())
        yield b"sorry"

    response = await ask(app)
    assert (response.status_code, response.text) == (503, "sorry")


async def test_an_error_is_a_500_before_the_body_and_cuts_the_response_after():
    def app(environ, start_response):
        start_response("200 OK", TEXT)
        if environ["PATH_INFO"] == "/late":
            yield b"part"
        raise ValueError

    assert (await ask(app)).status_code == 500
    with pytest.raises(httpx.RemoteProtocolError):
        await ask(app, path="/late")


@pytest.mark.parametrize(
    ("method", "status", "body"), [("GET", 200, "aba"), ("HEAD", 200, ""), ("GET", 304, "")]
)
async def test_iteration_stops_where_the_response_ends(method, status, body, caplog):
    closed = []

    def app(environ, start_response):
        start_response(f"{status} Reason", [("Content-Length", "3")])
        try:
            while True:
                yield b"ab"
        finally:
            closed.append(True)

    response = await ask(app, method)
    assert (response.status_code, response.text) == (status, body)
    await eventually(lambda: closed)
    assert "Exception" not in caplog.text
