from functools import partial, wraps

import pytest
from fastapi import FastAPI
from flask import Flask
from werkzeug import Request, Response

from nudge_scheduler.app_server.interface import NotAnApp, resolve_app


def wsgi(environ, start_response, extra=None): ...
async def asgi3(scope, receive, send, extra=None): ...
async def async_wsgi(environ, start_response): ...
async def async_factory(): ...


def asgi2(connection):
    return partial(asgi3, connection)


class WsgiClass:
    def __init__(self, environ, start_response): ...
    def __iter__(self): ...


class Asgi2Class:
    def __init__(self, scope): ...
    async def __call__(self, receive, send): ...


class Asgi3Class:
    def __init__(self, scope, receive, send): ...
    def __await__(self): ...


class Point:
    def __init__(self, x, y): ...


def decorated(function):
    return wraps(function)(lambda *args, **options: function(*args, **options))


APPS = {
    "wsgi": [
        wsgi,
        WsgiClass,
        Flask("test"),
        Flask("test").wsgi_app,
        partial(wsgi, extra=1),
        partial(lambda extra, e, s: [], 1),
        decorated(wsgi),
        Request.application(lambda request: Response()),
    ],
    "asgi": [
        asgi3,
        Asgi3Class,
        FastAPI(),
        partial(asgi3, extra=1),
        decorated(asgi3),
        lambda a, b, c: asgi3(a, b, c),
    ],
}


@pytest.mark.parametrize(("kind", "app"), [(kind, app) for kind in APPS for app in APPS[kind]])
def test_an_app_is_recognized_and_so_is_its_factory(kind, app):
    for target in (app, lambda: app, lambda config=None, debug=False: app, decorated(lambda: app)):
        assert resolve_app(target) == (app, kind)


@pytest.mark.parametrize(
    ("target", "said"),
    [
        ("text", "it is of type str"),
        (lambda: None, "what it returns is of type NoneType"),
        (lambda config: Flask("test"), r"it takes \(config\)"),
        (lambda config: FastAPI(), r"it takes \(config\)"),
        (lambda request: request.user, r"it takes \(request\)"),
        (lambda a, b, c: 0, r"it takes \(a, b, c\)"),
        (asgi2, r"it takes \(connection\)"),
        (Asgi2Class, r"it takes \(scope\)"),
        (Point, r"it takes \(x, y\)"),
        (async_wsgi, r"it is async and takes \(environ, start_response\)"),
        (async_factory, r"it is async and takes \(\)"),
    ],
)
def test_anything_else_is_rejected_with_the_reason(target, said):
    with pytest.raises(NotAnApp, match=said):
        resolve_app(target)


@pytest.mark.parametrize("decorate", [decorated, lambda function: function])
def test_a_type_error_in_a_factory_is_not_hidden(decorate):
    with pytest.raises(TypeError, match="has no len"):
        resolve_app(decorate(lambda: len(1)))
