"""Summarises a run of traffic, and warns when its figures cannot be trusted."""

import csv
import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from loadgen.traffic import Request
from nudge_scheduler.units import format_duration

_TOLERABLE_LAG = 0.05  # The share of p99 by which the generator may run late without a warning.


def summarise(requests: Sequence[Request]) -> dict[str, Any]:
    """Percentiles cover the requests that succeeded; `statuses` shows the rest."""
    latencies = [request.latency for request in requests if request.ok] or [math.nan]
    p50, p99, p999 = np.quantile(latencies, [0.5, 0.99, 0.999])
    return {
        "sent": len(requests),
        "ok": sum(r.ok for r in requests),
        "mean": float(np.mean(latencies)),
        "p50": float(p50),
        "p99": float(p99),
        "p999": float(p999),
        "sooner_than_asked": sum(r.ok and r.latency < r.size for r in requests),
        "send_lag_p99": float(np.quantile([r.lag for r in requests], 0.99)),
        "statuses": dict(Counter(str(r.status or "no answer") for r in requests)),
    }


def mean_and_p99(requests: Sequence[Request]) -> tuple[float, float]:
    """Return the mean and p99 response time. A request that failed counts as infinitely slow."""
    times = np.array([each.latency if each.ok else np.inf for each in requests])
    return float(times.mean()), float(np.quantile(times, 0.99, method="higher"))


def missed(requests: Sequence[Request]) -> int:
    return sum(not r.ok or r.latency > (r.deadline or math.inf) for r in requests)


def warnings(summary: dict[str, Any], as_jobs: bool = False) -> list[str]:
    found = []
    if failed := summary["sent"] - summary["ok"]:
        found.append(
            f"{failed} requests failed and are not in the percentiles: {summary['statuses']}"
        )
    if as_jobs and "202" not in summary["statuses"]:
        found.append("no job was accepted; --via jobs needs the API port, and its --token if any")
    if early := summary["sooner_than_asked"]:
        found.append(
            f"{early} answers came sooner than the work they asked for, so sizes had no effect: "
            "only `nudge-loadgen backend` obeys them, and the API port needs --via jobs"
        )
    if late := lag_warning(summary):
        found.append(late)
    return found


def lag_warning(summary: dict[str, Any]) -> str | None:
    if summary["send_lag_p99"] > _TOLERABLE_LAG * summary["p99"]:
        return (
            f"the generator itself ran late (p99 {format_duration(summary['send_lag_p99'])}), "
            "and the response times include that; run it on a quieter machine"
        )
    return None


def write_csv(requests: Sequence[Request], file: TextIO) -> None:
    """Write a row for each request. The first two columns form a trace that can be replayed."""
    writer = csv.writer(file)
    writer.writerow(["arrival_s", "size_s", "stated_size_s", "lag_s", "latency_s", "status", "ok"])
    writer.writerows(dataclasses.astuple(request)[:7] for request in requests)
