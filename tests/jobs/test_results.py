"""How a stored result is served, on both ports."""

import gzip

import pytest

WAIT = {"Prefer": "respond-async, wait=30"}


@pytest.fixture
async def nudge(serve, store):
    return await serve(store=store, respond_async=True)


async def results(nudge, headers=None, method="GET"):
    job = await nudge.submit("/")
    return [
        await port.request(method, f"{base}/jobs/{job}/result?wait=30", headers=headers)
        for port, base in ((nudge.api, "/v1"), (nudge.proxy, "/_nudge"))
    ]


async def test_a_result_is_served_in_ranges(nudge, backend):
    whole = b"0123456789"
    backend.handler = lambda call: call.respond(body=whole, accept_ranges="bytes", etag='"a"')
    for asked, condition, expected in [
        ("bytes=2-4", None, (206, b"234", "bytes 2-4/10")),
        ("bytes=8-", '"a"', (206, b"89", "bytes 8-9/10")),
        ("bytes=9-99", None, (206, b"9", "bytes 9-9/10")),
        ("bytes=-3", None, (206, b"789", "bytes 7-9/10")),
        ("bytes=-99", None, (206, whole, "bytes 0-9/10")),
        ("bytes=2-4", '"b"', (200, whole, None)),
        *((bad, None, (200, whole, None)) for bad in ("bytes=4-2", "bytes=-", "bytes=0-1,3-4")),
    ]:
        headers = {"Range": asked} | ({"If-Range": condition} if condition else {})
        for got in await results(nudge, headers):
            assert (got.status_code, got.content, got.headers.get("Content-Range")) == expected
            assert got.headers["Accept-Ranges"] == "bytes"
    for asked in ("bytes=10-", "bytes=-0"):
        for got in await results(nudge, {"Range": asked}):
            assert (got.status_code, got.headers["Content-Range"]) == (416, "bytes */10")
    for got in await results(nudge, {"Range": "bytes=2-4"}, "HEAD"):
        assert (got.status_code, got.headers["Content-Length"]) == (200, "10")


async def test_another_status_neither_offers_nor_serves_ranges(nudge, backend):
    backend.handler = lambda call: call.respond(404, b"missing", accept_ranges="bytes")
    for got in await results(nudge, {"Range": "bytes=0-1"}):
        assert (got.status_code, got.text) == (404, "missing")
        assert "Accept-Ranges" not in got.headers


@pytest.mark.parametrize("status", [600, 999])
async def test_a_status_over_599_is_served(nudge, backend, status):
    backend.handler = lambda call: call.respond(status, b"odd")
    assert [(got.status_code, got.text) for got in await results(nudge)] == [(status, "odd")] * 2


@pytest.mark.parametrize("compressed_twice", [False, True])
async def test_a_transfer_coding_is_labelled(nudge, backend, compressed_twice):
    body, head = gzip.compress(b"text"), b"Transfer-Encoding: gzip, chunked\r\n"
    if compressed_twice:
        body, head = gzip.compress(body), head + b"Content-Encoding: gzip\r\n"
    message = b"HTTP/1.1 200 OK\r\n%b\r\n%x\r\n%b\r\n0\r\n\r\n" % (head, len(body), body)
    backend.handler = lambda call: call.send(message)
    served = [*await results(nudge), await nudge.proxy.get("/", headers=WAIT)]
    assert [got.content for got in served] == [b"text"] * 3


async def test_head_reports_the_backends_length(nudge, backend):
    backend.handler = lambda call: call.respond(body=bytes(1234))
    got = await nudge.proxy.head("/", headers=WAIT)
    assert got.headers["Content-Length"] == "1234"
    stored = await nudge.api.get(f"/v1/jobs/{got.headers['X-Nudge-Job-Id']}/result")
    assert (stored.headers["Content-Length"], stored.content) == ("0", b"")
    backend.handler = lambda call: call.send(b"HTTP/1.1 200 OK\r\n\r\n")
    assert "Content-Length" not in (await nudge.proxy.head("/", headers=WAIT)).headers


async def test_a_response_to_a_preference_varies_by_it(nudge, backend):
    backend.handler = lambda call: call.respond(vary="Accept")
    assert (await nudge.proxy.get("/", headers=WAIT)).headers["Vary"] == "Accept, Prefer"
    accepted = await nudge.proxy.get("/", headers={"Prefer": "respond-async"})
    assert (accepted.status_code, accepted.headers["Vary"]) == (202, "Prefer")
    assert (await nudge.proxy.get("/")).headers["Vary"] == "Accept, Prefer"


@pytest.mark.parametrize("status", [200, 204, 300, 301, 302, 303, 304, 307, 308])
async def test_a_redirect_fails_a_job_unless_the_work_was_done(serve, backend, status):
    target = "https://u:s3cret@shop.test/a;sid=s3cret?token=s3cret"
    backend.handler = lambda call: call.respond(status, b"", location=target)
    nudge = await serve()
    job = await nudge.ended(await nudge.submit("/a?token=s3cret"))
    if status in (200, 204, 303, 304):
        assert (job["state"], job["error"]) == ("succeeded", None)
    else:
        assert (job["state"], job["attempts"]) == ("failed", 1)
        assert f"{status}, a redirect to https://shop.test/a, " in job["error"]
    assert (await nudge.api.get(f"/v1/jobs/{job['id']}/result")).status_code == status


@pytest.mark.slow
async def test_a_job_can_say_that_it_is_https_to_a_django_that_insists(
    serve, tmp_path, monkeypatch
):
    (tmp_path / "secure.py").write_text(
        "from django.conf import settings\n"
        "from django.core.wsgi import get_wsgi_application\n"
        "from django.http import HttpResponse\n"
        "from django.urls import path\n"
        "settings.configure(ROOT_URLCONF='secure', ALLOWED_HOSTS=['*'], SECURE_SSL_REDIRECT=True,\n"
        "    SECRET_KEY='k', MIDDLEWARE=['django.middleware.security.SecurityMiddleware'])\n"
        "urlpatterns = [path('', lambda request: HttpResponse('ran'))]\n"
        "app = get_wsgi_application()\n"
    )
    monkeypatch.chdir(tmp_path)
    nudge = await serve(backend=[], app="secure:app")
    plain = await nudge.ended(await nudge.submit("/"))
    assert (plain["state"], '"scheme": "https"' in plain["error"]) == ("failed", True)
    secure = await nudge.submit("/", scheme="https")
    assert (await nudge.api.get(f"/v1/jobs/{secure}/result?wait=30")).text == "ran"
