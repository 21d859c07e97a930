"""What is known of a request when it arrives."""

from typing import NamedTuple


class Features(NamedTuple):
    method: str
    path: str  # without the query
    hint: float | None = None
