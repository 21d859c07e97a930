"""Serves jobs on the proxy port, where they can be created and then reached only by their id."""

import asyncio
import contextlib
import logging
import re
from http.client import responses
from typing import NamedTuple

from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import Fields, date_line, lines
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.reply import Reply
from nudge_scheduler.http.server.request import Request
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.jobs.api import JobApi, store_problem
from nudge_scheduler.jobs.options import wait_in
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Tasks
from nudge_scheduler.proxy.preference import JobMaker, Preference, preference_of

log = logging.getLogger(__name__)

_JOB_PATH = re.compile(rb"/_nudge/jobs(?:$|[/?])")
_ROUTE = re.compile(rb"/_nudge/jobs/([0-9a-f]{1,64})(/result)?")
_SECURITY_HEADERS = [(b"X-Content-Type-Options", b"nosniff"), (b"Cache-Control", b"no-store")]
_JSON = (b"Content-Type", b"application/json")
_VARY = (b"Vary", b"Prefer")
_EXPOSED = "*, Location, Content-Disposition, Accept-Ranges, Content-Range"


class _Response(NamedTuple):
    status: int
    fields: Fields
    body: Body
    from_scheduler: bool = True  # False if it stands in for a proxied response
    head_length: int | None = None  # the length that the backend stated in response to HEAD


class _Caller:
    """The client of a job request. A disconnect cancels a wait, but not a write to the store."""

    task: asyncio.Task[None] | None = None
    storing = left = False

    def client_left(self) -> None:
        self.left = True
        if self.task and not self.storing:
            self.task.cancel()

    def client_congested(self, congested: bool) -> None:
        pass


class JobPort:
    """Handles requests with `Prefer: respond-async`, and the routes under /_nudge/jobs."""

    def __init__(self, job_api: JobApi, maker: JobMaker, rejections: Rejections) -> None:
        self._job_api, self._maker, self._rejections = job_api, maker, rejections
        self.tasks = Tasks()

    def takes(self, request: Request) -> bool:
        if _JOB_PATH.match(request.target):
            return True
        return b"prefer" in request.index and preference_of(request) is not None

    def handle(self, request: Request, reply: Reply) -> None:
        reply.responder = caller = _Caller()
        # The task must not be cancelled before it starts, since it closes the body.
        caller.storing = True
        caller.task = self.tasks.spawn(self._respond(request, reply, caller))

    async def _respond(self, request: Request, reply: Reply, caller: _Caller) -> None:
        try:
            if not _JOB_PATH.match(request.target) and (preference := preference_of(request)):
                response = await self._submit(request, preference, caller)
            elif caller.left:
                return
            else:
                caller.storing = False
                response = await self._serve_job_route(request)
        # Keeping the problem in a variable would create a reference cycle.
        except Exception as error:
            method = request.method.decode()
            reply.reject(self._rejections.with_cors(_as_problem(error), method, request.index))
            return
        finally:
            request.body.close()
            # This breaks a reference cycle through the cancellation's traceback.
            caller.task = None
        status, fields, body, from_scheduler, head_length = response
        if from_scheduler:
            allowed = self._rejections.cors_headers(request.index, _EXPOSED)
            cors = [(name.encode(), value.encode("latin-1")) for name, value in allowed.items()]
            fields = [*fields, *_SECURITY_HEADERS, *cors]
        length = head_length if request.method == b"HEAD" and not from_scheduler else body.size
        if status in (204, 304):
            length = None
        reply.start(status, responses.get(status, "").encode(), lines(fields) + date_line(), length)
        with contextlib.closing(body):
            # The reply's own buffer takes the pieces over, and keeps them for a slow client.
            while (piece := body.take()) and body.size:
                reply.write(piece)
                await asyncio.sleep(0)
                if reply.abandoned:
                    return
        reply.end(piece)

    async def _submit(self, request: Request, preference: Preference, caller: _Caller) -> _Response:
        job_api, wait = self._job_api, preference.wait
        new, sent = await self._maker.make(request, preference)
        job = await job_api.submit(new, sent)
        request.body.close()
        caller.storing = False
        if wait and not caller.left:
            job = await job_api.get(job.id, wait)
            if result := await job_api.own_response(job):
                fields = [*result.fields, _VARY, (b"X-Nudge-Job-Id", job.id.encode())]
                return _Response(
                    result.status,
                    fields,
                    result.content,
                    from_scheduler=False,
                    head_length=job.head_length,
                )
        location = b"Location", b"/_nudge/jobs/" + job.id.encode()
        shown = await job_api.show_one(job, just_queued=job.id == new.id and not wait)
        applied = b"Preference-Applied", b"respond-async"
        return _Response(202, [_JSON, _VARY, location, applied], Body(shown))

    async def _serve_job_route(self, request: Request) -> _Response:
        job_api, (path, _, query) = self._job_api, request.target.partition(b"?")
        if not (route := _ROUTE.fullmatch(path)):
            raise Problem(404, "A job is at /_nudge/jobs/{id}. Only the API port lists them.")
        job_id, methods = route[1].decode(), b"GET, HEAD, OPTIONS" + b", DELETE" * (not route[2])
        if request.method not in methods.split(b", "):
            allow = {"Allow": methods.decode()}
            raise Problem(405, "This route does not support that method.", headers=allow)
        if request.method == b"OPTIONS":
            asked = request.index.get(b"access-control-request-headers", b"")
            fields = [(b"Allow", methods), (b"Access-Control-Allow-Methods", methods)]
            return _Response(204, [*fields, (b"Access-Control-Allow-Headers", asked)], Body())
        wait = wait_in(query)
        if route[2]:
            headers = request.index if request.method == b"GET" else {}  # HEAD has no ranges.
            return _Response(*await job_api.result(job_id, wait, headers))
        cancels = request.method == b"DELETE"
        job = await (job_api.cancel(job_id) if cancels else job_api.get(job_id, wait))
        return _Response(200, [_JSON], Body(await job_api.show_one(job)))


def _as_problem(error: Exception) -> Problem:
    if isinstance(error, StoreUnavailable):
        return store_problem(error)
    if isinstance(error, Problem):
        return error
    log.error("a job's request failed", exc_info=error)
    return Problem(500, "The scheduler failed; its log has the cause.")
