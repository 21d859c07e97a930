"""Finds out whether `--app` names an ASGI app, a WSGI app, or a factory that returns one.

The signature usually tells: ASGI takes three arguments, WSGI two and a factory none.
"""

import contextlib
import functools
import importlib
import inspect
from inspect import Parameter
from typing import Any, Literal, NamedTuple

Interface = Literal["asgi", "wsgi"]


class NotAnApp(Exception):
    """The object cannot be served. The message says why."""


class _Signature(NamedTuple):
    """The positional arguments of a callable."""

    required: list[str]
    open_ended: bool  # It takes `*args`, as a decorator does, so its signature tells little.


def import_target(name: str) -> Any:
    """Return the object that MODULE:NAME refers to."""
    module, _, attributes = name.partition(":")
    try:
        target = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module:  # The app itself imports something that is missing.
            raise
        raise NotAnApp(f'Could not import module "{module}".') from None
    try:
        return functools.reduce(getattr, attributes.split("."), target)
    except AttributeError:
        raise NotAnApp(f'Attribute "{attributes}" not found in module "{module}".') from None


def resolve_app(target: Any) -> tuple[Any, Interface]:
    """Return the app and its interface. If the target is a factory, it is called first."""
    app, subject = target, "it"
    if callable(target) and not _is_async(target) and not _signature(target).required:
        # A decorated app also seems to need no arguments, until it is called without them.
        decorated = _signature(target).open_ended and not _wraps_a_factory(target)
        with contextlib.suppress(*(TypeError, IndexError) if decorated else ()):
            app, subject = target(), "what it returns"
    if callable(app) and (interface := _interface(app)):
        return app, interface
    if callable(app) and not _signature(app).open_ended:
        found = f"takes ({', '.join(_signature(app).required)})"
        found = f"is async and {found}" if _is_async(app) else found
    else:
        found = f"is of type {type(app).__name__}"
    raise NotAnApp(
        f"that is no ASGI app or WSGI app: {subject} {found}. An ASGI app is async and takes "
        "(scope, receive, send), a WSGI app takes (environ, start_response), and a factory of "
        "either takes no arguments"
    )


def _interface(app: Any) -> Interface | None:
    required, open_ended = _signature(app)
    if _is_async(app):
        return "asgi" if _accepts(app, 3) else None
    if len(required) == 2:
        iterable = not inspect.isclass(app) or hasattr(app, "__iter__")
        return "wsgi" if iterable and _accepts(app, 2) else None
    # An ASGI app does no work until it is awaited, so a doubtful one can be called to find out.
    if _accepts(app, 3) and (required[:1] == ["scope"] or _returns_awaitable(app)):
        return "asgi"
    plausible = open_ended or required == ["environ"]
    return "wsgi" if plausible and _accepts(app, 2) else None


def _signature(function: Any) -> _Signature:
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return _Signature([], open_ended=True)
    variadic = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    return _Signature(
        [p.name for p in parameters if p.default is p.empty and p.kind not in variadic],
        any(p.kind is Parameter.VAR_POSITIONAL for p in parameters),
    )


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except (TypeError, ValueError):
        return _signature(function) == ([], True)
    return True


def _wraps_a_factory(function: Any) -> bool:
    return _signature(inspect.unwrap(function)) == ([], False)


def _is_async(function: Any) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    if inspect.isclass(function):
        return hasattr(function, "__await__")
    return any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))


def _sample_scope() -> dict[str, Any]:
    request = {"type": "http", "http_version": "1.1", "method": "GET", "scheme": "http"}
    return request | {"path": "/", "root_path": "", "query_string": b"", "headers": []}


def _returns_awaitable(function: Any) -> bool:
    try:
        result = function(_sample_scope(), None, None)
    except Exception:
        return False
    if inspect.iscoroutine(result):
        result.close()
    return inspect.isawaitable(result)
