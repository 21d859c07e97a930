"""The form of the controller's checkpoint."""

import base64
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, field_validator

from nudge_scheduler.learning.capacity.fit import Kind
from nudge_scheduler.learning.checked import Amount, Count, Limit, Positive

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
    fit: tuple[Kind, tuple[Limit, _Fraction], Limit]
    rejects_above: Limit
    most_seen: Count
    longest: Amount
    group: str = ""


class _Capacity(BaseModel):
    machines: dict[str, _Machine]
    strategy: tuple[Limit, bool]
    evidence: str


class SavedController(BaseModel):
    """What `Controller.dump` writes."""

    choice: dict[str, Any]
    state: tuple[
        tuple[Amount, Annotated[int, Field(ge=-(10**6), le=10**6)], Limit],
        str,
        _StepsBack,
        _Regressions,
        str,
    ]
    history: _History
    timeouts: dict[str, Positive] = {}
    capacity: _Capacity | None = None
    affinity: tuple[Amount, _AtLeastOne, Amount, Amount, bool] | None = None
