"""The response of /v1/status. The descriptions become part of the OpenAPI document."""

from typing import Literal, get_args

from pydantic import BaseModel, Field

from nudge_scheduler.dispatch.dispatcher import ReplicaState
from nudge_scheduler.learning.controller import RunMode
from nudge_scheduler.learning.recent import KEPT
from nudge_scheduler.telemetry.effect.ratios import Effect, Measured
from nudge_scheduler.telemetry.effect.verdict import Verdict

State = Literal["healthy", "warning", "critical"]
STATES: tuple[State, ...] = get_args(State)


class Thresholds(BaseModel):
    """The size thresholds in seconds. One is null if it is infinite, or until x1 is learned."""

    x1: float | None
    x2: float | None
    x3: float | None


class Slots(BaseModel):
    """The slots of all backends together."""

    total: int = Field(description="The number of slots on healthy backends.")
    busy: int


class Queue(BaseModel):
    """The number of waiting requests, and the state of the circuit breaker."""

    depth: int
    limit: int
    held: bool = Field(
        description="Whether the circuit breaker is open because every backend keeps failing."
    )


class Jobs(BaseModel):
    """The jobs in the store, as of at most a second ago."""

    by_state: dict[str, int]
    oldest_wait: float = Field(
        description="How long the oldest of this replica's queued jobs has been due."
    )


class Governed(BaseModel):
    """How --slots auto limits a machine, and why. The log and nudge_governor use the same words."""

    mode: str
    reason: str


class BackendStatus(BaseModel):
    """One backend's health and slots."""

    url: str
    for_large: bool = Field(description="Whether it is for large requests and jobs.")
    healthy: bool
    trouble: str | None = Field(
        description="Why the backend is out of service, or the circuit breaker is open."
    )
    busy: int
    slots: int = Field(
        description="The current concurrency limit. Under auto, it is that for typical requests."
    )
    learned: str | None = Field(
        description="What --slots auto has learned about the backend's capacity."
    )
    governor: Governed | None
    speed: float = Field(
        description="Speed relative to the typical backend. It is 1 unless it clearly differs."
    )


class NameStatus(BaseModel):
    """One DNS name whose addresses are backends."""

    url: str
    addresses: int
    trouble: str | None = Field(
        description="The error, if the name has no addresses or the lookup failed."
    )


class Percentiles(BaseModel):
    """Response times in seconds."""

    mean: float
    p50: float
    p99: float
    p999: float


class SloMisses(BaseModel):
    """How many recent responses took longer than an SLO, and how many would have under FCFS."""

    slo: float
    misses: int
    fcfs_misses: int
    direct_misses: int | None = None


class TailPoint(BaseModel):
    """The shares of response times over t."""

    t: float
    response: float
    fcfs: float
    direct: float | None = None


class Recent(BaseModel):
    """Recent response times, compared with no proxy and with FCFS."""

    count: int
    response: Percentiles
    fcfs: Percentiles = Field(description="The same requests, replayed through a FCFS queue.")
    direct: Percentiles | None = Field(
        default=None,
        description="Estimated response times with no proxy, or null if there is no estimate.",
    )
    slos: list[SloMisses]
    tail: list[TailPoint]


class RouteEstimate(BaseModel):
    """What has been learned about one route's sizes."""

    route: str
    hinted: bool
    samples: int
    mean_size: float
    follows: str | None = Field(
        description="The features that predict size, such as 'width x height, by format'."
    )
    error: float = Field(description="The factor by which an estimate is typically off.")


class Estimates(BaseModel):
    """The accuracy of size estimates over the last 1,000 successful requests."""

    coverage: float | None = Field(description="The share of requests that had a size estimate.")
    median_error: float | None = Field(
        description="The median error as a factor, where 1 is exact."
    )
    routes: list[RouteEstimate] = Field(description="Estimates for the busiest routes.")


class Advice(BaseModel):
    """A problem that has been detected, and what to change."""

    kind: str
    text: str


class Running(BaseModel):
    """A request that has a slot."""

    method: str
    route: str = Field(
        description="The route, with IDs replaced by placeholders and without the query."
    )
    seconds: float = Field(description="How long the request has been using its slot.")
    backend: str
    job: bool


class TenantStatus(BaseModel):
    """One tenant's use of the queue and the slots."""

    name: str = Field(
        description="The tenant's name if --tenant-weight lists it, or else a short hash."
    )
    waiting: int
    slot_share: float = Field(
        description="The tenant's share of the slot time of the last 2,000 requests."
    )


class AffinityStatus(BaseModel):
    """What has been learned about changes of key, under --affinity."""

    cost: float | None = Field(description="Seconds that a change adds, or null until measured.")
    warm_keys: int = Field(description="How many keys a backend keeps warm.")
    reach: float = Field(description="How far a request with a warm key may move forward.")
    switches: int = Field(description="Requests started on a backend that last served another key.")


class Bypassed(BaseModel):
    """Open requests and WebSockets at this replica that use no slot."""

    requests: int
    websockets: int
    limit: int = Field(description="The limit on bypassed requests and WebSockets together.")
    total: int = Field(description="Requests and handshakes that have ended, since start-up.")


class Arrivals(BaseModel):
    """Counts since start-up. Rejected, failed, abandoned and late requests count as missed."""

    on_time: int = 0
    missed: int = 0
    fcfs_on_time: int = 0
    fcfs_missed: int = 0
    lateness: Percentiles | None = Field(
        default=None, description="How late the last 1,000 late responses were."
    )


class Problem(BaseModel):
    """Something that is wrong now, and what to do about it."""

    state: State
    text: str
    action: str


class Overload(BaseModel):
    """A lasting excess of arriving work over what the backends can do."""

    seconds: float = Field(description="How long it has been seen for, up to a minute.")
    arrived: int = Field(description="The requests that arrived in that time.")
    room_for: float | None = Field(
        description="How many such requests there was capacity for, or null if that is not known."
    )


class LastMinute(BaseModel):
    """This replica's requests in the last minute. Percentiles are within 5%."""

    seconds: float = Field(description="The window's length, which is less just after start-up.")
    arrived: int
    answered: int
    failed: int = Field(
        description="Requests that failed with a backend 5xx, a broken connection or a timeout."
    )
    rejected: int = Field(description="Requests that the scheduler rejected with 429 or 503.")
    gave_up: int = Field(description="Clients that disconnected before a response began.")
    response: Percentiles | None
    first_byte: Percentiles | None = Field(
        description="Time to the first byte of the response body."
    )
    wait: Percentiles | None = Field(description="Time in the queue.")
    service: Percentiles | None = Field(description="Time at the backend.")


class TimelinePoint(BaseModel):
    """One ten-second interval of this replica's timeline."""

    ago: float = Field(description="Seconds since this interval ended.")
    answered: int
    unserved: int = Field(description="Requests that failed or were rejected.")
    wait: float = Field(description="The completed requests' mean time in the queue.")
    service: float = Field(description="The completed requests' mean time at the backend.")
    waiting: int = Field(description="The peak queue length across all replicas.")
    oldest_wait: float = Field(description="The longest that a client was seen to have waited.")


class RouteTimes(BaseModel):
    """One route's part of this replica's last 2,000 requests, within the last 15 minutes."""

    route: str
    answered: int
    wait: float = Field(description="The mean time in the queue.")
    service: float = Field(description="The mean time at the backend.")
    slowest: float = Field(description="The longest response time.")


class Overview(BaseModel):
    """The part of the status that only the leading replica can compute."""

    mode: RunMode
    verdict: Verdict
    measured: Measured | None = Field(description="The effect that --mode compare has measured.")
    predicted: Effect | None = Field(description="The effect by an estimate, under --slots auto.")
    seconds_needed: float | None = Field(
        description="Under --mode compare, about how much longer it needs to settle the mean."
    )
    hop: float | None = Field(
        default=None, description="About how many seconds the extra hop adds to a request."
    )
    advice: list[Advice] = []
    arrivals: Arrivals = Arrivals()
    load: float | None = Field(
        description="The last minute's offered work as a share of capacity, or null if not known."
    )
    latest_load: float | None = Field(default=0, description="The load over the last 10 seconds.")
    overload: Overload | None = Field(default=None, description="Null unless overloaded now.")
    machines: dict[str, str] = Field(default={}, description="What --slots auto has learned.")
    governor: dict[str, Governed] = Field(default={}, description="By machine, under --slots auto.")
    direct_unavailable: str | None = Field(
        default=None, description="Why `recent.direct` cannot be estimated, while it cannot."
    )
    auto: str | None = Field(
        description="What auto is doing, or why another policy has fallen back."
    )
    recent: Recent | None = Field(description=f"The last {KEPT:,} completed requests.")


class Status(Overview):
    """The scheduler's current state and recent performance."""

    state: State = Field(description="The severity of the most serious current problem.")
    problems: list[Problem]
    oldest_wait: float = Field(
        description="The longest wait among the clients queued at this replica."
    )
    jobs: Jobs
    last_minute: LastMinute
    timeline: list[TimelinePoint] = Field(description="The last 15 minutes, oldest first.")
    slowest_routes: list[RouteTimes] = Field(
        description="The routes with the highest mean response time."
    )
    sharing: ReplicaState | None = Field(description="This replica's state, if the store is Redis.")
    version: str
    listen: str | None = Field(description="The proxy port's address. The middleware has none.")
    auto_slots: bool = Field(description="Whether the limits are learned.")
    enforcing: bool = Field(description="False under observe, and in such a block of compare.")
    stopping: bool
    paused: bool = Field(description="Whether the queue is paused. POST /v1/resume resumes it.")
    chosen_policy: str = Field(description="The configured policy, which may be auto.")
    policy: str = Field(description="The policy now in use.")
    parameters: dict[str, float | None] = Field(description="The current policy's parameters.")
    thresholds: Thresholds
    large_boundary: float | None = Field(
        description="The computing time from which a request goes to a backend for large ones."
    )
    estimates: Estimates
    slots: Slots
    deadline: float | None = Field(
        description="The configured deadline, or the shortest learned one."
    )
    learned_deadlines: dict[str, float] = Field(
        description="Learned deadlines in seconds, by route."
    )
    reserve: int = Field(description="Slots that large requests may not take.")
    queue: Queue
    running: list[Running] = Field(
        description="Up to 100 requests running at this replica, longest first."
    )
    tenants: list[TenantStatus] = Field(description="The busiest tenants at this replica.")
    affinity: AffinityStatus | None = Field(description="Null unless requests have had keys.")
    bypassed: Bypassed
    backends: list[BackendStatus]
    names: list[NameStatus]
    outcomes: dict[str, int] = Field(description="Request counts by outcome, since start-up.")
    swaps: int
