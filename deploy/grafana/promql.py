"""Builds PromQL for the job that is selected in the dashboard.

A metric may carry label matchers, as in `nudge_requests_total{outcome="ok"}`.
"""

RATE_INTERVAL = "$__rate_interval"
TIME_RANGE = "$__range"
# Grafana assumes a scrape every 15 s unless its data source says otherwise. The community Helm
# chart scrapes once a minute, and the rate interval then holds too few samples. This holds four.
SLOW_RATE_INTERVAL = "4m"
REMEMBERED = "1d"  # how long a target that has had our metrics counts as ours, as in rules.yml


def select(metric: str) -> str:
    """Return a selector for the metric's series in the selected job."""
    name, _, matchers = metric.removesuffix("}").partition("{")
    return f'{name}{{job=~"$job"{"," if matchers else ""}{matchers}}}'


def _aggregate(operator: str, expression: str, by: str) -> str:
    return f"{operator} by ({by}) ({expression})" if by else f"{operator}({expression})"


def gauge(operator: str, metric: str, by: str = "") -> str:
    """Combine the replicas' values with an operator such as `sum` or `max`."""
    return _aggregate(operator, select(metric), by)


def peak(metric: str, by: str = "") -> str:
    """Return the highest value in each interval, so that zooming out hides no short incident."""
    return _aggregate("max", f"max_over_time({select(metric)}[{RATE_INTERVAL}])", by)


def rate(counter: str, by: str = "", window: str = RATE_INTERVAL) -> str:
    """Return the increase per second, summed over the replicas."""
    series = select(counter)
    rates = f"rate({series}[{window}])"
    if window == RATE_INTERVAL:  # The `and` ends the line when its replica goes away.
        rates += f" or (rate({series}[{SLOW_RATE_INTERVAL}]) and {series})"
    return _aggregate("sum", rates, by)


def down() -> str:
    """Return a result if a scheduler cannot be scraped. Other programs may share its job."""
    seen = f"max_over_time({select('nudge_state')}[{REMEMBERED}])"
    ours = [
        select('up{job=~".*nudge.*"}') + " == 0",
        select('up{app="nudge"}') + " == 0",
        f"({select('up')} == 0 and on (job, instance, pod) {seen})",
        f"({seen} unless on (job, namespace) {select('nudge_state')})",
        f"absent({select('nudge_state')})",
    ]
    return " or ".join(ours)


def ratio(numerator: str, denominator: str, by: str = "", window: str = RATE_INTERVAL) -> str:
    """Return the increase of one counter divided by that of another."""
    return f"({rate(numerator, by, window)} / {rate(denominator, by, window)})"


def mean(histogram: str, window: str = RATE_INTERVAL) -> str:
    return ratio(f"{histogram}_sum", f"{histogram}_count", window=window)


def quantile(share: float, histogram: str, by: str = "", window: str = RATE_INTERVAL) -> str:
    buckets = rate(f"{histogram}_bucket", f"le, {by}" if by else "le", window)
    return f"histogram_quantile({share}, {buckets})"


def p99(histogram: str, by: str = "", window: str = RATE_INTERVAL) -> str:
    return quantile(0.99, histogram, by, window)
