"""ASGI middleware that runs before every route of the API."""

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nudge_scheduler.api.access import Access
from nudge_scheduler.ingress.rejections import send_problem

_SAFETY = (b"x-content-type-options", b"nosniff"), (b"cache-control", b"no-store")


def path_within(scope: Scope) -> str:
    """Return the request's path without the prefix at which the app is mounted."""
    path: str = scope["path"]
    root = scope.get("root_path")
    return path.removeprefix(root) if root and f"{path}/".startswith(f"{root}/") else path


class Authentication:
    """Checks access, serves HEAD as GET, and adds security headers to every response."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_SAFETY]
            await send(message)

        if scope["type"] != "http":
            await self._app(scope, receive, send)
        elif problem := self._access.check(path_within(scope), scope):
            await send_problem(problem, send_with_headers)
        elif scope["method"] == "HEAD":  # The server drops the body. Range applies only to GET.
            headers = [field for field in scope["headers"] if field[0] != b"range"]
            as_get = {**scope, "method": "GET", "headers": headers}
            await self._app(as_get, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)
