"""Reads a job's JSON document, in time and memory that stay in proportion to its length."""

import codecs
from typing import NamedTuple

import msgspec
from pydantic import ValidationError
from starlette.datastructures import Headers

from nudge_scheduler.api.schemas import Submission
from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.jobs.options import invalid

_BODIES = "body", "body_base64"
_MOST_IN_OTHER_FIELDS = 2**20  # Their own limits add up to less, even with every character escaped.
_NULL = msgspec.Raw(b"null")
# The same fields, each left as the bytes that it has in the document.
_Unparsed = msgspec.defstruct(
    "Submission",
    [
        (field.alias or name, msgspec.Raw, msgspec.Raw())
        for name, field in Submission.model_fields.items()
    ],
    forbid_unknown_fields=True,
)


class Parsed(NamedTuple):
    """A submission, and its `json` field if that was left unparsed."""

    submission: Submission
    raw_json: memoryview | None = None


def parse(document: Body, headers: Headers) -> Parsed:
    """Validate a submission, or raise a `Problem`.

    As Python objects, JSON can take forty times its length. So in a large document, the `json`
    field is only checked, and then sent as it was written.
    """
    text = document.read().removeprefix(codecs.BOM_UTF8)
    try:
        if len(text) <= IN_MEMORY:
            return Parsed(Submission.model_validate_json(text))
        for _ in codecs.iterdecode(document.pieces(), "utf-8"):  # msgspec skips what it keeps raw.
            pass
        return _parse_large(text)
    except ValidationError as error:
        errors = error.errors(include_input=False)
        unparsed = errors[0]["type"] == "json_invalid"
        raise (unparsed and _why_not_json(text, headers)) or invalid(errors) from None
    except msgspec.ValidationError as error:
        raise Problem(422, str(error)[:200]) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise _why_not_json(text, headers) or Problem(422, f"Invalid JSON: {error}") from None


def _parse_large(text: bytes) -> Parsed:
    given = msgspec.structs.asdict(msgspec.json.decode(text, type=_Unparsed))
    fields = {name: raw for name, raw in given.items() if len(raw)}
    raw_json = fields.get("json", _NULL)
    if raw_json != _NULL:
        fields["json"] = msgspec.Raw(b"true")  # It stands in, for the check that there is one body.
    for name, raw in fields.items():
        is_body = name in _BODIES and memoryview(raw)[0] == ord('"')
        if len(raw) > _MOST_IN_OTHER_FIELDS and not is_body:
            raise Problem(422, f"{name}: is too long")
    submission = Submission.model_validate_json(msgspec.json.encode(fields))
    return Parsed(submission, None if raw_json == _NULL else memoryview(raw_json))


def _why_not_json(document: bytes, headers: Headers) -> Problem | None:
    kind = headers.get("content-type", "").lower()
    encoding = headers.get("content-encoding", "identity")
    if kind.startswith("multipart/"):
        cause = (
            "a multipart form. Send a form or a file to the proxy port, with "
            "'Prefer: respond-async'; the scheduler needs --respond-async for that"
        )
    elif document.startswith(b"\x1f\x8b") or encoding != "identity":
        cause = "compressed, as by gzip. Send it plain"
    elif document.startswith((b"\xff\xfe", b"\xfe\xff", b"{\0", b"\0{", b"\0\0")):
        cause = "in UTF-16 or UTF-32. Send it in UTF-8"
    else:
        return None
    return Problem(422, f"A submission is a JSON document, and this one is {cause}.")
