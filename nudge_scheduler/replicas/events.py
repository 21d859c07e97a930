"""The events that Redis records for the leader: each request's arrival, start and end.

An event is a line of words: Redis's time, the kind, the request's id, and then the fields of that
kind in the order declared here. Fields at the end may be left out, and then take their defaults.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import quote, unquote


class Arrival(NamedTuple):
    """A request has joined the queue."""

    size: float
    spread: float
    deadline: float = math.inf
    live: bool = True
    shared: bool = False  # it has a tenant or a priority
    route: str = ""
    steady_size: float = math.nan


class Key(NamedTuple):
    """Under --affinity, this comes just after the arrival of a request that has a key."""

    digest: str


class Recency(NamedTuple):
    """Under --affinity, this comes just after the start of a request that has a key."""

    other_keys: int


class Start(NamedTuple):
    """A request has been granted a slot."""

    machine: str = ""  # only under --slots auto


class SetApart(NamedTuple):
    """This comes just after the start of a request on a backend for large ones."""


class Work(NamedTuple):
    """Under --slots auto, this comes just before the end of a request that ran."""

    seconds: float


class End(NamedTuple):
    """A request has left its slot or the queue. The last two fields follow only a disconnect."""

    outcome: str
    status: int = 0
    disconnected_after: float = math.nan
    streams: bool = False


Event = Arrival | Key | Start | SetApart | Recency | Work | End
_KINDS: dict[str, Any] = {
    "arrival": Arrival,
    "key": Key,
    "start": Start,
    "apart": SetApart,
    "recency": Recency,
    "work": Work,
    "end": End,
}
_READ: dict[type, Callable[[str], Any]] = {float: float, int: int, bool: "1".__eq__, str: unquote}


def encode_arrival(event: Arrival) -> str:
    size, spread, deadline, live, shared, route, steady_size = event
    words = f"{size:.6g} {spread:.3g} {deadline:.6g} {live:d} {shared:d}"
    steady = "" if math.isnan(steady_size) or not route else f" {steady_size:.6g}"
    return f"{words} {quote(route)}{steady}"


def encode_end(event: End) -> str:
    outcome, status, left, streams = event
    return f"{outcome} {status}" + ("" if math.isnan(left) else f" {left:.6g} {streams:d}")


def decode(line: bytes) -> tuple[float, str, Event | None]:
    """Return the time in seconds, the request's id, and the event, or None for an unknown kind."""
    microseconds, name, request_id, *words = line.decode().split()
    kind = _KINDS.get(name)
    types = kind.__annotations__.values() if kind else ()
    fields = [_READ[of](word) for of, word in zip(types, words, strict=False)]
    return float(microseconds) / 1e6, request_id, kind(*fields) if kind else None
