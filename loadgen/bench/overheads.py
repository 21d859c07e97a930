"""Measures the scheduler's own overhead. Each function runs one round of a comparison."""

import contextlib
import http.client
import signal
import socket
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from loadgen.bench.rig import Proxy, Rig
from nudge_scheduler.children import read_json

_SECONDS = 2
_WAITING = 10_000
_JOB = '{"path": "/"}'
CONNECTIONS = 64
_REPEATS = 5


class Sample(NamedTuple):
    """One round's result for the scheduler, and for what it is compared with, if anything."""

    measure: str
    unit: str
    ours: float
    other: float | None = None


def alternate(*sides: Callable[[], float]) -> list[float]:
    """Run the sides alternately, and return each side's median.

    Alternating exposes them to the same machine noise. The first pass is a warm-up, and is
    discarded.
    """
    turns = [[side() for side in sides] for _ in range(1 + _REPEATS)]
    return [statistics.median(figures) for figures in zip(*turns[1:], strict=True)]


def gap(rig: Rig, backend: str, *proxies: Proxy) -> float:
    """Measure the microseconds from one request's end to the next one's arrival at the backend."""
    read_json(f"{backend}/_stats?reset")
    rig.run_wrk([f"{proxy.url}/?work=2ms" for proxy in proxies], 8, 1)
    return float(read_json(f"{backend}/_stats")["gap"]) * 1e6


def per_cpu_second(
    rig: Rig, measured: Proxy, urls: list[str], body: str = "", seconds: int = _SECONDS
) -> float:
    """Measure requests per CPU second, because wrk may be unable to saturate HAProxy."""
    before = measured.cpu_seconds()
    count, _ = rig.run_wrk(urls, CONNECTIONS, seconds, body)
    return count / (measured.cpu_seconds() - before)


def time_of_one(url: str, count: int = 500, pause: float = 0) -> float:
    """Return the median microseconds of requests that are sent one at a time."""
    times = []
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc)) as connection:
        for _ in range(count):
            if pause:
                time.sleep(pause)
            began = time.perf_counter()
            connection.request("GET", "/health")
            connection.getresponse().read()
            times.append(time.perf_counter() - began)
    return statistics.median(times) * 1e6


def hop(rig: Rig, seed: int) -> Iterator[Sample]:
    """Measure light traffic, in which each request finds the processor's caches cold."""
    backend = rig.trivial_backend()
    nudge = rig.nudge(backend, "auto")
    urls = backend, nudge.url, rig.haproxy(backend, CONNECTIONS).url
    direct, *proxied = alternate(*(partial(time_of_one, url, 30, 1 / 30) for url in urls))
    label = "time that the hop adds at 30 requests a second, with --slots auto, to HAProxy's"
    yield Sample(label, "µs", *(each - direct for each in proxied))
    estimate = read_json(f"{nudge.api}/v1/status")["hop"] * 1e6
    yield Sample("the status's estimate of that hop, to it", "µs", estimate, proxied[0] - direct)


def handoff(rig: Rig, seed: int) -> Iterator[Sample]:
    backend = rig.backend()
    sides = (partial(gap, rig, backend, start(backend)) for start in (rig.nudge, rig.haproxy))
    yield Sample("handoff gap, to HAProxy's", "µs", *alternate(*sides))


def throughput(rig: Rig, seed: int) -> Iterator[Sample]:
    backend = rig.trivial_backend()
    nudge = rig.nudge(backend, CONNECTIONS, "--max-queue=1000000", "--respond-async")
    proxies = nudge, rig.haproxy(backend, CONNECTIONS)
    rates = alternate(*(partial(per_cpu_second, rig, proxy, [proxy.url]) for proxy in proxies))
    yield Sample("requests a second on one core, to HAProxy's", "/s", *rates)
    rates = alternate(
        partial(job_rate, rig, nudge, by_prefer=True),
        lambda: rig.run_wrk([nudge.url], CONNECTIONS, _SECONDS)[1],
    )
    yield Sample("durable jobs a second, by Prefer, to proxied requests", "/s", *rates)


def features(rig: Rig, seed: int) -> Iterator[Sample]:
    def both(backend: str, slots: int) -> list[Proxy]:
        flags = "--policy=auto", "--deadline=10s", "--tenant=ip"
        return [rig.nudge(backend, slots, *flags), rig.nudge(backend, slots)]

    yield from _gap_and_rate(
        rig, both, "with --policy auto, a deadline and tenants, to the defaults'"
    )


def auto_slots(rig: Rig, seed: int) -> Iterator[Sample]:
    def both(backend: str, slots: int) -> list[Proxy]:
        # The same hard limit keeps a queue waiting, without which there is no handoff.
        return [rig.nudge(backend, "auto", f"--max-slots={slots}"), rig.nudge(backend, slots)]

    yield from _gap_and_rate(rig, both, "with --slots auto, to the defaults'")


def _gap_and_rate(
    rig: Rig, both: Callable[[str, int], list[Proxy]], label: str
) -> Iterator[Sample]:
    backend = rig.backend()
    gaps = alternate(*(partial(gap, rig, backend, proxy) for proxy in both(backend, 1)))
    yield Sample(f"handoff gap, {label}", "µs", *gaps)
    proxies = both(rig.trivial_backend(), CONNECTIONS)
    rates = alternate(*(partial(per_cpu_second, rig, proxy, [proxy.url]) for proxy in proxies))
    yield Sample(f"requests a second on one core, {label}", "/s", *rates)


def job_rate(rig: Rig, nudge: Proxy, by_prefer: bool = False) -> float:
    """Measure the jobs submitted and run per second. Jobs that are still queued do not count."""
    url = nudge.url if by_prefer else f"{nudge.api}/v1/jobs"
    header = "Prefer: respond-async" if by_prefer else ""
    count, rate = rig.run_wrk([url], CONNECTIONS, _SECONDS, _JOB, header)
    left = status_when(nudge)["queue"]["depth"]
    status_when(nudge, lambda status: not status["queue"]["depth"])
    return float(rate * (1 - left / count))


def open_request(proxy: Proxy, path: str) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", urlsplit(proxy.url).port))
    head = f"GET {path} HTTP/1.1\r\nHost: bench\r\nUser-Agent: bench/1.0\r\nAccept: */*\r\n"
    head += f"Authorization: Bearer {'x' * 200}\r\nX-Nudge-Size: 0.05\r\n\r\n"
    connection.sendall(head.encode())
    return connection


def status_when(proxy: Proxy, ready: Callable[[Any], object] = bool) -> Any:
    while not ready(status := read_json(f"{proxy.api}/v1/status")):
        time.sleep(0.05)
    return status


def memory(rig: Rig, seed: int) -> Iterator[Sample]:
    nudge = rig.nudge(rig.backend())
    with contextlib.ExitStack() as connections:
        connections.enter_context(open_request(nudge, "/?work=100"))
        status_when(nudge, lambda status: status["slots"]["busy"])
        before = nudge.resident_bytes()
        for _ in range(_WAITING):
            connections.enter_context(open_request(nudge, "/"))
        status_when(nudge, lambda status: status["queue"]["depth"] == _WAITING)
        each = (nudge.resident_bytes() - before) / _WAITING / 1024
    yield Sample("memory for each of 10,000 waiting requests", "KiB", each)


class _Backlog:
    """A scheduler with one slot, whose queue is filled with jobs and then drained."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        # Each request that blocked the queue keeps running, and so keeps a backend slot.
        self._backend = rig.backend(100)
        self.nudge = rig.nudge(self._backend, 1, "--max-queue=1000000", "--close-abandoned")

    def fill(self, depth: int) -> None:
        """Fill the queue, release it, and return when it has drained to `depth`."""
        nudge = self.nudge
        with open_request(nudge, "/?work=1000"):
            status_when(nudge, lambda status: status["slots"]["busy"])
            while (short := depth - status_when(nudge)["queue"]["depth"]) > 0:
                connections = 1 if short < 20_000 else CONNECTIONS
                self._rig.run_wrk([f"{nudge.api}/v1/jobs"], connections, 1, _JOB)
            start, _ = self._served()
        self._served(start + 1 - short)

    def cost(self) -> float:
        """Microseconds for each of the next 900 or so jobs."""
        first, start = self._served()
        last, end = self._served(first + 900)
        return (end - start) / (last - first) * 1e6

    def _served(self, at_least: int = 0) -> tuple[int, float]:
        while (served := read_json(f"{self._backend}/_stats")["served"]) < at_least:
            time.sleep(0.02)
        return served, time.monotonic()


def dispatch(rig: Rig, seed: int) -> Iterator[Sample]:
    long, short = _Backlog(rig), _Backlog(rig)
    long_process = long.nudge.child.process

    def cost_of_short() -> float:
        long_process.send_signal(signal.SIGSTOP)  # Otherwise its queue would drain meanwhile.
        short.fill(1500)
        cost = short.cost()
        status_when(short.nudge, lambda status: not status["slots"]["busy"])
        long_process.send_signal(signal.SIGCONT)
        return cost

    long.fill(100_000 + (1 + _REPEATS) * 900)
    costs = alternate(long.cost, cost_of_short)
    long_process.kill()
    yield Sample("a job's dispatch with 100,000 waiting, to 1,000", "µs", *costs)


def replicas(rig: Rig, seed: int) -> Iterator[Sample]:
    redis, backend = rig.redis(), rig.backend(8)

    def three(backend: str, slots: int, prefix: str) -> list[Proxy]:
        flags = f"--store={redis.url}", f"--redis-prefix={prefix}", "--max-queue=1000000"
        return [rig.nudge(backend, slots, *flags) for _ in range(3)]

    def rate(proxies: list[Proxy]) -> float:
        urls = [f"{proxy.url}/?work=10ms" for proxy in proxies]
        return rig.run_wrk(urls, 48 // len(urls), _SECONDS)[1]

    sides = three(backend, 8, "rate"), [rig.nudge(backend, 8)]
    rates = alternate(*(partial(rate, proxies) for proxies in sides))
    yield Sample("10 ms requests on 8 slots: three replicas, to one without Redis", "/s", *rates)
    sides = three(backend, 1, "gap"), [rig.nudge(backend)]
    gaps = alternate(*(partial(gap, rig, backend, *proxies) for proxies in sides))
    yield Sample("handoff gap through Redis, to that without", "µs", *gaps)
    busy = three(rig.trivial_backend(), CONNECTIONS, "capacity")
    requests = per_cpu_second(rig, redis, [proxy.url for proxy in busy])
    yield Sample("requests for each second of Redis's CPU", "/s", requests)
    jobs = per_cpu_second(rig, redis, [f"{proxy.api}/v1/jobs?wait=30" for proxy in busy], _JOB)
    yield Sample("jobs, awaited, for each second of Redis's CPU", "/s", jobs)
