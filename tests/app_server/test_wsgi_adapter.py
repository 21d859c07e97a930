"""The corners of PEP 3333, with the app on one end of a pair of sockets."""

import gzip
import http.client
import io
import socket
import sys
import tempfile
import threading
from wsgiref.validate import validator

import pytest

from nudge_scheduler.app_server import output
from nudge_scheduler.app_server.clients import Clients
from nudge_scheduler.app_server.wsgi import Call, FileWrapper, make_environ

TEXT = [("Content-Type", "text/plain")]
CONTENT = bytes(range(256)) * 2000


def environ_of(method="GET", target="/", fields=(), body=b""):
    file = io.BytesIO()
    file.write(body)
    return make_environ(method.encode(), target.encode(), fields, file, Clients([]))


def ask(app, method="GET", **request):
    ours, theirs = socket.socketpair()

    def serve():
        with theirs:
            out = output.Output(theirs, lambda _: None)
            Call(environ_of(method, **request), out, lambda: None).run(app)

    (thread := threading.Thread(target=serve)).start()
    with ours, http.client.HTTPResponse(ours, method=method) as response:
        try:
            response.begin()
            response.body = response.read()
        finally:
            thread.join()
        assert ours.recv(1) == b""
    return response


def answering(body, headers=(), status="200 OK"):
    return lambda environ, start_response: start_response(status, list(headers)) and body


def test_the_environ_is_valid_and_a_chunked_body_has_a_length():
    seen = {}

    def app(environ, start_response):
        seen.update(environ)
        start_response("200 OK", TEXT)(b"written ")
        return [environ["wsgi.input"].read(100)]

    fields = [(b"Cookie", b"a=1"), (b"cookie", b"b=2"), (b"Transfer-Encoding", b"chunked")]
    response = ask(validator(app), "POST", target="/caf%E9?a=%2F", fields=fields, body=b"abc")
    assert response.body == b"written abc"
    assert (seen["CONTENT_LENGTH"], seen["PATH_INFO"]) == ("3", "/caf\xe9")
    assert (seen["HTTP_COOKIE"], seen["RAW_URI"]) == ("a=1; b=2", "/caf%E9?a=%2F")


@pytest.mark.parametrize(
    ("target", "path"), [("/shop/a", "/a"), ("/shop", ""), ("/shops", "/shops"), ("/a", "/a")]
)
def test_the_variable_script_name_mounts_the_app(monkeypatch, target, path):
    monkeypatch.setenv("SCRIPT_NAME", "/shop/")
    environ = environ_of(target=target, fields=[(b"SCRIPT_NAME", b"/forged")])
    assert (environ["SCRIPT_NAME"], environ["PATH_INFO"]) == ("/shop", path)


@pytest.mark.parametrize(
    ("chain", "client"),
    [
        ("192.0.2.1, 192.0.2.2, 10.0.0.1", ("192.0.2.2", 0)),
        ("10.0.0.2, ::ffff:10.0.0.1", ("10.0.0.2", 0)),
        ("192.0.2.1:81, 10.0.0.1:82", ("192.0.2.1", 81)),
        ("[2001:db8::1]:81", ("2001:db8::1", 81)),
        ("2001:db8::1", ("2001:db8::1", 0)),
        ("unknown,10.0.0.1", ("unknown", 0)),
    ],
)
def test_the_client_is_the_last_address_that_is_not_trusted(chain, client):
    assert Clients(["10.0.0.0/8"]).find(chain) == client


def test_an_app_can_replace_its_status_until_the_body_begins():
    def app(environ, start_response):
        start_response("200 OK", [("Content-Length", "1")])
        try:
            raise ValueError
        except ValueError:
            start_response("503 Unavailable", TEXT, sys.exc_info())
        yield b"sorry"

    response = ask(app)
    assert (response.status, response.body) == (503, b"sorry")


@pytest.mark.parametrize("error", [ValueError, SystemExit])
def test_an_error_is_a_500_before_the_body_and_cuts_the_response_after(error):
    def app(environ, start_response):
        start_response("200 OK", TEXT)
        if environ["PATH_INFO"] == "/late":
            yield b"part"
        raise error

    assert ask(app).status == 500
    with pytest.raises(http.client.IncompleteRead):
        ask(app, target="/late")


@pytest.mark.parametrize(
    "app",
    [
        answering([b""], [("A", "b\r\nSet-Cookie: c")]),
        answering([b""], [("A: b", "c")]),
        answering([b""], [("Content-Length", "-1")]),
        answering([b""], status="200 OK\r\nA: b"),
        answering(["text"]),
        lambda environ, start_response: [b"no status"],
    ],
)
def test_a_malformed_response_is_a_500(app, caplog):
    assert ask(app).status == 500
    assert "the WSGI app" in caplog.text


def test_hop_by_hop_headers_are_dropped_and_there_is_one_date():
    headers = [("Connection", "close"), ("Transfer-Encoding", "gzip"), ("Date", "today")]
    response = ask(answering([b"abc"], [*headers, ("Content-Length", "3")]))
    assert response.getheaders() == [("Date", "today"), ("Content-Length", "3")]
    assert ask(answering([])).getheader("Date").endswith("GMT")


@pytest.mark.parametrize(
    ("method", "status", "body"), [("GET", 200, b"aba"), ("HEAD", 200, b""), ("GET", 304, b"")]
)
def test_iteration_stops_where_the_response_ends(method, status, body, caplog):
    closed = []

    def app(environ, start_response):
        start_response(f"{status} Reason", [("Content-Length", "3")])
        try:
            while True:
                yield b"ab"
        finally:
            closed.append(True)

    response = ask(app, method)
    assert (response.status, response.body, closed) == (status, body, [True])
    assert "Exception" not in caplog.text


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize("headers", [[], [("Content-Length", "2")]])
def test_code_after_the_last_yield_runs(method, headers):
    ran = []

    def chunks():
        yield b"a"
        yield b"b"
        ran.append(True)

    ask(answering(chunks(), headers), method)
    assert ran


def test_a_quick_run_of_chunks_is_sent_together(monkeypatch):
    monkeypatch.setattr(output, "monotonic", lambda: 0.0)
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)  # Each send stays apart.
    watched, sends = [], []
    with ours, theirs:
        out = output.Output(theirs, watched.append)
        for _ in range(16):
            out.write(b"a")
            sends.append(ours.recv(2000))
        for _ in range(1000):
            out.write(b"b")
        assert (watched, out.flush(), out.flush()) == ([out], True, False)
        assert [*sends, ours.recv(2000)] == [b"a"] * 16 + [b"b" * 1000]


@pytest.mark.parametrize("length", [None, 1, 100_000, len(CONTENT) - 10])
@pytest.mark.parametrize("kind", ["plain", "temporary", "memory", "gzip"])
def test_a_file_is_sent_from_its_position_up_to_the_length(tmp_path, kind, length):
    (tmp_path / "plain").write_bytes(CONTENT)
    (tmp_path / "gzip").write_bytes(gzip.compress(CONTENT, 0))
    with {
        "plain": lambda: (tmp_path / "plain").open("rb"),
        "temporary": tempfile.NamedTemporaryFile,
        "memory": io.BytesIO,
        "gzip": lambda: gzip.open(tmp_path / "gzip"),
    }[kind]() as file:
        if file.writable():
            file.write(CONTENT)
        file.seek(0)
        file.read(10)
        assert bool(FileWrapper(file).extent()) == (kind in ("plain", "temporary"))
        headers = [("Content-Length", str(length))] if length else []
        assert ask(answering(FileWrapper(file), headers)).body == CONTENT[10:][:length]
        assert file.closed


def test_a_body_shorter_than_its_length_is_cut_visibly(tmp_path):
    (tmp_path / "file").write_bytes(CONTENT)
    for body in ([b"a"], FileWrapper((tmp_path / "file").open("rb"))):
        with pytest.raises(http.client.IncompleteRead):
            ask(answering(body, [("Content-Length", str(len(CONTENT) + 1))]))
