"""The job API's documents. Their descriptions become the OpenAPI document."""

import base64
import binascii
import hashlib
import json
import re
from collections.abc import Sequence
from datetime import datetime
from time import time
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from nudge_scheduler.intake.tenancy import PRIORITY_HEADER, Tenancy, digest
from nudge_scheduler.jobs import model
from nudge_scheduler.policy.shares import PRIORITIES, Priority
from nudge_scheduler.sizing.features import Source, measure
from nudge_scheduler.sizing.hints import YEAR
from nudge_scheduler.units import parse_duration
from nudge_scheduler.wire.head import FORWARDING, HOP_BY_HOP, TOKEN, climbs, lines

_MAX_HEAD = 64 * 1024
# These would let a job choose its host or path, reframe its body, or speak in our name.
_RESERVED = (
    HOP_BY_HOP
    | FORWARDING
    | {b"host", b"expect", b"x-original-url", b"x-rewrite-url"}
    | {b"x-nudge-job-id", b"x-nudge-attempt"}
)
_TOKEN = re.compile(TOKEN)
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def _seconds(value: Any) -> Any:
    return parse_duration(value) if isinstance(value, str) else value


Duration = Annotated[
    float,
    Field(ge=0, le=YEAR, allow_inf_nan=False, strict=True),
    BeforeValidator(_seconds),
    WithJsonSchema({"anyOf": [{"type": "number", "minimum": 0}, {"type": "string"}]}),
]


class Options(BaseModel):
    """A query. A misspelt filter, if it were ignored, would pass every job off as a match."""

    model_config = ConfigDict(extra="forbid")


class Waiting(Options):
    wait: Duration = Field(
        0, description="Hold the answer until the job ends or this long passes (an hour at most)."
    )


class Listing(Options):
    state: model.State | None = None
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,18}$")
    limit: int = Field(100, ge=1, le=1000)


class Submission(BaseModel):
    """A request for the scheduler to make. Give at most one of `json`, `body` and `body_base64`."""

    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={"examples": [{"path": "/render?x=1", "json": {"page": 3}, "size": 0.2}]},
    )

    path: str = Field(max_length=8192, description="Path and query, under the backend's base path.")
    method: str = Field("POST", pattern=f"^{TOKEN}$", max_length=32)
    headers: dict[str, str] = Field(default_factory=dict)
    json_body: Any = Field(None, alias="json", description="Sent as application/json.")
    body: str | None = Field(None, description="Sent as UTF-8.")
    body_base64: str | None = Field(None, description="Decoded and sent as it is.")
    size: Duration | None = Field(None, description="Expected time at the backend: 0.2 or '200ms'.")
    deadline: Duration | None = Field(None, description="Expire if unfinished after this long.")
    max_attempts: int | None = Field(None, ge=1, le=1000, description="Default: --max-attempts.")
    priority: Priority | None = Field(None, description="Default: as for a proxied request.")
    tenant: str | None = Field(None, max_length=8192, description="Default: as --tenant says.")

    @field_validator("path")
    @classmethod
    def _stays_under_the_base_path(cls, path: str) -> str:
        if not path.startswith("/") or path.startswith(("//", "/\\")):
            raise ValueError("must start with a single '/'")
        if _CONTROL.search(path):
            raise ValueError("may not hold control characters")
        path = quote(path, safe="/?%:@!$&'()*+,;=[]|")
        if climbs(path.encode()):
            raise ValueError("may not hold a '..' segment")
        return path

    @field_validator("method")
    @classmethod
    def _is_no_tunnel(cls, method: str) -> str:
        if method.upper() == "CONNECT":
            raise ValueError("may not be CONNECT")
        return method.upper()

    @field_validator("headers")
    @classmethod
    def _cannot_split(cls, headers: dict[str, str]) -> dict[str, str]:
        for name, value in headers.items():
            if not _TOKEN.fullmatch(name):
                raise ValueError("a name holds a character that header names may not")
            if name.lower().encode() in _RESERVED:
                raise ValueError(f"{name} is set by the scheduler")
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

    def request(self) -> model.JobRequest:
        """Raises ValueError for a body that cannot be encoded."""
        headers, (content, content_type) = self.headers, self._content()
        if content_type and not any(name.lower() == "content-type" for name in headers):
            headers = {**headers, "Content-Type": content_type}
        fields = lines((name.encode(), value.encode()) for name, value in headers.items())
        return model.JobRequest(self.path.encode(), fields, content)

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
        priority = tenancy.priority(self.method, request.target, headers, stated.lower())
        name = (self.tenant or "").encode() or headers.get(tenancy.header, b"").strip() or submitter
        return model.Job(
            priority=PRIORITIES[priority],
            tenant=digest(name),
            id=model.new_id(),
            method=self.method,
            path=self.path.partition("?")[0],
            created_at=now,
            max_attempts=self.max_attempts or max_attempts,
            deadline=None if self.deadline is None else now + self.deadline,
            hint=self.size,
            features=measure(sources, query, headers, len(body), lambda: body),
            idempotency_key=idempotency_key,
            fingerprint=self._fingerprint() if idempotency_key else None,
        )

    def _content(self) -> tuple[bytes, str]:
        if self.body is not None:
            return self.body.encode(), "text/plain; charset=utf-8"
        if self.body_base64 is not None:
            try:
                content = base64.b64decode("".join(self.body_base64.split()), validate=True)
            except (binascii.Error, ValueError):
                raise ValueError("body_base64: is not base64") from None
            return content, "application/octet-stream"
        if self.json_body is None:
            return b"", ""
        try:
            text = json.dumps(self.json_body, ensure_ascii=False, allow_nan=False)
        except ValueError:
            raise ValueError("json: holds a number that JSON cannot express") from None
        return text.encode(), "application/json"

    def _fingerprint(self) -> str:
        # Defaults are left out, so that a field added later changes no stored fingerprint.
        stated = json.dumps(self.model_dump(exclude_defaults=True), sort_keys=True)
        return hashlib.sha256(stated.encode()).hexdigest()


class Job(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: str
    state: model.State
    method: str
    path: str = Field(description="Without the query, which may hold credentials.")
    created_at: datetime
    started_at: datetime | None = Field(description="When the latest attempt began.")
    finished_at: datetime | None
    retry_at: datetime | None = Field(description="When the job goes back into the line.")
    deadline: datetime | None
    attempts: int
    max_attempts: int
    estimated_size: float | None = Field(description="Seconds.")
    size_class: Literal["small", "medium", "large", "very_large"]
    status: int | None = Field(description="The backend's status in the latest attempt.")
    error: str | None
    priority: Priority


class JobPage(BaseModel):
    jobs: list[Job]
    next_cursor: str | None = Field(description="Pass as `cursor` for the next, older, page.")


class ProblemDocument(BaseModel):
    """RFC 9457."""

    type: str
    title: str
    status: int
    detail: str
    outcome: str = Field(description="As in the metric nudge_requests_total.")
