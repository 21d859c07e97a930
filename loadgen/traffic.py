"""Sends open-loop traffic: each request is sent on schedule, without waiting for earlier ones."""

import asyncio
import json
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import monotonic
from urllib.parse import urlsplit

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.client.exchange import describe
from nudge_scheduler.http.client.fetch import FetchResult, fetch
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.client.origin import Origin, check_url
from nudge_scheduler.http.head import lines

_HEAD_START = 0.05
_TIMEOUT = 3600.0


@dataclass(slots=True)
class Request:
    """A request to send and, afterwards, its result.

    Times are in seconds. `latency` counts from when the request was due, so it includes the
    generator's own `lag`.
    """

    due: float
    size: float
    stated_size: float | None
    lag: float = math.nan
    latency: float = math.nan
    status: int | None = None
    ok: bool = False
    path: str = ""  # relative to the target's path
    body: bytes = b""
    deadline: float | None = None
    method: str = "GET"  # for a `VerbatimTarget`


class ProxyTarget:
    """Sends requests to a proxy or a backend as plain HTTP."""

    def __init__(self, url: str, token: str | None = None) -> None:
        try:
            parts = urlsplit(check_url(url))
        except InputError:
            raise InputError("URL must be like http://127.0.0.1:8080/path, with no query") from None
        self.origin = Origin(f"{parts.scheme}://{parts.netloc}", timeout=60)
        self._path = parts.path or "/"
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def outgoing(self, request: Request) -> Outgoing:
        headers = {"X-Work": f"{request.size:.9f}"}
        if request.stated_size is not None:
            headers["X-Nudge-Size"] = f"{request.stated_size:.9f}"
        if request.deadline:
            headers["X-Nudge-Deadline"] = f"{request.deadline:.6f}"
        method = b"POST" if request.body else b"GET"
        return self._outgoing(method, self._path + request.path, headers, request.body)

    def succeeded(self, result: FetchResult) -> bool:
        return result.status is not None and result.status < 400

    def _outgoing(
        self, method: bytes, path: str, headers: dict[str, str], body: bytes = b""
    ) -> Outgoing:
        headers = self._headers | headers
        if body:
            headers |= {"Content-Type": "application/json", "Content-Length": str(len(body))}
        return Outgoing(method, path.encode(), None, _fields(headers), Body(body))


class VerbatimTarget(ProxyTarget):
    """Sends each request as it is, with the given headers and none that states its size."""

    def __init__(self, url: str, headers: Mapping[str, str]) -> None:
        super().__init__(url)
        # Keep-alive ties requests to one worker of a server such as gunicorn, however busy that
        # worker is. That would make the scheduler look better than it is.
        self._headers = {"Connection": "close"}
        self._headers |= {name.title(): value for name, value in headers.items()}
        self._host = self._headers.pop("Host", "").encode() or None

    def outgoing(self, request: Request) -> Outgoing:
        headers = dict(self._headers)
        if request.method not in ("GET", "HEAD"):
            headers["Content-Length"] = str(len(request.body))
        if request.body:
            is_json = request.body.startswith((b"{", b"["))
            kind = "application/json" if is_json else "application/x-www-form-urlencoded"
            headers.setdefault("Content-Type", kind)
        target = (self._path.rstrip("/") + request.path).encode()
        body = Body(request.body)
        return Outgoing(request.method.encode(), target, self._host, _fields(headers), body)


class JobTarget(ProxyTarget):
    """Submits each request through the job API, and waits for the job to finish."""

    def outgoing(self, request: Request) -> Outgoing:
        job = {
            "path": f"/{request.path}",
            "headers": {"X-Work": f"{request.size:.9f}"},
            "body": request.body.decode() or None,
            "size": request.stated_size,
            "deadline": request.deadline,
        }
        path = f"{self._path.removesuffix('/v1/jobs').rstrip('/')}/v1/jobs?wait={_TIMEOUT}"
        return self._outgoing(b"POST", path, {}, json.dumps(job).encode())

    def succeeded(self, result: FetchResult) -> bool:
        return result.status == 202 and b'"state":"succeeded"' in result.body


def _fields(headers: Mapping[str, str]) -> bytes:
    return lines((name.encode(), value.encode()) for name, value in headers.items())


async def send_traffic(
    target: ProxyTarget,
    requests: Sequence[Request],
    report: Callable[[float], None] | None = None,
    timeout: float = _TIMEOUT,
) -> None:
    """Send the requests and record the result in each. Clients disconnect after `timeout`."""
    try:
        target.origin.give_back(await target.origin.connect())
    except OSError as error:
        raise InputError(f"{target.origin.url} {describe(error)}") from None
    loop, stop = asyncio.get_running_loop(), threading.Event()
    start, finished = monotonic() + _HEAD_START, 0
    in_flight: set[asyncio.Future[FetchResult]] = set()

    def send(request: Request) -> None:
        request.lag = monotonic() - start - request.due
        future = fetch(target.origin, target.outgoing(request), min(timeout, _TIMEOUT))
        in_flight.add(future)
        future.add_done_callback(lambda _: record_response(request, future))

    def record_response(request: Request, future: asyncio.Future[FetchResult]) -> None:
        nonlocal finished
        in_flight.remove(future)
        if not future.cancelled():
            result = future.result()
            request.latency = monotonic() - start - request.due
            request.status, request.ok = result.status, target.succeeded(result)
            finished += 1

    def send_on_schedule() -> None:
        # This runs in a thread, because the event loop's timers have only millisecond precision.
        for request in requests:
            if stop.wait(start + request.due - monotonic()):
                return
            loop.call_soon_threadsafe(send, request)

    clock = threading.Thread(target=send_on_schedule)
    clock.start()
    try:
        while finished < len(requests):
            await asyncio.sleep(0.1)
            if report:
                report(finished / len(requests))
    finally:
        stop.set()
        clock.join()
        for future in in_flight:
            future.cancel()
        target.origin.close()
