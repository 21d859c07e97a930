"""The type, default and description of every setting.

Flags, variables, TOML keys and the reference are generated from these fields. Changing a setting
requires a restart, unless it is applied as `reloading.py` describes.
"""

from functools import partial
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SecretStr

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
    ListenOrUnix,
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


def _setting(group: str, default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"group": group}, **bounds)


# Each of these declares a setting in one group of `--help-all` and of the reference.
_backends, _policy = partial(_setting, "Backends"), partial(_setting, "Policy")
_sizes, _queue = partial(_setting, "Sizes"), partial(_setting, "Queue")
_jobs, _redis = partial(_setting, "Jobs"), partial(_setting, "Redis")
_ports, _limits = partial(_setting, "Ports and access"), partial(_setting, "Limits on clients")
_stopping, _monitoring = partial(_setting, "Stopping"), partial(_setting, "Monitoring")


class SettingFields(BaseModel):
    """The individual settings. `Settings` adds the checks that involve more than one."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)

    backend: Many[Url] = _backends(
        [],
        "The URL of a backend: http or https with an optional base path, or unix:PATH. With the "
        "prefix dns+, each address of the host name is a backend. The suffix #slots=N gives this "
        "backend its own limit, and #size=large sets it apart for large requests and jobs.",
    )
    app: AppName | None = _backends(
        None, "Run this ASGI or WSGI app in worker processes, instead of proxying to --backend."
    )
    workers: Count = _backends(
        1,
        "The number of worker processes for --app. Each is a backend with its own --slots.",
        ge=1,
        le=1024,
    )
    large_workers: Count = _backends(
        0, "With --app, further low-priority workers for large requests and jobs.", ge=0, le=1024
    )
    max_requests: Count | None = _backends(
        None, "With --app, replace a worker after about this many requests.", ge=1
    )
    slots: Slots = _backends(
        1,
        "How many requests each backend may have at once. The value auto learns the limit from "
        "the traffic, and implies --policy auto unless a policy is given.",
    )
    max_slots: Count = _backends(
        256, "The hard limit on concurrent requests at one backend under --slots auto.", ge=1
    )
    mode: Literal["enforce", "observe", "compare"] = _backends(
        "enforce",
        "With observe, --slots auto holds nothing, and predicts what enforcing would change. With "
        "compare, it turns enforcing on and off, and measures that.",
    )
    backend_ca: File | None = _backends(
        None, "Trust the PEM certificates in this file for https backends, instead of the system's."
    )
    connect_timeout: Duration = _backends(
        "5s", "The time allowed to connect to a backend, and for it to respond to a health check."
    )
    health_path: UrlPath | None = _backends(
        None, "Check each backend's health by sending a GET request to this path."
    )
    health_interval: Duration = _backends("1s", "The time between health checks.")
    health_header: Headers = _backends(
        [], "Send this header with health checks. Its value is treated as a secret."
    )
    outage_grace: Pause = _backends(
        "15s", "How long proxied requests wait for a backend to recover when none is available."
    )
    keep_host: bool = _backends(
        True, "Forward the client's Host header. When this is off, the backend's own name is sent."
    )
    close_abandoned: bool = _backends(
        False,
        "Close the backend connection as soon as the client disconnects or the request times out.",
    )

    policy: PolicyName = _policy(
        "nudge",
        "The scheduling policy, which orders the queue. Choose auto unless you need a specific "
        "one: it tunes itself to your traffic.",
    )
    x1: Threshold | None = _policy(
        None,
        "Requests with a size (service time) below this are small. It is learned if not given.",
    )
    x2: Threshold | None = _policy(
        None,
        "Requests of at least this size are large. The default is --x1. It also "
        "replaces the learned size from which a request goes to a backend for large ones.",
    )
    x3: Threshold = _policy(
        "infinity", "Requests of at least this size are very large. Nudge never swaps them."
    )
    k: Count | None = _policy(
        None, "The parameter K of nudge-k, or M of nudge-m. It is learned if not given.", ge=1
    )
    gamma: Rate | None = _policy(
        None,
        "Boost's rate parameter, per second. A lower value moves small requests further forward. "
        "It is learned if not given.",
    )
    max_boost: Duration | None = _policy(
        None,
        "The most time by which Boost moves a request forward. The default is 8 / gamma, up to "
        "half of --queue-timeout.",
    )
    demote_after: Threshold = _policy(
        "infinity",
        "Under Boost, a request that can no longer finish within this time is moved behind those "
        "that can.",
    )
    demote_by: Duration | None = _policy(
        None,
        "The time by which a demoted request is moved back. The default is 20 times "
        "--demote-after, up to half of --queue-timeout.",
    )
    reserve: Count | None = _policy(
        None,
        "The number of slots that large requests may not use. The default is 0, except that "
        "--policy auto chooses it.",
        ge=0,
    )
    deadline: Deadline | None = _policy(
        None,
        "The time after which a response to a proxied request is no longer useful. The value auto "
        "learns it from when clients disconnect. The default is auto under --policy auto, and "
        "otherwise none.",
    )
    late: Literal["serve", "refuse"] = _policy(
        "serve",
        "What happens to a request that cannot meet its deadline. With serve, it waits behind "
        "those that can. With refuse, it is rejected with 503.",
    )
    target: Goal = _policy(
        "p99",
        "What --policy auto must not make worse: a percentile such as p99, the share of requests "
        "over a deadline such as 2s, or the mean.",
    )
    guard: bool = _policy(
        True,
        "Make --policy auto step back if p50, p99 or p99.9 is worse than under first-come, "
        "first-served (FCFS).",
    )
    auto_interval: Duration = _policy(
        "60s",
        "The minimum time between the replays of recent traffic that show what --policy auto "
        "would gain.",
    )

    hints: bool | None = _sizes(
        None,
        "What clients may state. By default, their sizes and deadlines are used, and they may only "
        "lower their priority. Turned on, they may raise it too. Turned off, sizes and deadlines "
        "are ignored.",
    )
    learn_sizes: bool = _sizes(
        True,
        "Estimate request sizes from measured service times. When this is off, clients' size "
        "hints are used unchanged.",
    )
    route: Many[Route] = _sizes(
        [],
        "Treat paths that match this pattern as one route when learning sizes, such as "
        "/models/{name}/run or /static/*.",
    )
    feature: Many[Feature] = _sizes(
        [],
        "A numeric request field that predicts size: query:NAME, header:NAME or json:PATH.",
        max_length=8,
    )

    bypass: Patterns = _queue(
        [],
        "Requests that match this pattern skip the queue and use no slot, such as 'GET /static/*'.",
    )
    queue_only: Patterns = _queue(
        [], "Queue only the requests that match this pattern. --bypass takes precedence."
    )
    tenant: Tenant | None = _queue(
        None,
        "Share the slots fairly among tenants, identified by a header's value or by client "
        "address.",
    )
    affinity: Feature | None = _queue(
        None,
        "Group requests that have the same value in this field, and prefer the backend that last "
        "served that value. Give json:PATH, query:NAME or header:NAME, such as json:model for a "
        "model server.",
    )
    tenant_weight: Weights = _queue(
        [],
        "Set a tenant's share of the slots. The default weight is 1. A tenant that is listed here "
        "is shown by name in the status.",
    )
    priority: Rules = _queue(
        [],
        "Give matching requests high, normal or low priority, such as '/reports/*=low'. The first "
        "matching rule applies.",
    )
    max_queue: Count = _queue(
        10_000,
        "How many may wait before more get 429. Jobs do not count for a proxied request.",
        ge=0,
    )
    queue_timeout: Duration = _queue(
        "60s", "How long a proxied request may wait in the queue before it gets 503."
    )
    request_timeout: Duration = _queue(
        "10m",
        "How long a request may take at the backend before it gets 504. Time in the queue is not "
        "counted.",
    )
    stall_timeout: Threshold = _queue(
        "infinity",
        "Close the connection if the backend sends nothing for this long in the middle of a "
        "response.",
    )

    store: File | None = _jobs(
        None,
        "Where jobs are stored: a SQLite file, :memory:, or a Redis URL. The default is this "
        "service's own file in the user's state directory.",
    )
    respond_async: bool = _jobs(
        False, "Turn any proxied request with the header Prefer: respond-async into a job."
    )
    webhook_allow: Many[UrlPrefix] = _jobs(
        [], "Allow webhooks to URLs that start with this prefix."
    )
    webhook_secret: SigningSecret | None = _jobs(
        None, "The secret key with which webhooks are signed."
    )
    max_attempts: Count = _jobs(
        10, "The maximum number of attempts for a job that does not set its own.", ge=1
    )
    retry_backoff: Duration = _jobs(
        "1s", "The delay before a job's first retry. It doubles with each further retry."
    )
    max_result: Bytes = _jobs(
        "16MiB",
        "The maximum size of a job's result. A job with a larger result fails.",
        le=512 * 2**20,
    )
    result_ttl: Duration = _jobs(
        "24h", "How long a finished job, its result and its idempotency key are kept."
    )

    redis_prefix: Name = _redis(
        "nudge", "The prefix of the Redis keys. Replicas with the same prefix share one queue."
    )
    lease: Duration = _redis(
        "10s",
        "How long an unresponsive replica keeps its slots and jobs before others take them.",
        ge=0.5,
    )
    redis_outage: Literal["share", "refuse"] = _redis(
        "share",
        "What happens while Redis is unreachable. With share, each replica keeps proxying with "
        "its share of the slots. With refuse, requests get 503.",
    )
    redis_wait: Count | None = _redis(
        None,
        "The number of Redis replicas that must have a job before it gets 202. The default is 1 if "
        "Redis has a replica, and otherwise Redis needs an append-only file. With 0, jobs are "
        "accepted even if Redis could lose them.",
        ge=0,
    )

    listen: ListenOrUnix = _ports(
        "127.0.0.1:8080",
        "The address of the proxy, which forwards requests to the backend: HOST:PORT or unix:PATH.",
    )
    api_listen: Listen = _ports(
        "127.0.0.1:8081",
        "The address of the API, which serves jobs, metrics, health checks and the dashboard.",
    )
    api_token: SecretStr | None = _ports(
        None, "Require this bearer token on the API port.", min_length=1
    )
    open_api: bool = _ports(
        False, "Without a token, let other machines use the API port or a mounted status page."
    )
    open_metrics: bool = _ports(False, "Serve /metrics without the token.")
    cors_origin: Many[WebOrigin] = _ports(
        [],
        "Let web pages from this origin read the scheduler's error responses (CORS). Use * for "
        "any origin.",
    )
    trusted_proxy: Many[Cidr] = _ports(
        [], "Trust X-Forwarded-* headers from these addresses, as well as from a Unix socket."
    )

    max_body: Bytes = _limits(
        "64MiB", "The maximum size of a request body. Larger requests get 413."
    )
    max_header: Bytes = _limits(
        "64KiB",
        "The maximum size of the request line and headers. Larger requests get 431.",
        ge=1024,
    )
    max_buffered: Bytes = _limits(
        "1GiB",
        "The limit on all buffered request bodies, results and unsent responses together, in "
        "memory and on disk. Beyond it, requests get 503.",
    )
    max_connections: Count | None = _limits(
        None,
        "The maximum number of open connections on each port. Further clients get 503. The "
        "default is --max-queue plus 2048.",
        ge=1,
    )
    header_timeout: Duration = _limits(
        "10s", "How long a client may take to send the request headers before it gets 408."
    )
    body_timeout: Duration = _limits(
        "60s",
        "How long a client may stall in sending a request body before it gets 408. Under 1 KiB a "
        "second counts as stalling.",
    )
    idle_timeout: Duration = _limits(
        "75s",
        "How long an idle connection stays open. Set it higher than your load balancer's idle "
        "timeout.",
    )
    response_buffer: Bytes = _limits(
        "8MiB",
        "How much of a response is kept in memory for a slow client. The rest goes to disk.",
        le=2**30,
    )
    send_timeout: Duration = _limits(
        "30s",
        "How long a client may stall in reading a response before it is disconnected. Under "
        "1 KiB a second counts as stalling.",
    )

    drain_delay: Pause = _stopping(
        "0s", "How long to keep accepting requests after SIGTERM, while /readyz reports failure."
    )
    drain_timeout: Pause = _stopping(
        "25s", "How long requests have to finish after --drain-delay has passed."
    )

    slo: Many[Duration] = _monitoring(
        "1s",
        "A response time objective. Responses that take longer are counted exactly in the metrics.",
    )
    request_log: File | None = _monitoring(
        None, "Append one line of JSON to this file for each request. - is standard output."
    )
    log_level: Literal["debug", "info", "warning", "error"] = _monitoring(
        "info", "The lowest severity that is logged."
    )
    log_format: Literal["plain", "json"] = _monitoring(
        "plain", "The format of the scheduler's own log."
    )
