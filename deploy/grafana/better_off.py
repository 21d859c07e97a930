"""The rows that compare response times with a baseline."""

from collections.abc import Callable

from deploy.grafana.layout import Row
from deploy.grafana.names import (
    ANSWERED_ONLY,
    FCFS,
    NO_PROXY,
    NUMBER,
    RESPONSE,
    SECONDS,
    SHARE,
)
from deploy.grafana.promql import RATE_INTERVAL, TIME_RANGE, gauge, mean, p99, rate

BASELINE = (
    "The baseline is the same requests with no proxy while that is estimated, which needs "
    "--slots auto. Otherwise it is a first-come queue under the same limit, and the limit itself "
    "may make responses slower than with no proxy."
)


def baselines(statistic: Callable[[str], str], window: str = RATE_INTERVAL) -> dict[str, str]:
    """Return a query for each baseline, by its name. Only one of them has data at any time."""
    estimated = f"{rate(f'{NO_PROXY}_count', window=window)} > 0"
    return {
        "no proxy": f"({statistic(NO_PROXY)} and {estimated})",
        "first-come queue": f"({statistic(FCFS)} unless {estimated})",
    }


def effect(figure: str) -> dict[str, list[str]]:
    """Return queries for a ratio and its two bounds, by source. Only one has data at a time."""

    def ratios(source: str) -> list[str]:
        labels = f'source="{source}",figure="{figure}"'
        bounds = "ratio", "low", "high"
        return [gauge("max", f'nudge_effect_ratio{{{labels},bound="{each}"}}') for each in bounds]

    measured = ratios("measured")
    estimated = [f"({each} unless {measured[0]})" for each in ratios("predicted")]
    return {"measured": measured, "estimated": estimated}


def missed_share(prefix: str, window: str = RATE_INTERVAL) -> str:
    missed = rate(f"{prefix}_missed_total", window=window)
    return f"{missed} / ({missed} + {rate(f'{prefix}_on_time_total', window=window)})"


def am_i_better_off() -> Row:
    row = Row("Am I better off? (than with no proxy if estimated, else than a first-come queue)")
    about = (
        "Response time when enforcing, divided by that with nothing held: below 100% is better. "
        "It is measured by --mode compare, or else estimated under --slots auto, and is shown only "
        "while its 95% interval leaves out 100%. Requests with no response count in a measurement."
    )
    tile = row.tile("Effect of enforcing, now", SHARE, about).color("green", red=1)
    for figure in ("mean", "p99"):
        for source, (middle, low, high) in effect(figure).items():
            tile.show(f"{figure}, {source}", f"{middle} and ({high} < 1 or {low} > 1)")

    for title, statistic in (("Mean response time", mean), ("p99 response time", p99)):
        graph = row.graph(title, SECONDS, f"{BASELINE} {ANSWERED_ONLY}")
        graph.show("actual", statistic(RESPONSE))
        for baseline, query in baselines(statistic).items():
            graph.show(baseline, query)

    about = (
        "Requests that were late, rejected, failed or left by the client, as a share of all that "
        "ended. The baseline here is always a first-come queue."
    )
    graph = row.graph("Requests not answered on time", SHARE, about)
    graph.show("actual", missed_share("nudge"))
    graph.show("first-come queue", missed_share("nudge_fcfs_shadow"))
    return row


def effect_of_enforcing() -> Row:
    row = Row("The effect of enforcing")
    about = "Enforcing, divided by holding nothing, with a 95% interval."
    graph = row.graph("Effect of enforcing on the mean", SHARE, about)
    for source, queries in effect("mean").items():
        for name, query in zip((source, f"{source}, low", f"{source}, high"), queries, strict=True):
            graph.show(name, query)

    about = (
        f"Actual response time divided by the baseline's: below 100% is better. {BASELINE} "
        "It has no interval, and a backlog distorts it, so it is no verdict. If no proxy was "
        "estimated for only a part of the range, zoom in to that part."
    )
    tile = row.tile("Time vs baseline, selected range", SHARE, about)
    statistics: dict[str, Callable[[str], str]] = {
        "mean": lambda histogram: mean(histogram, TIME_RANGE),
        "p99": lambda histogram: p99(histogram, window=TIME_RANGE),
    }
    for name, statistic in statistics.items():
        for baseline, query in baselines(statistic, TIME_RANGE).items():
            tile.show(f"{name} vs {baseline}", f"{statistic(RESPONSE)} / {query}")

    graph = row.graph("Mode", NUMBER, "1 for the --mode. Under compare, enforcing goes on and off.")
    graph.show("{{mode}}", gauge("max", "nudge_mode", by="mode"))
    graph.show("enforcing now", gauge("max", "nudge_enforcing"))

    about = "Under --mode compare, about how much longer it needs to settle the mean."
    graph = row.graph("Time that the comparison still needs", SECONDS, about)
    graph.show("needed", gauge("max", "nudge_compare_needed_seconds"))

    about = "About how long passing through the scheduler delays a request. The ratios omit it."
    graph = row.graph("The extra hop", SECONDS, about)
    graph.show("hop", gauge("max", "nudge_hop_seconds"))
    return row
