"""An imitation of a backend that time-shares, queues, rejects or batches, and uses no processor.

python -m loadgen.backends.imitation PORT CORES [PATH=SHARE ...]

A request to PATH computes for that share of its time, and waits for the rest. Others only compute.
"""

import asyncio
import sys

import uvicorn
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import Receive, Scope, Send

from nudge_scheduler.clock import LoopClock
from nudge_scheduler.control.simulated import ModelService
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.units import parse_duration


class Imitation(ModelService):
    """An ASGI app. A request needs the work that `?work=` or its X-Work header gives."""

    def __init__(self, model: BackendModel) -> None:
        super().__init__(LoopClock(), model)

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
        status = asyncio.get_running_loop().create_future()
        self.serve((seconds, share), status.set_result)
        # A caller that is cancelled must leave the future for the backend to complete.
        return bool(await asyncio.shield(status) == 200)


if __name__ == "__main__":
    shares = {path: float(share) for path, share in (each.split("=") for each in sys.argv[3:])}
    app = Imitation(BackendModel(Speed(float(sys.argv[2])), shares=shares))
    # uvloop's timers may fire a millisecond early, which would cut the work short.
    uvicorn.run(app, port=int(sys.argv[1]), access_log=False, lifespan="off", loop="asyncio")
