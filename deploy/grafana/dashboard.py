"""The dashboard's rows and panels. `make dashboard` writes them to nudge.json.

To add a panel, call `graph` or `tile` on a row, and then `show` once for each query.
"""

from pathlib import Path

from deploy.grafana.better_off import am_i_better_off, effect_of_enforcing, missed_share
from deploy.grafana.layout import Row, to_json
from deploy.grafana.names import (
    ANSWERED_ONLY,
    COUNT,
    FCFS,
    NUMBER,
    PER_SECOND,
    REQUESTS,
    RESPONSE,
    SECONDS,
    SHARE,
)
from deploy.grafana.promql import (
    TIME_RANGE,
    down,
    gauge,
    p99,
    peak,
    quantile,
    rate,
    ratio,
    select,
)

PATH = Path(__file__).with_name("nudge.json")

PAUSED, STATE = gauge("max", "nudge_paused"), gauge("max", "nudge_state")
# The health tile shows the first entry whose condition holds, so every red entry comes first.
HEALTH = [
    ("Down", "red", down()),
    ("Redis unreachable", "red", f"{gauge('min', 'nudge_redis_up')} == 0"),
    ("Circuit open", "red", f"{gauge('max', 'nudge_line_held')} == 1"),
    ("Critical (paused)", "red", f"{STATE} == 2 and {PAUSED} == 1"),
    ("Critical", "red", f"{STATE} == 2"),
    ("Paused", "orange", f"{PAUSED} == 1"),
    ("Backend down", "orange", f"{gauge('min', 'nudge_backend_up')} == 0"),
    ("No addresses found", "orange", f"{gauge('min', 'nudge_discovered_addresses')} == 0"),
    ("Warning", "orange", f"{STATE} == 1"),
    ("Healthy", "green", f"{STATE} == 0"),
]


def is_something_wrong() -> Row:
    row = Row("Is something wrong now?")
    about = "The verdict of the worst replica. Its status page says what is wrong and what to do."
    tile = row.tile("Health, now", NUMBER, about)
    codes = (f"count({condition}) * 0 + {code}" for code, (*_, condition) in enumerate(HEALTH))
    tile.show("health", " or ".join(codes))
    tile.name_values({code: (text, color) for code, (text, color, _) in enumerate(HEALTH)})

    tile = row.tile("Waiting, now", COUNT, "Requests and jobs in the queue, at all replicas.")
    tile.show("waiting", gauge("sum", "nudge_queue_depth"))

    about = "How long the oldest client request in the queue has waited. Jobs are not counted."
    tile = row.tile("Longest wait, now", SECONDS, about)
    tile.show("longest wait", gauge("max", "nudge_oldest_wait_seconds"))

    about = "Work offered, waiting and rejected requests included, as a share of capacity."
    tile = row.tile(
        "Load, last minute",
        SHARE,
        f"{about} Above 100%, the queue grows. There is no data while the capacity is not known.",
    )
    tile.show("load", gauge("max", "nudge_load")).color("green", orange=0.85, red=1)

    about = "Of the requests that ended, those rejected, timed out, failed or left by the client."
    tile = row.tile("Not served, last 5 min", SHARE, about).color("green", orange=0.001, red=0.01)
    tile.show("not served", ratio(f'{REQUESTS}{{outcome!~"ok|retried"}}', REQUESTS, window="5m"))

    tile = row.tile("p99 response, last 5 min", SECONDS, ANSWERED_ONLY)
    tile.show("p99", p99(RESPONSE, window="5m"))
    return row


def where_does_the_time_go() -> Row:
    row = Row("Where does the time go?")
    about = "A response time is the wait in the queue plus the service time at the backend."
    graph = row.graph("Wait and service time", SECONDS, f"{about} Each counts once answered.")
    graph.show("p99 wait", p99("nudge_queue_wait_seconds"))
    graph.show("p99 service", p99("nudge_service_seconds"))
    graph.show("peak wait of those still in the queue", peak("nudge_oldest_wait_seconds"))

    about = "From arrival to the first byte of the response body. For a model, the first token."
    graph = row.graph("Time to first byte", SECONDS, about)
    graph.show("p50", quantile(0.5, "nudge_first_byte_seconds"))
    graph.show("p99", p99("nudge_first_byte_seconds"))

    about = f"By --route pattern. All other paths are under 'other'. {ANSWERED_ONLY}"
    graph = row.graph("p99 response time by route", SECONDS, about)
    graph.show("{{route}}", p99("nudge_route_response_seconds", by="route"))

    about = "Under --slots auto, small requests run beside large ones and may exceed the limit."
    graph = row.graph("Requests waiting and running", COUNT, about)
    graph.show("waiting", gauge("sum", "nudge_queue_depth"))
    graph.show("running", gauge("sum", "nudge_slots_busy"))
    graph.show("limit", gauge("sum", "nudge_slots"))
    return row


def health_history() -> Row:
    row = Row("Health, load and errors over time")
    about = "The peak of each status page's verdict: 0 healthy, 1 warning, 2 critical."
    graph = row.graph("Health of each replica", NUMBER, about)
    graph.show("{{instance}}", peak("nudge_state", by="instance"))

    about = "Under --slots auto, it is normal for more than 100% of the slots to be in use."
    graph = row.graph("Load", SHARE, about)
    graph.show("work offered in the minute before", gauge("max", "nudge_load"))
    graph.show(
        "slots in use", f"{rate('nudge_slot_seconds_total')} / {gauge('sum', 'nudge_slots')}"
    )

    graph = row.graph("Throughput", PER_SECOND, "Requests and job attempts, counted when they end.")
    graph.show("all", rate(REQUESTS)).show("ok", rate(f'{REQUESTS}{{outcome="ok"}}'))

    about = "Rejections, timeouts, failures, disconnects and retries."
    graph = row.graph("Requests not served, by outcome", PER_SECOND, about)
    graph.show("{{outcome}}", rate(f'{REQUESTS}{{outcome!="ok"}}', by="outcome"))

    graph = row.graph(
        "Advice", NUMBER, "1 while the advice is given. The status page has its text."
    )
    graph.show("{{kind}}", gauge("max", "nudge_advice", by="kind"))

    about = "1 while the queue is paused, or while the circuit breaker lets only probes through."
    graph = row.graph("Pauses and the circuit breaker", NUMBER, about)
    graph.show("paused", PAUSED)
    graph.show("circuit open", gauge("max", "nudge_line_held"))
    return row


def backends() -> Row:
    row = Row("Backends")
    graph = row.graph("Backends up", NUMBER, "0 if any replica has ejected the backend.")
    graph.show("{{backend}}", gauge("min", "nudge_backend_up", by="backend"))

    about = "With --large-workers or #size=large, this shows how the requests are divided."
    graph = row.graph("Requests by backend", PER_SECOND, about)
    graph.show("{{backend}}", rate("nudge_backend_requests_total", by="backend"))

    graph = row.graph("Backend failures", PER_SECOND, "By backend and cause.")
    graph.show("{{backend}} {{cause}}", rate("nudge_backend_failures_total", by="backend, cause"))

    graph = row.graph("Concurrency limits", COUNT, "Set by --slots, or learned under --slots auto.")
    graph.show("{{backend}}", gauge("max", "nudge_backend_slots", by="backend"))

    graph = row.graph("Why each limit is what it is", COUNT, "Machines, under --slots auto.")
    graph.show("{{mode}}: {{reason}}", gauge("sum", "nudge_governor", by="mode, reason"))

    about = "Relative to the typical backend. It is 1 unless the difference is clear."
    graph = row.graph("Backend speed", NUMBER, about)
    graph.show("{{backend}}", gauge("avg", "nudge_backend_speed", by="backend"))

    graph = row.graph("Worker replacements", PER_SECOND, "Of the processes that --app runs.")
    graph.show("{{cause}}", rate("nudge_worker_replacements_total", by="cause"))
    return row


def deadlines() -> Row:
    row = Row("Percentiles, deadlines and SLOs")
    about = f"The baseline here is always a first-come queue. {ANSWERED_ONLY}"
    graph = row.graph("Response time percentiles", SECONDS, about)
    for name, share in (("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)):
        graph.show(name, quantile(share, RESPONSE))
        graph.show(f"{name}, first-come queue", quantile(share, FCFS))

    misses, fcfs_misses = "nudge_slo_misses_total", "nudge_fcfs_shadow_slo_misses_total"
    graph = row.graph("SLO misses", PER_SECOND, "Responses that were slower than each --slo.")
    graph.show("over {{slo}} s", rate(misses, by="slo"))
    graph.show("over {{slo}} s, first-come queue", rate(fcfs_misses, by="slo"))

    about = "The share of a first-come queue's misses that did not happen, for each --slo."
    tile = row.tile("SLO misses avoided, selected range", SHARE, about)
    tile.show("{{slo}} s", f"1 - {ratio(misses, fcfs_misses, 'slo', TIME_RANGE)}")

    about = "Requests that were late, rejected, failed or left by the client."
    tile = row.tile("Not answered on time, selected range", SHARE, about)
    tile.show("actual", missed_share("nudge", TIME_RANGE))
    tile.show("first-come queue", missed_share("nudge_fcfs_shadow", TIME_RANGE))

    graph = row.graph("Lateness", SECONDS, "How long after its deadline a late response came.")
    graph.show("p50", quantile(0.5, "nudge_lateness_seconds"))
    graph.show("p99", p99("nudge_lateness_seconds"))

    graph = row.graph("Deadline", SECONDS, "The value of --deadline, or the shortest one learned.")
    graph.show("deadline", gauge("min", "nudge_deadline_seconds"))
    return row


def sizes() -> Row:
    row = Row("Request sizes")
    graph = row.graph("p99 response time by size class", SECONDS, ANSWERED_ONLY)
    graph.show("{{class}}", p99("nudge_class_response_seconds", by="class"))

    about = "A request is small below x1, and large from x2 up to x3."
    graph = row.graph("Size class thresholds", SECONDS, about)
    graph.show("{{threshold}}", f"avg by (threshold) ({select('nudge_threshold_seconds')} < +Inf)")
    graph.show("to large backends", f"avg({select('nudge_large_boundary_seconds')} < +Inf)")

    about = "The factor by which size estimates were wrong. 1 is exact."
    graph = row.graph("Error of size estimates", NUMBER, about)
    graph.show("p50", quantile(0.5, "nudge_estimate_error_ratio"))
    graph.show("p90", quantile(0.9, "nudge_estimate_error_ratio"))

    about = "Requests served with no size estimate, and sizes or deadlines that could not be read."
    graph = row.graph("Missing estimates and malformed hints", PER_SECOND, about)
    graph.show("no estimate", rate("nudge_unestimated_total"))
    graph.show("malformed hint", rate("nudge_malformed_hints_total"))
    return row


def policy() -> Row:
    row = Row("Scheduling policy")
    graph = row.graph("Swaps", PER_SECOND, "Requests that started while an earlier one waited.")
    graph.show("swaps", rate("nudge_swaps_total"))

    about = "The higher it is, the further small requests move forward. 0 if Boost is not in use."
    graph = row.graph("Time scale of Boost", SECONDS, about)
    graph.show("time scale", gauge("max", "nudge_boost_reach_seconds"))

    graph = row.graph("Reserved slots", COUNT, "Slots that large requests may not take.")
    graph.show("reserved", gauge("max", "nudge_slots_reserved"))

    about = "After a regression, the policy becomes more cautious. 0 is normal, and 2 is Nudge."
    graph = row.graph("Fallback steps", NUMBER, about)
    graph.show("steps", gauge("max", "nudge_policy_steps_back"))
    return row


def priorities_and_jobs() -> Row:
    row = Row("Priorities, tenants and jobs")
    graph = row.graph("p99 wait by priority", SECONDS, "Time spent in the queue.")
    graph.show("{{priority}}", p99("nudge_priority_wait_seconds", by="priority"))

    graph = row.graph("Tenants waiting", COUNT, "At the replica that has the most in its queue.")
    graph.show("tenants", gauge("max", "nudge_tenants_waiting"))

    graph = row.graph("Stored jobs", COUNT, "Failed and expired ones can be retried.")
    graph.show("{{state}}", gauge("max", "nudge_jobs", by="state"))

    about = "How long the oldest queued job has been due, including its retries."
    graph = row.graph("Oldest waiting job", SECONDS, about)
    graph.show("age", gauge("max", "nudge_oldest_job_wait_seconds"))

    graph = row.graph("Delayed jobs", COUNT, "Jobs that are stored and not yet due.")
    graph.show("delayed", gauge("sum", "nudge_jobs_delayed"))

    graph = row.graph("Webhooks", PER_SECOND, "Delivery attempts, by outcome.")
    graph.show("{{outcome}}", rate("nudge_webhooks_total", by="outcome"))

    about = "Replicas whose store refuses writes, as when it is full. The status page says why."
    graph = row.graph("Store failing", COUNT, about)
    graph.show("replicas", gauge("sum", "nudge_store_failing"))

    about = "Unfinished jobs that the store lost or damaged. Only the restored ones go on."
    graph = row.graph("Jobs that the store lost", PER_SECOND, about)
    graph.show("{{fate}}", rate("nudge_store_losses_total", by="fate"))
    return row


def discovery_and_affinity() -> Row:
    row = Row("DNS discovery and affinity")
    graph = row.graph("Discovered addresses", COUNT, "For each dns+ name.")
    graph.show("{{name}}", gauge("min", "nudge_discovered_addresses", by="name"))

    graph = row.graph("Failed DNS lookups", PER_SECOND, "The earlier addresses stay in use.")
    graph.show("{{name}}", rate("nudge_discovery_failures_total", by="name"))

    about = "Requests that started on a backend that last served another --affinity key."
    graph = row.graph("Changes of affinity key", PER_SECOND, about)
    graph.show("changes", rate("nudge_affinity_switches_total"))

    graph = row.graph("Cost of a change of key", SECONDS, "0 if it is free or not yet learned.")
    graph.show("cost", gauge("max", "nudge_affinity_cost_seconds"))
    return row


def bypass() -> Row:
    row = Row("Requests that bypass the queue")
    graph = row.graph("Bypassed requests", PER_SECOND, "Requests that took no slot.")
    graph.show("all", rate("nudge_bypassed_total"))
    graph.show("failed or rejected", rate('nudge_bypassed_total{outcome!~"ok|cancelled"}'))

    graph = row.graph("Bypassed and still open", COUNT, "Requests and WebSockets with no slot.")
    graph.show("{{kind}}", gauge("sum", "nudge_bypassed_open", by="kind"))
    return row


def scheduler() -> Row:
    row = Row("The scheduler itself")
    about = "The handoff runs from a slot coming free to the next request being sent."
    graph = row.graph("p99 scheduler overhead", SECONDS, about)
    graph.show("handoff", p99("nudge_handoff_gap_seconds"))
    graph.show("event loop lag", p99("nudge_event_loop_lag_seconds"))

    graph = row.graph("Replicas", COUNT, "How many run each version and each policy.")
    graph.show("version {{version}}", gauge("count", "nudge_build_info", by="version"))
    graph.show("policy {{policy}}", gauge("count", "nudge_policy_info", by="policy"))
    return row


def render() -> str:
    """Return the text of nudge.json."""
    return to_json(
        expanded=[is_something_wrong(), where_does_the_time_go(), am_i_better_off()],
        collapsed=[
            health_history(),
            effect_of_enforcing(),
            backends(),
            deadlines(),
            sizes(),
            policy(),
            priorities_and_jobs(),
            discovery_and_affinity(),
            bypass(),
            scheduler(),
        ],
    )


if __name__ == "__main__":
    PATH.write_text(render())
