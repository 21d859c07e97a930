"""The form of the controller's checkpoint."""

import base64
import json
import math
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, field_validator

from nudge_scheduler.learning.checked import Amount, Positive

FORMAT = 2

_Cores = Annotated[float, Field(ge=1, le=10**6)] | Annotated[float, Field(ge=math.inf)]
_AtLeastOne = Annotated[int, Field(ge=1, le=10**6)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
_StepsBack = Annotated[int, Field(ge=0, le=2)]
_Regressions = Annotated[int, Field(ge=0, le=1000)]


class _History(BaseModel):
    rate: Amount
    busy_rate: Amount = 0.0  # Release 0.2.0 did not store it.
    rows: str

    @field_validator("rows")
    @classmethod
    def _hold_sizes(cls, rows: str) -> str:
        table = np.frombuffer(base64.b64decode(rows, validate=True), "<f4").reshape(-1, 4)
        arrivals, sizes, estimates = table[:, 0], table[:, 1], table[:, 2:]  # Those may be NaN.
        known = np.concatenate([sizes, estimates[~np.isnan(estimates)]])
        if not (np.isfinite(arrivals).all() and ((known >= 0) & (known < 1e9)).all()):
            raise ValueError("holds a time that is not a duration")
        return rows


class _Machine(BaseModel):
    speed: tuple[_Cores, _Fraction]
    workers: _Cores
    shares: dict[str, _Fraction]
    fails_above: _Cores
    group: str


class _Capacity(BaseModel):
    machines: dict[str, _Machine]


class _Checkpoint(BaseModel):
    choice: dict[str, Any]
    guard: tuple[_StepsBack, _Regressions, str]
    history: _History
    timeouts: dict[str, Positive] = {}
    capacity: _Capacity | None = None
    affinity: tuple[Amount, _AtLeastOne, Amount, Amount, bool] | None = None


def read_checkpoint(dumped: bytes) -> dict[str, Any] | None:
    """Return a checked checkpoint in the present format, or None if it is of a later one."""
    saved = json.loads(dumped)
    if saved["format"] > FORMAT:
        return None
    return _Checkpoint.model_validate(
        _from_1(saved) if saved["format"] == 1 else saved
    ).model_dump()


def _from_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Convert format 1, whose capacities assumed that every request only computes.

    They become a starting point. No route has a share yet, so none is held until it is fitted.
    """
    machines = {}
    for name, machine in dict((saved.get("capacity") or {"machines": {}})["machines"]).items():
        kind, speed, _ = machine["fit"]
        machines[name] = {
            "speed": (math.inf, 0) if kind == "queues" else speed,
            "workers": speed[0] if kind == "queues" else math.inf,
            "shares": {},
            "fails_above": machine["rejects_above"],
            "group": machine.get("group", ""),
        }
    return saved | {"guard": saved["state"][2:], "capacity": {"machines": machines}}
