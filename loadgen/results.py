"""What a run of traffic showed."""

import csv
import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from loadgen.traffic import Shot
from nudge_scheduler.units import format_duration

_TOLERABLE_LAG = 0.05  # of p99


def summarise(shots: Sequence[Shot]) -> dict[str, Any]:
    """Percentiles cover the requests that succeeded; `statuses` shows the rest."""
    latencies = [shot.latency for shot in shots if shot.ok] or [math.nan]
    p50, p99, p999 = np.quantile(latencies, [0.5, 0.99, 0.999])
    return {
        "sent": len(shots),
        "ok": sum(shot.ok for shot in shots),
        "mean": float(np.mean(latencies)),
        "p50": float(p50),
        "p99": float(p99),
        "p999": float(p999),
        "sooner_than_asked": sum(shot.ok and shot.latency < shot.size for shot in shots),
        "send_lag_p99": float(np.quantile([shot.lag for shot in shots], 0.99)),
        "statuses": dict(Counter(str(shot.status or "no answer") for shot in shots)),
    }


def missed(shots: Sequence[Shot]) -> int:
    return sum(not shot.ok or shot.latency > (shot.deadline or math.inf) for shot in shots)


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
    if summary["send_lag_p99"] > _TOLERABLE_LAG * summary["p99"]:
        found.append(
            f"the generator itself ran late (p99 {format_duration(summary['send_lag_p99'])}), "
            "enough to spoil these figures; use larger sizes or a quieter machine"
        )
    return found


def write_csv(shots: Sequence[Shot], file: TextIO) -> None:
    """Its first two columns are a trace that can be replayed."""
    writer = csv.writer(file)
    writer.writerow(["arrival_s", "size_s", "stated_size_s", "lag_s", "latency_s", "status", "ok"])
    writer.writerows(dataclasses.astuple(shot)[:7] for shot in shots)
