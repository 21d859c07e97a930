"""Range requests for a stored result (RFC 9110, section 14)."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from nudge_scheduler.http.head import Fields
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.jobs.model import Result

_ONE_RANGE = re.compile(rb"bytes=[ \t]*(\d{0,100})-(\d{0,100})", re.IGNORECASE)
_DIGESTS_OF_THE_WHOLE = frozenset({b"content-digest", b"content-md5"})


class Part(NamedTuple):
    """The head of a response that carries a result's bytes from `start` up to `end`."""

    status: int
    fields: Fields
    start: int
    end: int


def select_range(result: Result, fields: Fields, request: Mapping[bytes, bytes]) -> Part:
    """Return the part of a result that the request's headers ask for.

    Only a result with status 200 has ranges. A Range header that is malformed or names several
    ranges is ignored, as the RFC allows.
    """
    fields = [field for field in fields if field[0].lower() != b"accept-ranges"]
    if result.status != 200:
        return Part(result.status, fields, 0, result.size)
    fields.append((b"Accept-Ranges", b"bytes"))
    size, asked = result.size, _ONE_RANGE.fullmatch(request.get(b"range", b""))
    if not (size and asked and any(asked.groups()) and _if_range_holds(request, fields)):
        return Part(200, fields, 0, size)
    first, last = asked.groups()
    if first and last and int(last) < int(first):
        return Part(200, fields, 0, size)
    start = int(first) if first else max(size - int(last), 0)
    end = min(int(last) + 1, size) if first and last else size
    if start >= size:
        detail = f"The range lies outside the result, which has {size} bytes."
        raise Problem(416, detail, headers={"Content-Range": f"bytes */{size}"})
    fields = [field for field in fields if field[0].lower() not in _DIGESTS_OF_THE_WHOLE]
    fields.append((b"Content-Range", b"bytes %d-%d/%d" % (start, end - 1, size)))
    return Part(206, fields, start, end)


def _if_range_holds(request: Mapping[bytes, bytes], fields: Fields) -> bool:
    if (condition := request.get(b"if-range")) is None:
        return True
    validators = [value for name, value in fields if name.lower() in (b"etag", b"last-modified")]
    return condition in validators and not condition.startswith(b"W/")
