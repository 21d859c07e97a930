"""The job API's documents. Their descriptions become the OpenAPI document."""

import base64
import hashlib
import json
import math
import re
import string
from collections.abc import Sequence
from time import time
from typing import Any, Literal, Self
from urllib.parse import quote

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, field_validator, model_validator

from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.http.head import (
    FORGED,
    FORWARDING,
    HOP_BY_HOP,
    TOKEN,
    has_parent_segment,
    lines,
)
from nudge_scheduler.ingress.tenancy import PRIORITY_HEADER, Tenancy, digest
from nudge_scheduler.jobs import model
from nudge_scheduler.jobs.document import Job
from nudge_scheduler.jobs.options import TRACE_HEADERS, Duration, Options
from nudge_scheduler.jobs.store import JobFilter
from nudge_scheduler.learning.sizes.features import Source, measure
from nudge_scheduler.learning.sizes.hints import YEAR
from nudge_scheduler.learning.sizes.routes import without_parameters
from nudge_scheduler.policy.shares import PRIORITIES, Priority

_MAX_HEAD = 64 * 1024
# These headers would let a job choose its host or path, change its body's framing, or forge what
# the scheduler tells the backend.
_SET_BY_SCHEDULER = b"host expect x-original-url x-rewrite-url"
_RESERVED = HOP_BY_HOP | FORWARDING | FORGED | set(_SET_BY_SCHEDULER.split())
_TRACE_HEADER = re.compile(TRACE_HEADERS, re.I)
_NO_SPACE = str.maketrans("", "", string.whitespace)
_TOKEN = re.compile(TOKEN)
_CONTROLS = r"\x00-\x08\x0a-\x1f\x7f"
_CONTROL = re.compile(f"[{_CONTROLS}]")


def _quoted(path: str) -> str:
    return quote(path, safe="/?%:@!$&'()*+,;=[]|")


class _Filters(Options):
    """The query parameters that select jobs."""

    path: str | None = Field(None, pattern="^/[^?]*$", description="The start of the job's path.")
    tenant: str | None = Field(None, min_length=1, description="The tenant's name.")
    since: AwareDatetime | None = Field(None, description="Submitted at or after this time.")
    until: AwareDatetime | None = Field(None, description="Submitted before this time.")

    @field_validator("since", "until", mode="before")
    @classmethod
    def _is_no_bare_date(cls, value: object) -> object:
        """20260501 would be read as seconds since 1970, and so match every job."""
        if re.fullmatch(r"[1-9]\d{0,7}", str(value)):
            raise ValueError("must be a time with its zone, such as 2026-05-01T09:00:00Z")
        return value

    def selecting(self, state: str | None) -> JobFilter:
        # A job's time is shown to the nearest microsecond, and must match when it is given back.
        since, until = (t.timestamp() - 5e-7 if t else None for t in (self.since, self.until))
        return JobFilter(
            model.State(state) if state else None,
            _quoted(self.path or ""),
            None if self.tenant is None else digest(self.tenant.encode()),
            since or 0.0,
            math.inf if until is None else until,
        )


class Listing(_Filters):
    """The query parameters for listing jobs."""

    state: model.State | None = None
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,18}$")
    limit: int = Field(100, ge=1, le=1000)


class Retrying(_Filters):
    """The query parameters for retrying jobs."""

    state: Literal["failed", "expired"] = "failed"


class Deleting(_Filters):
    """The query parameters for deleting jobs."""

    state: Literal["succeeded", "failed", "cancelled", "expired"]


class Submission(BaseModel):
    """A request for the scheduler to make. Give at most one of `json`, `body` and `body_base64`."""

    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={"examples": [{"path": "/render?x=1", "json": {"page": 3}, "size": 0.2}]},
    )

    path: str = Field(
        max_length=8192,
        description="Path and query, under the backend's base path.",
        json_schema_extra={"pattern": rf"^/([^/\\{_CONTROLS}][^{_CONTROLS}]*)?$"},
    )
    method: str = Field("POST", pattern=f"^{TOKEN}$", max_length=32)
    scheme: Literal["http", "https"] | None = Field(
        None, description="Sent as X-Forwarded-Proto. Use https if the app redirects plain HTTP."
    )
    headers: dict[str, str] = Field(
        default_factory=dict,
        json_schema_extra={
            "propertyNames": {"pattern": f"^{TOKEN}$"},
            "additionalProperties": {"type": "string", "pattern": f"^[^{_CONTROLS}]*$"},
        },
    )
    json_body: Any = Field(None, alias="json", description="Sent as application/json.")
    body: str | None = Field(None, description="Sent as UTF-8.")
    body_base64: str | None = Field(
        None, description="A base64 body, which is decoded and sent unchanged."
    )
    size: Duration | None = Field(None, description="Expected time at the backend: 0.2 or '200ms'.")
    deadline: Duration | None = Field(
        None, description="The job expires if it has not finished after this long."
    )
    timeout: Duration | None = Field(
        None, description="How long each attempt may take. Default: --request-timeout."
    )
    max_attempts: int | None = Field(None, ge=1, le=1000, description="Default: --max-attempts.")
    priority: Priority | None = Field(
        None, description="The default is the same as for a proxied request."
    )
    tenant: str | None = Field(None, max_length=8192, description="Default: as --tenant says.")
    delay: Duration | None = Field(None, description="Queue the job only after this delay.")
    run_at: AwareDatetime | None = Field(
        None, description="Queue the job at this time, which must include a time zone."
    )
    webhook: str | None = Field(
        None,
        description="A URL to notify when the job ends. See --webhook-allow.",
        json_schema_extra={"format": "uri"},
    )

    @field_validator("path")
    @classmethod
    def _stays_under_the_base_path(cls, path: str) -> str:
        if not path.startswith("/") or path.startswith(("//", "/\\")):
            raise ValueError("must start with a single '/'")
        if _CONTROL.search(path):
            raise ValueError("may not hold control characters")
        path = _quoted(path)
        if has_parent_segment(path.encode()):
            raise ValueError("may not hold a '..' segment")
        return path

    @field_validator("method")
    @classmethod
    def _is_not_connect(cls, method: str) -> str:
        if method.upper() == "CONNECT":
            raise ValueError("may not be CONNECT")
        return method.upper()

    @field_validator("timeout")
    @classmethod
    def _is_not_zero(cls, timeout: float | None) -> float | None:
        if timeout == 0:
            raise ValueError("must be above 0")
        return timeout

    @field_validator("headers")
    @classmethod
    def _are_safe_to_send(cls, headers: dict[str, str]) -> dict[str, str]:
        for name, value in headers.items():
            if not _TOKEN.fullmatch(name):
                raise ValueError("a name holds a character that header names may not")
            if name.lower().encode() in _RESERVED:
                hint = "; give the field scheme" if name.lower() == "x-forwarded-proto" else ""
                raise ValueError(f"{name} is set by the scheduler{hint}")
            if _CONTROL.search(value):
                raise ValueError(f"the value of {name} holds a control character")
        if sum(len(name) + len(value) for name, value in headers.items()) > _MAX_HEAD:
            raise ValueError(f"may hold at most {_MAX_HEAD} characters in all")
        return headers

    @model_validator(mode="after")
    def _has_one_body(self) -> Self:
        if sum(body is not None for body in (self.json_body, self.body, self.body_base64)) > 1:
            raise ValueError("give only one of json, body and body_base64")
        return self

    @model_validator(mode="after")
    def _has_one_start(self) -> Self:
        if self.run_at and self.delay is not None:
            raise ValueError("give only one of delay and run_at")
        if self.run_at and not 0 <= self.run_at.timestamp() <= time() + YEAR:
            raise ValueError("run_at: must lie between 1970 and a year from now")
        return self

    def request(self, raw_json: memoryview | None = None) -> model.JobRequest:
        """Return the request to store, or raise ValueError if its body cannot be encoded.

        `raw_json` replaces the field `json`. The caller must close the request's body.
        """
        content, content_type = (raw_json, "application/json") if raw_json else self._content()
        headers, body = self.headers, Body()
        for start in range(0, len(content), IN_MEMORY):
            body.keep(bytes(content[start : start + IN_MEMORY]))
        if content_type and not any(name.lower() == "content-type" for name in headers):
            headers = {**headers, "Content-Type": content_type}
        if self.scheme:
            headers = {**headers, "X-Forwarded-Proto": self.scheme}
        fields = lines((name.encode(), value.encode()) for name, value in headers.items())
        return model.JobRequest(self.path.encode(), fields, body)

    def job(
        self,
        request: model.JobRequest,
        max_attempts: int,
        idempotency_key: str | None,
        sources: Sequence[Source],
        tenancy: Tenancy,
        submitter: bytes,
    ) -> model.Job:
        now, query, body = time(), request.target.partition(b"?")[2], request.body
        headers = {name.lower().encode(): value.encode() for name, value in self.headers.items()}
        stated = self.priority.encode() if self.priority else headers.get(PRIORITY_HEADER, b"")
        priority = tenancy.job_priority(self.method, request.target, headers, stated.lower())
        name = (self.tenant or "").encode() or headers.get(tenancy.header, b"").strip() or submitter
        after_delay = now + self.delay if self.delay else None
        return model.Job(
            priority=PRIORITIES[priority],
            tenant=digest(name),
            id=model.new_id(),
            method=self.method,
            path=without_parameters(self.path.partition("?")[0]),
            created_at=now,
            max_attempts=self.max_attempts or max_attempts,
            deadline=None if self.deadline is None else now + self.deadline,
            run_at=self.run_at.timestamp() if self.run_at else after_delay,
            webhook=None if self.webhook is None else model.Webhook(self.webhook),
            timeout=self.timeout,
            hint=self.size,
            features=measure(sources, query, headers, body.size, body.read),
            idempotency_key=idempotency_key,
            fingerprint=self._fingerprint() if idempotency_key else None,
        )

    def _content(self) -> tuple[bytes, str]:
        if self.body is not None:
            return self.body.encode(), "text/plain; charset=utf-8"
        if self.body_base64 is not None:
            try:
                content = base64.b64decode(self.body_base64.translate(_NO_SPACE), validate=True)
            except ValueError:
                raise ValueError("body_base64: is not base64") from None
            return content, "application/octet-stream"
        if self.json_body is None:
            return b"", ""
        try:
            text = json.dumps(self.json_body, ensure_ascii=False, allow_nan=False)
        except ValueError:
            raise ValueError("json: holds a number that JSON cannot express") from None
        return text.encode(), "application/json"

    def former_fingerprint(self) -> str | None:
        """Return the fingerprint that 0.2.0 stored, which covered trace headers, if it differs."""
        return self._digest() if any(map(_TRACE_HEADER.fullmatch, self.headers)) else None

    def _fingerprint(self) -> str:
        kept = {name: v for name, v in self.headers.items() if not _TRACE_HEADER.fullmatch(name)}
        return self.model_copy(update={"headers": kept})._digest()

    def _digest(self) -> str:
        # Defaults are left out, so that a field added later changes no stored fingerprint.
        stated = json.dumps(self.model_dump(exclude_defaults=True), sort_keys=True, default=str)
        return hashlib.sha256(stated.encode()).hexdigest()


class JobPage(BaseModel):
    """One page of a job listing."""

    jobs: list[Job]
    next_cursor: str | None = Field(description="Pass as `cursor` for the next, older, page.")


class Count(BaseModel):
    """How many jobs an action has changed."""

    count: int


class Reload(BaseModel):
    """A reload of the app that has succeeded."""

    workers: int = Field(description="How many workers now run the new code.")


class Pause(BaseModel):
    """Whether the queue is paused, and how much work is still running."""

    paused: bool
    running: int = Field(description="Slots in use. Pause again to see it fall to 0.")


class ProblemDocument(BaseModel):
    """An error response, as defined by RFC 9457."""

    type: str
    title: str
    status: int
    detail: str
    outcome: str = Field(
        description="As in nudge_requests_total; or not_ready, no_result or duplicate."
    )
