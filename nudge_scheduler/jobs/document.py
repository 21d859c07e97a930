"""A job as clients see it. The descriptions become the OpenAPI document."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from nudge_scheduler.jobs.model import State
from nudge_scheduler.learning.sizes.routes import without_parameters
from nudge_scheduler.policy.shares import Priority


class Delivery(BaseModel):
    """The progress of a job's webhook."""

    model_config = ConfigDict(from_attributes=True)

    url: str = Field(description="The query is omitted, because it may contain credentials.")
    state: Literal["pending", "delivered", "failed"]
    attempts: int
    retry_at: datetime | None
    error: str | None = Field(description="Why the latest attempt failed.")

    @field_validator("url")
    @classmethod
    def _without_query(cls, url: str) -> str:
        return url.partition("?")[0]


class PastAttempt(BaseModel):
    """One time that a job's request was sent."""

    model_config = ConfigDict(from_attributes=True)

    started_at: datetime | None
    finished_at: datetime
    status: int | None
    error: str | None


class Job(BaseModel):
    """A request that the scheduler has stored and runs in the background."""

    model_config = ConfigDict(from_attributes=True)

    id: str
    state: State
    method: str
    path: str = Field(description="The query is omitted, because it may contain credentials.")
    created_at: datetime
    started_at: datetime | None = Field(description="When the latest attempt began.")
    finished_at: datetime | None
    retry_at: datetime | None = Field(
        description="When the job will be queued for its next attempt."
    )
    deadline: datetime | None
    timeout: float | None = Field(description="Seconds. Null if --request-timeout applies.")
    attempts: int
    max_attempts: int
    history: list[PastAttempt] = Field(description="The last 50 attempts that have ended.")
    retryable: bool = Field(
        description="Whether it has failed or expired, and the scheduler still has its request."
    )
    retried_at: datetime | None = Field(description="When it was last run again on request.")
    estimated_size: float | None = Field(description="Seconds.")
    size_class: Literal["small", "medium", "large", "very_large"]
    status: int | None = Field(description="The backend's status in the latest attempt.")
    error: str | None
    priority: Priority
    run_at: datetime | None = Field(description="When a delayed job is first queued.")
    position: int | None = Field(
        None, description="The number of requests ahead of the job, or null if it is not queued."
    )
    expected_start: datetime | None = Field(None, description="Null if it cannot be estimated.")
    webhook: Delivery | None
    withheld_headers: list[tuple[str, str]] | None = Field(
        description="Backend response headers that are not sent with the result, such as cookies. "
        "Null in a listing and in a webhook."
    )

    @field_validator("path")
    @classmethod
    def _without_parameters(cls, path: str) -> str:
        return without_parameters(path)  # Earlier releases stored them.
