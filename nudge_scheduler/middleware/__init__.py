"""Runs the queue inside the user's own program, as ASGI middleware or as a gate."""

from nudge_scheduler.middleware.asgi import NudgeMiddleware
from nudge_scheduler.middleware.embedded import Refused
from nudge_scheduler.middleware.gate import Gate

__all__ = ["Gate", "NudgeMiddleware", "Refused"]
