"""Every setting of `nudge serve`. Flags, variables, TOML keys and the reference come from here.

A setting needs a restart, unless it is applied as `reloading.py` describes.
"""

import os
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, SecretStr, model_validator

from nudge_scheduler.api.access import Access, is_loopback
from nudge_scheduler.backends.spec import BackendSpec
from nudge_scheduler.http.client.origin import address_of
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.settings.types import (
    AppName,
    Bytes,
    Cidr,
    Count,
    Deadline,
    Duration,
    Feature,
    File,
    Goal,
    Headers,
    Listen,
    Many,
    Name,
    Patterns,
    Pause,
    PolicyName,
    Rate,
    Route,
    Rules,
    SigningSecret,
    Slots,
    Tenant,
    Threshold,
    Url,
    UrlPath,
    UrlPrefix,
    WebOrigin,
    Weights,
)
from nudge_scheduler.units import Address


def _setting(group: str, default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"group": group}, **bounds)


# Each of these declares a setting in one group of `--help` and of the reference.
_backends, _policy = partial(_setting, "Backends"), partial(_setting, "Policy")
_sizes, _queue = partial(_setting, "Sizes"), partial(_setting, "Queue")
_jobs, _redis = partial(_setting, "Jobs"), partial(_setting, "Redis")
_ports, _limits = partial(_setting, "Ports and access"), partial(_setting, "Limits on clients")
_stopping, _monitoring = partial(_setting, "Stopping"), partial(_setting, "Monitoring")


class Settings(BaseModel):
    """The validated settings. The middleware and `Gate` take some of them as keywords."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)

    backend: Many[Url] = _backends(
        [],
        "The service behind: http or https, with an optional base path, or unix:PATH. "
        "With dns+ before it, each address of the name is a backend. #slots=N after it sets its "
        "own limit.",
    )
    app: AppName | None = _backends(None, "Run this ASGI or WSGI app, in place of --backend.")
    workers: Count = _backends(
        1, "Processes for --app. Each is a backend, with --slots.", ge=1, le=1024
    )
    max_requests: Count | None = _backends(
        None, "With --app, replace a worker after about this many requests.", ge=1
    )
    slots: Slots = _backends(
        1,
        "Requests that each backend may have at once. auto learns that from the traffic, and "
        "implies --policy auto unless a policy is given.",
    )
    max_slots: Count = _backends(
        256, "Under --slots auto, a hard limit on the requests at one backend.", ge=1
    )
    backend_ca: File | None = _backends(
        None, "PEM certificates to trust for https, in place of the system's."
    )
    connect_timeout: Duration = _backends("5s", "Time to connect, and to answer a health check.")
    health_path: UrlPath | None = _backends(
        None, "Check backends actively, with a GET of this path."
    )
    health_interval: Duration = _backends("1s", "Time between health checks.")
    health_header: Headers = _backends([], "Sent with health checks, and kept secret.")
    outage_grace: Pause = _backends("15s", "How long proxied requests wait with every backend out.")
    keep_host: bool = _backends(
        True, "Pass on the client's Host header; otherwise send the backend's own name."
    )
    close_abandoned: bool = _backends(
        False, "Hang up on the backend as soon as a request is abandoned or times out."
    )

    policy: PolicyName = _policy("nudge", "The order of service.")
    x1: Threshold | None = _policy(None, "Sizes under this are small. Learned if not given.")
    x2: Threshold | None = _policy(None, "Sizes from this up are large. x1 if not given.")
    x3: Threshold = _policy("infinity", "Sizes from this up are very large.")
    k: Count | None = _policy(None, "K of nudge-k, or M of nudge-m. Learned if not given.", ge=1)
    gamma: Rate | None = _policy(
        None, "Boost's rate, for each second; lower is bolder. Learned if not given."
    )
    max_boost: Duration | None = _policy(
        None,
        "The most that Boost moves a request forward. "
        "If not given, 8 / gamma, up to half of --queue-timeout.",
    )
    demote_after: Threshold = _policy(
        "infinity",
        "Under Boost, a request that can no longer finish within this yields to those that can.",
    )
    demote_by: Duration | None = _policy(
        None,
        "How far back it goes. If not given, 20 times --demote-after, up to half of "
        "--queue-timeout.",
    )
    reserve: Count | None = _policy(
        None,
        "Slots that large requests may not take. If not given, 0; under auto, it is chosen.",
        ge=0,
    )
    deadline: Deadline | None = _policy(
        None,
        "When a proxied request stops being of use; auto learns it from clients that hang up. "
        "If not given, none; under --policy auto, auto.",
    )
    late: Literal["serve", "refuse"] = _policy(
        "serve", "A request that cannot meet its deadline waits behind those that can, or gets 503."
    )
    target: Goal = _policy("p99", "What auto lowers: a percentile, a deadline such as 2s, or mean.")
    guard: bool = _policy(
        True, "Let auto choose only what leaves p50, p99 and p99.9 no worse than FCFS."
    )
    auto_interval: Duration = _policy("60s", "The least time between auto's replays.")

    hints: bool = _sizes(
        True,
        "Use the sizes, deadlines and priorities that clients state. Turn it off if they may lie.",
    )
    learn_sizes: bool = _sizes(
        True, "Estimate sizes from measured times; otherwise take hints at their word."
    )
    route: Many[Route] = _sizes(
        [], "Paths to learn as one, such as /models/{name}/run or /static/*."
    )
    feature: Many[Feature] = _sizes(
        [], "A number that predicts size: query:NAME, header:NAME or json:PATH.", max_length=8
    )

    bypass: Patterns = _queue([], "These take no slot and never wait, such as 'GET /static/*'.")
    queue_only: Patterns = _queue([], "Only these take a slot. --bypass wins.")
    tenant: Tenant | None = _queue(
        None, "Who shares the slots fairly: each value of this header, or each address."
    )
    affinity: Feature | None = _queue(
        None,
        "Keep requests with the same value together, on the backend that served it last. "
        "For a model server, json:model. Also query:NAME or header:NAME.",
    )
    tenant_weight: Weights = _queue(
        [], "A tenant's share, where others have 1. Its name is then shown."
    )
    priority: Rules = _queue(
        [], "high, normal or low, such as '/reports/*=low'. The first match counts."
    )
    max_queue: Count = _queue(10_000, "Waiting requests and jobs; past it, 429.", ge=0)
    queue_timeout: Duration = _queue("60s", "A proxied request's longest wait; past it, 503.")
    request_timeout: Duration = _queue(
        "10m", "Time at the backend, apart from waiting; past it, 504."
    )
    stall_timeout: Threshold = _queue(
        "infinity", "The longest silence within an answer; past it, we hang up."
    )

    store: File | None = _jobs(
        None,
        "A SQLite file, :memory:, or a Redis URL. If not given, a file in the user's state folder.",
    )
    respond_async: bool = _jobs(
        False, "Make a job of any request to the proxy that has Prefer: respond-async."
    )
    webhook_allow: Many[UrlPrefix] = _jobs([], "Webhooks may go to URLs under this.")
    webhook_secret: SigningSecret | None = _jobs(None, "The key that signs them.")
    max_attempts: Count = _jobs(3, "Attempts at a job that does not state its own.", ge=1)
    retry_backoff: Duration = _jobs(
        "1s", "The pause after a first failed attempt; it doubles with each."
    )
    max_result: Bytes = _jobs("16MiB", "A job with a larger result fails.", le=512 * 2**20)
    result_ttl: Duration = _jobs(
        "24h", "How long an ended job, its result and its idempotency key are kept."
    )

    redis_prefix: Name = _redis("nudge", "Names the line. Replicas with the same prefix share it.")
    lease: Duration = _redis("10s", "How long a silent replica keeps its slots and jobs.", ge=0.5)
    redis_outage: Literal["share", "refuse"] = _redis(
        "share", "While Redis is away, proxy under a local share of the slots, or answer 503."
    )
    redis_wait: Count = _redis(0, "Redis replicas that must have a job before its 202.", ge=0)

    listen: Listen = _ports("127.0.0.1:8080", "The proxy: every path goes to the backend.")
    api_listen: Listen = _ports("127.0.0.1:8081", "Jobs, metrics, health and status.")
    api_token: SecretStr | None = _ports(None, "Bearer token for the API port.", min_length=1)
    open_api: bool = _ports(False, "Let the API port listen beyond loopback with no token.")
    open_metrics: bool = _ports(False, "Serve /metrics without the token.")
    cors_origin: Many[WebOrigin] = _ports(
        [], "Pages of this origin, or of any with *, may read our refusals."
    )
    trusted_proxy: Many[Cidr] = _ports([], "Addresses whose X-Forwarded-* headers are believed.")

    max_body: Bytes = _limits("64MiB", "A request's body; past it, 413.")
    max_header: Bytes = _limits("64KiB", "A request's line and headers; past it, 431.", ge=1024)
    max_buffered: Bytes = _limits("1GiB", "All bodies and unsent responses together; past it, 503.")
    max_connections: Count | None = _limits(
        None,
        "Open connections on each port; past it, 503. If not given, --max-queue plus 2048.",
        ge=1,
    )
    header_timeout: Duration = _limits("10s", "Time to send a head; past it, 408.")
    body_timeout: Duration = _limits("60s", "Time to send a body; past it, 408.")
    idle_timeout: Duration = _limits(
        "75s", "How long an idle connection is kept. Keep it over your load balancer's."
    )
    response_buffer: Bytes = _limits(
        "8MiB", "What is held for a slow reader before its backend is made to wait.", le=2**30
    )
    send_timeout: Duration = _limits(
        "30s", "How long a reader may stall, or keep its backend waiting, before it is cut off."
    )

    drain_delay: Pause = _stopping(
        "0s", "After SIGTERM, how long to serve on with /readyz failing."
    )
    drain_timeout: Pause = _stopping("25s", "Then, how long requests have to finish.")

    slo: Many[Duration] = _monitoring("1s", "A response time whose misses are counted exactly.")
    request_log: File | None = _monitoring(None, "Append a JSON line for each request.")
    log_level: Literal["debug", "info", "warning", "error"] = _monitoring(
        "info", "The least that is logged."
    )
    log_format: Literal["plain", "json"] = _monitoring("plain", "Of the scheduler's own log.")

    @model_validator(mode="before")
    @classmethod
    def _imply_policy(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        auto = str(values.get("slots")).strip().lower() == "auto"
        auto |= "#slots=auto" in str(values.get("backend")).lower()
        return {"policy": "auto", **values} if auto else values

    @model_validator(mode="after")
    def _agree(self) -> Self:
        _ = self.choice  # Building it checks the policy's settings against each other.
        if self.health_header and not self.health_path:
            raise ValueError("--health-header needs --health-path")
        if self.webhook_allow and not self.webhook_secret:
            raise ValueError(
                "--webhook-allow needs --webhook-secret; to make one, "
                'export NUDGE_WEBHOOK_SECRET="whsec_$(openssl rand -base64 32)"'
            )
        if self.app and self.backend:
            raise ValueError("give --app or --backend, not both")
        if self.workers > 1 and not self.app:
            raise ValueError("--workers needs --app; for a backend, raise --slots")
        if self.max_requests and not self.app:
            raise ValueError("--max-requests needs --app, because only our workers can be replaced")
        specs = self._backend_specs
        may_grow = (self.app and self.on_redis) or any(spec.discovered for spec in specs)
        if (self.reserve or 0) >= self.total_slots and not may_grow:
            raise ValueError(
                f"--reserve must be under the number of slots in all, which is {self.total_slots}"
            )
        if len({spec.source for spec in specs}) < len(specs):
            raise ValueError("--backend names one backend twice; raise --slots instead")
        if any(_leads_to(address_of(spec.url), self.listen) for spec in specs):
            raise ValueError(
                f"--backend is our own proxy port, {self.listen}; give --listen another port"
            )
        if not (is_loopback(self.api_listen.host) or self.api_token or self.open_api):
            raise ValueError(
                f"--api-listen {self.api_listen} is beyond loopback: set --api-token, "
                "or --open-api if the network keeps strangers out"
            )
        return self

    @property
    def choice(self) -> Choice:
        return Choice(**{field.name: getattr(self, field.name) for field in fields(Choice)})

    def access(self, mounted: bool = False) -> Access:
        token = self.api_token.get_secret_value() if self.api_token else None
        return Access(token, self.open_metrics, local_only=not (self.open_api or mounted))

    @property
    def hard_slots(self) -> int:
        """The most requests that one backend may ever have."""
        return self.max_slots if self.slots == "auto" else self.slots

    @property
    def total_slots(self) -> int:
        """The hard limits together, with each DNS name taken as one backend."""
        each = (spec.slots for spec in self._backend_specs)
        total = sum(slots if isinstance(slots, int) else self.max_slots for slots in each)
        return total or self.hard_slots * self.workers

    @property
    def learns_slots(self) -> bool:
        return "auto" in ([spec.slots for spec in self._backend_specs] or [self.slots])

    @property
    def _backend_specs(self) -> list[BackendSpec]:
        return [BackendSpec.parse(each, self.slots) for each in self.backend]

    @property
    def on_redis(self) -> bool:
        return "://" in (self.store or "")

    @property
    def store_location(self) -> str:
        return self.store or str(_state_folder() / "nudge" / "jobs.db")


def _names(text: str, *groups: str) -> frozenset[str]:
    grouped = (name for name in Settings.model_fields if group_of(name) in groups)
    return frozenset({*text.split(), *grouped})


def _leads_to(backend: Address, listener: Address) -> bool:
    """As far as can be told without resolving a name."""
    hosts = backend.host, listener.host
    theirs, ours = ("127.0.0.1" if host == "localhost" else host for host in hosts)
    same_host = theirs == ours or (ours == "0.0.0.0" and theirs == "127.0.0.1")
    return same_host and backend.port == listener.port


def _state_folder() -> Path:
    if stated := os.environ.get("XDG_STATE_HOME"):
        return Path(stated)
    usual = {"darwin": "Library/Application Support", "win32": "AppData/Local"}
    return Path.home() / usual.get(sys.platform, ".local/state")


def group_of(name: str) -> str:
    """Return the heading under which a setting is listed."""
    extra = Settings.model_fields[name].json_schema_extra
    assert isinstance(extra, dict)
    return str(extra["group"])


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


FOR_GATE = _names(
    "slots max_slots hints learn_sizes route max_queue queue_timeout slo request_log "
    "api_token open_metrics store redis_prefix lease redis_outage tenant_weight",
    "Policy",
)
FOR_MIDDLEWARE = FOR_GATE | _names(
    "close_abandoned cors_origin max_body max_buffered body_timeout send_timeout trusted_proxy",
    "Sizes",
    "Queue",
)
