"""An imitation of a backend that time-shares, queues, rejects or batches, and uses no processor.

python -m loadgen.backends.imitation PORT CORES [PATH=SHARE ...]

A request to PATH computes for that share of its time, and waits for the rest. Others only compute.
"""

import asyncio
import math
import sys
from time import monotonic

import uvicorn
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import Receive, Scope, Send

from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.capacity.model import BackendModel, SimulatedBackend
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.units import parse_duration


class Imitation:
    """An ASGI app. A request needs the work that `?work=` or its X-Work header gives."""

    def __init__(self, model: BackendModel) -> None:
        self.backend: SimulatedBackend[asyncio.Event] = SimulatedBackend(model)
        self.peak = 0  # requests at once
        self._timer: asyncio.TimerHandle | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            request = Request(scope)
            try:
                seconds = parse_duration(
                    request.query_params.get("work") or request.headers.get("x-work", "0")
                )
                served = await self.work(seconds, self.backend.model.shares.get(scope["path"], 1.0))
                response = JSONResponse({"worked": seconds}, 200 if served else 429)
            except InputError as error:
                response = JSONResponse({"error": str(error)}, 400)
            await response(scope, receive, send)

    async def work(self, seconds: float, share: float = 1.0) -> bool:
        """Wait for as long as the work takes under contention. Return False if it is rejected."""
        self._finish_due()
        if self.backend.count >= self.backend.model.rejects_above:
            return False
        self.backend.start(monotonic(), seconds, done := asyncio.Event(), share)
        self.peak = max(self.peak, self.backend.count)
        self._finish_due()
        await done.wait()
        return True

    def _finish_due(self) -> None:
        while self.backend.next_event <= monotonic():
            if done := self.backend.step():
                done.set()
        if self._timer:
            self._timer.cancel()
        if (left := self.backend.next_event - monotonic()) < math.inf:
            self._timer = asyncio.get_running_loop().call_later(max(left, 0.001), self._finish_due)


if __name__ == "__main__":
    shares = {path: float(share) for path, share in (each.split("=") for each in sys.argv[3:])}
    app = Imitation(BackendModel(Speed(float(sys.argv[2])), shares=shares))
    uvicorn.run(app, port=int(sys.argv[1]), access_log=False, lifespan="off")
