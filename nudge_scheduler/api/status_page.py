"""The status page's files. They hold no data, and ask /v1/status for it."""

from importlib.resources import files

from fastapi import APIRouter, Response

_FILES = {
    "/": ("index.html", "text/html"),
    "/static/status.css": ("status.css", "text/css"),
    "/static/status.js": ("status.js", "text/javascript"),
}
_HEADERS = {"Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'"}


def status_page_routes() -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    def serve(path: str, content: bytes, media_type: str) -> None:
        @routes.get(path)
        async def send() -> Response:
            return Response(content, media_type=media_type, headers=_HEADERS)

    for path, (name, media_type) in _FILES.items():
        serve(path, (files("nudge_scheduler.api") / "static" / name).read_bytes(), media_type)
    return routes
