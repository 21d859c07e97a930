"""Open-loop traffic: each request goes at its appointed time, whatever became of the others."""

import asyncio
import json
import math
import threading
from collections.abc import Callable, Sequence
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
class Shot:
    """One request. Times are seconds; `latency` counts from when it was due, not when it left."""

    due: float
    size: float
    stated_size: float | None
    lag: float = math.nan
    latency: float = math.nan
    status: int | None = None
    ok: bool = False
    path: str = ""  # under the target's
    body: bytes = b""
    deadline: float | None = None


class ProxyTarget:
    def __init__(self, url: str, token: str | None = None) -> None:
        try:
            parts = urlsplit(check_url(url))
        except InputError:
            raise InputError("URL must be like http://127.0.0.1:8080/path, with no query") from None
        self.origin = Origin(f"{parts.scheme}://{parts.netloc}", timeout=60)
        self._path = parts.path or "/"
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def request(self, shot: Shot) -> Outgoing:
        headers = {"X-Work": f"{shot.size:.9f}"}
        if shot.stated_size is not None:
            headers["X-Nudge-Size"] = f"{shot.stated_size:.9f}"
        if shot.deadline:
            headers["X-Nudge-Deadline"] = f"{shot.deadline:.6f}"
        return self._outgoing(
            b"POST" if shot.body else b"GET", self._path + shot.path, headers, shot.body
        )

    def succeeded(self, answer: FetchResult) -> bool:
        return answer.status is not None and answer.status < 400

    def _outgoing(
        self, method: bytes, path: str, headers: dict[str, str], body: bytes = b""
    ) -> Outgoing:
        headers = self._headers | headers
        if body:
            headers |= {"Content-Type": "application/json", "Content-Length": str(len(body))}
        fields = lines((name.encode(), value.encode()) for name, value in headers.items())
        return Outgoing(method, path.encode(), None, fields, Body(body))


class JobTarget(ProxyTarget):
    def request(self, shot: Shot) -> Outgoing:
        job = {
            "path": f"/{shot.path}",
            "headers": {"X-Work": f"{shot.size:.9f}"},
            "body": shot.body.decode() or None,
            "size": shot.stated_size,
            "deadline": shot.deadline,
        }
        path = f"{self._path.removesuffix('/v1/jobs').rstrip('/')}/v1/jobs?wait={_TIMEOUT}"
        return self._outgoing(b"POST", path, {}, json.dumps(job).encode())

    def succeeded(self, answer: FetchResult) -> bool:
        return answer.status == 202 and b'"state":"succeeded"' in answer.body


async def fire(
    target: ProxyTarget,
    shots: Sequence[Shot],
    report: Callable[[float], None] | None = None,
    patience: float = _TIMEOUT,
) -> None:
    """Sends the shots and fills in what became of each. A client hangs up after `patience`."""
    try:
        target.origin.give_back(await target.origin.connect())
    except OSError as error:
        raise InputError(f"{target.origin.url} {describe(error)}") from None
    loop, stop = asyncio.get_running_loop(), threading.Event()
    start, landed = monotonic() + _HEAD_START, 0
    in_flight: set[asyncio.Future[FetchResult]] = set()

    def send(shot: Shot) -> None:
        shot.lag = monotonic() - start - shot.due
        answer = fetch(target.origin, target.request(shot), min(patience, _TIMEOUT))
        in_flight.add(answer)
        answer.add_done_callback(lambda _: land(shot, answer))

    def land(shot: Shot, future: asyncio.Future[FetchResult]) -> None:
        nonlocal landed
        in_flight.remove(future)
        if not future.cancelled():
            answer = future.result()
            shot.latency = monotonic() - start - shot.due
            shot.status, shot.ok = answer.status, target.succeeded(answer)
            landed += 1

    def keep_time() -> None:
        # A thread, since the event loop's own timers are good only to a millisecond.
        for shot in shots:
            if stop.wait(start + shot.due - monotonic()):
                return
            loop.call_soon_threadsafe(send, shot)

    clock = threading.Thread(target=keep_time)
    clock.start()
    try:
        while landed < len(shots):
            await asyncio.sleep(0.1)
            if report:
                report(landed / len(shots))
    finally:
        stop.set()
        clock.join()
        for answer in in_flight:
            answer.cancel()
        target.origin.close()
