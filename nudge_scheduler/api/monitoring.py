"""The routes for the status, the list of requests, the metrics and the status page."""

import re
from importlib.resources import files

from fastapi import APIRouter, FastAPI, Response
from fastapi.responses import PlainTextResponse

from nudge_scheduler.api.access import Access
from nudge_scheduler.api.authentication import Authentication
from nudge_scheduler.api.requests import RequestList, Requests
from nudge_scheduler.telemetry.metrics import CONTENT_TYPE, Metrics
from nudge_scheduler.telemetry.status import Status
from nudge_scheduler.telemetry.status_builder import StatusBuilder

_SCRIPTS = "status", "dom", "charts", "comparison", "details", "requests", "jobs", "job"
_FILES = {
    "/": ("index.html", "text/html"),
    "/static/status.css": ("status.css", "text/css"),
    **{f"/static/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_HEADERS = {"Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'"}


def monitoring_routes(
    metrics: Metrics, status_builder: StatusBuilder, requests: RequestList, embedded: bool = False
) -> APIRouter:
    routes = APIRouter(tags=["monitoring"])

    @routes.get("/v1/status", response_model=Status)
    async def get_status() -> Response:
        # pydantic writes infinity as null, where FastAPI before 0.130 would fail on it.
        return Response(status_builder.status().model_dump_json(), media_type="application/json")

    @routes.get("/v1/requests")
    async def list_requests(request_id: str | None = None) -> Requests:
        """List this replica's running and waiting requests, or those with one `request_id`."""
        return requests.document(request_id)

    @routes.get("/metrics", response_class=PlainTextResponse)
    async def get_metrics() -> Response:
        return Response(metrics.render(), media_type=CONTENT_TYPE)

    def serve(path: str, content: bytes, media_type: str) -> None:
        @routes.get(path, include_in_schema=False)
        async def send() -> Response:
            return Response(content, media_type=media_type, headers=_HEADERS)

    for path, (name, media_type) in _FILES.items():
        content = (files("nudge_scheduler.api") / "static" / name).read_bytes()
        serve(path, re.sub(rb"<nav>.*</nav>", b"", content) if embedded else content, media_type)
    return routes


def monitoring_app(
    metrics: Metrics, status_builder: StatusBuilder, requests: RequestList, access: Access
) -> Authentication:
    """Return an app with only the monitoring routes, for mounting in a user's application."""
    app = FastAPI(openapi_url=None)
    app.include_router(monitoring_routes(metrics, status_builder, requests, embedded=True))
    return Authentication(app, access)
