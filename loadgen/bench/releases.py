"""Compares the scheduler's overhead with another release's, in the same rounds."""

import contextlib
import http.client
import math
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain
from urllib.parse import urlsplit

from loadgen.bench.overheads import CONNECTIONS, Sample, alternate, gap, job_rate, per_cpu_second
from loadgen.bench.rig import Proxy, RequestsFailed, Rig
from nudge_scheduler.children import NUDGE

_QUIET_RATE, _QUIET_SECONDS = 30, 15
_QUIET_WARM_UP = 1000  # requests, since a scheduler that has just started learns more often


def against(other: str, rig: Rig, seed: int) -> Iterator[Sample]:
    """Compare the main costs with another release's, given the path of its `nudge` command."""
    releases = NUDGE, [other]

    def sides(backend: str, slots: int) -> list[Proxy]:
        auto = "auto", f"--max-slots={slots}"
        return [
            *(rig.nudge(backend, slots, command=each) for each in releases),
            *(rig.nudge(backend, *auto, command=each) for each in releases),
            rig.haproxy(backend, slots),
        ]

    def compared(measure: str, unit: str, figures: list[float]) -> Iterator[Sample]:
        ours, theirs, our_auto, their_auto, haproxy = figures
        yield Sample(f"{measure}, to the other release's", unit, ours, theirs)
        yield from _for_both(f"{measure}, to HAProxy's", unit, (ours, haproxy), (theirs, haproxy))
        label = f"{measure}, with --slots auto, to the defaults'"
        yield from _for_both(label, unit, (our_auto, ours), (their_auto, theirs))

    backend, redis = rig.backend(), rig.redis()
    groups = [[proxy] for proxy in sides(backend, 1)]
    for n, command in enumerate(releases):
        flags = f"--store={redis.url}", f"--redis-prefix=p{n}"
        groups.append([rig.nudge(backend, 1, *flags, command=command) for _ in range(3)])
    *gaps, ours, theirs = alternate(*(partial(gap, rig, backend, *each) for each in groups))
    yield from compared("handoff gap", "µs", gaps)
    label = "handoff gap through Redis, to that without"
    yield from _for_both(label, "µs", (ours, gaps[0]), (theirs, gaps[1]))
    for proxy in chain(*groups):  # Even an idle scheduler would disturb the next measurement.
        proxy.child.process.terminate()
    proxies = sides(rig.trivial_backend(), CONNECTIONS)
    rates = alternate(*(partial(per_cpu_second, rig, p, [p.url], seconds=1) for p in proxies))
    yield from compared("requests a second on one core", "/s", rates)


def _for_both(
    measure: str, unit: str, ours: tuple[float, float], theirs: tuple[float, float]
) -> Iterator[Sample]:
    yield Sample(measure, unit, *ours)
    yield Sample(f"{measure}, in the other release", unit, *theirs)


def jobs_against(other: str, rig: Rig, seed: int) -> Iterator[Sample]:
    backend, flag = rig.trivial_backend(), "--max-queue=1000000"
    proxies = [rig.nudge(backend, CONNECTIONS, flag, command=each) for each in (NUDGE, [other])]
    rates = alternate(*(partial(job_rate, rig, proxy) for proxy in proxies))
    yield Sample("durable jobs a second, by the API, to the other release's", "/s", *rates)


def quiet_against(other: str, rig: Rig, seed: int) -> Iterator[Sample]:
    """Measure light traffic, where periodic work and cold caches are much of the cost."""
    flags = "--app=loadgen.bench.apps:blocking_wsgi", "--workers=1"
    proxies = [rig.nudge("", "auto", *flags, command=each) for each in (NUDGE, [other])]
    for proxy in proxies:
        proxy.child.expect("is ready, as process")
    _send_in_turn(proxies, _QUIET_WARM_UP, math.inf)
    _send_in_turn(proxies, 2 * _QUIET_RATE, _QUIET_RATE)
    before = [proxy.cpu_seconds() for proxy in proxies]
    _send_in_turn(proxies, count := _QUIET_SECONDS * _QUIET_RATE, _QUIET_RATE)
    costs = [(p.cpu_seconds() - b) / count * 1e6 for p, b in zip(proxies, before, strict=True)]
    label = f"CPU time for each request at {_QUIET_RATE} a second, under --app --slots auto"
    yield Sample(f"{label}, to the other release's", "µs", *costs)


def _send_in_turn(proxies: list[Proxy], count: int, rate: float) -> None:
    """Send each proxy `count` requests, evenly spaced so that none warms the cache for another."""
    with contextlib.ExitStack() as stack:
        connections = [http.client.HTTPConnection(urlsplit(each.url).netloc) for each in proxies]
        for connection in connections:
            stack.callback(connection.close)
        began = time.monotonic()
        for n, connection in enumerate(connections * count):
            time.sleep(max(began + n / rate / len(proxies) - time.monotonic(), 0))
            connection.request("GET", "/")
            (response := connection.getresponse()).read()
            if response.status != 200:
                raise RequestsFailed(f"status {response.status}")


MEASURES = {"against": against, "against-quiet": quiet_against, "against-jobs": jobs_against}
