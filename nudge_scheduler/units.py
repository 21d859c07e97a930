"""Durations, byte counts and addresses as people write them."""

import math
import re
from typing import NamedTuple

from nudge_scheduler.errors import InputError

SECONDS_IN = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "m": 60.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_BYTES_IN = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_QUANTITY = re.compile(rf"\s*({_NUMBER}(?:e[-+]?[0-9]+)?)\s*([a-zµ]*)\s*")
DURATION_PATTERN = f"^{_NUMBER} ?(?:{'|'.join(SECONDS_IN)})?$"  # its usual spellings, for a schema


def _quantity(text: str, units: dict[str, float], expected: str) -> float:
    match = _QUANTITY.fullmatch(text.lower())
    if match and (not match[2] or match[2] in units):
        value = float(match[1]) * units.get(match[2], 1)
        if math.isfinite(value):
            return value
    raise InputError(f"{text[:40]!r} is not {expected}")


def parse_duration(text: str) -> float:
    """Seconds, from `1.5`, `250ms` or `2m`."""
    return _quantity(text, SECONDS_IN, "a duration of 0 or more, such as 1.5, 250ms or 2m")


def parse_bytes(text: str) -> int:
    return int(_quantity(text, _BYTES_IN, "a number of bytes, such as 4096, 512KiB or 64MiB"))


def rounded(value: float) -> float:
    """Round to three significant digits, for a setting that a person will read."""
    return float(f"{value:.3g}")


def format_duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "infinity" if seconds > 0 else "-"
    if 0 < abs(seconds) < 0.9995:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:.3g} s" if abs(seconds) < 100 else f"{seconds:,.0f} s"


class Address(NamedTuple):
    """A host and a port, written as HOST:PORT."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, colon, port = text.strip().rpartition(":")
        if not (colon and port.isascii() and port.isdigit() and int(port) <= 65535):
            raise InputError(f"{text!r} is not HOST:PORT with a port from 0 to 65535")
        return cls(host.strip("[]") or "0.0.0.0", int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class UnixAddress(NamedTuple):
    """The path of a Unix socket, written as unix:PATH."""

    path: str

    def __str__(self) -> str:
        return f"unix:{self.path}"


# The address of a client on a Unix socket, as nginx writes it. Such a client is a trusted proxy,
# since only a program on this machine can connect, and the real client has no other way to be seen.
UNIX_PEER = "unix:"
