"""Validates the options of job requests, for both the API port and the proxy port."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any
from urllib.parse import parse_qsl

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema

from nudge_scheduler.http.problems import Problem
from nudge_scheduler.learning.sizes.hints import YEAR
from nudge_scheduler.units import DURATION_PATTERN, parse_duration

LONGEST_KEY = 255
# An instrumented client gives these new values each time that it repeats a submission.
TRACE_HEADERS = (
    "traceparent|tracestate|baggage|b3|x-b3-.*|uber-trace-id|sentry-trace|x-amzn-trace-id"
)


def _seconds(value: Any) -> Any:
    return parse_duration(value) if isinstance(value, str) else value


def _shown(**bounds: float) -> WithJsonSchema:
    number, text = {"type": "number", **bounds}, {"type": "string", "pattern": DURATION_PATTERN}
    return WithJsonSchema({"anyOf": [number, text]})


_Seconds = Annotated[
    float, Field(ge=0, allow_inf_nan=False, strict=True), BeforeValidator(_seconds)
]
Duration = Annotated[_Seconds, Field(le=YEAR), _shown(minimum=0, maximum=YEAR)]


class Options(BaseModel):
    """Query parameters. Unknown ones are errors, since an ignored filter would match every job."""

    model_config = ConfigDict(extra="forbid")


class Waiting(Options):
    """The query parameters of a request that can wait for a job to end."""

    wait: Annotated[_Seconds, _shown(minimum=0)] = Field(
        0,
        description="Wait up to this long (an hour at most) for the job to end before responding.",
    )


def invalid(errors: Iterable[Mapping[str, Any]]) -> Problem:
    """Return a 422 that names each invalid field but not its value, which may be a credential."""
    faults = []
    for error in list(errors)[:10]:
        field = ".".join(str(part)[:80] for part in error["loc"])
        message = error["msg"].removeprefix("Value error, ")
        faults.append(f"{field}: {message}" if field else message)
    return Problem(422, "; ".join(faults))


def wait_in(query: bytes) -> float:
    if not query:
        return 0.0
    try:
        return Waiting.model_validate(dict(parse_qsl(query.decode("latin-1"), True))).wait
    except ValidationError as error:
        raise invalid({**each, "loc": ("query", *each["loc"])} for each in error.errors()) from None


def check_key(key: str | bytes | None) -> None:
    if key is not None and not 0 < len(key) <= LONGEST_KEY:
        raise Problem(422, f"header.Idempotency-Key: must have 1 to {LONGEST_KEY} characters")
