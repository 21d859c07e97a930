"""Reads the requests that a race draws from: a list of them, or the GETs of an access log."""

import re
import string
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.text import read_lines

# A host is ignored, so that requests go only to the addresses on the command line.
_TARGET = r"(?:https?://[^/\s]+)?(/\S*)"
_LISTED = re.compile(rf"(?:([A-Z]+)\s+)?{_TARGET}(?:\s+(.*))?")
_LOGGED = re.compile(rf'"([A-Z]+) {_TARGET} HTTP/[\d.]+\\?"')


class RequestTemplate(NamedTuple):
    """One request from the user's file, which a race may send many times."""

    method: str
    target: str
    body: bytes = b""


def read_requests(path: Path) -> list[RequestTemplate]:
    try:
        lines = [line.strip() for line in read_lines(path)]
        requests = _from_log(lines) if _is_log(lines) else _from_list(lines)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return [each._replace(target=quote(each.target, string.punctuation)) for each in requests]


def _is_log(lines: list[str]) -> bool:
    return any(_LOGGED.search(line) and not _LISTED.fullmatch(line) for line in lines)


def _from_log(lines: list[str]) -> list[RequestTemplate]:
    """Take only the GETs. A log has no bodies, and other methods would change the user's data."""
    matches = filter(None, map(_LOGGED.search, lines))
    if not (
        requests := [RequestTemplate("GET", match[2]) for match in matches if match[1] == "GET"]
    ):
        raise InputError("has no GET request, and only those are taken from a log")
    return requests


def _from_list(lines: list[str]) -> list[RequestTemplate]:
    requests = []
    for number, line in enumerate(lines, 1):
        if not line or line.startswith("#"):
            continue
        if not (match := _LISTED.fullmatch(line)):
            raise InputError(f"line {number} is not like /path, or POST /path BODY: {line[:80]!r}")
        method, target, body = match.groups("")
        if body and method in ("", "GET"):
            raise InputError(
                f"line {number} has text after its path; write a space in a path as %20, "
                "or begin the line with POST"
            )
        requests.append(RequestTemplate(method or "GET", target, body.encode()))
    if not requests:
        raise InputError("has no requests")
    return requests
