"""Starts the processes of one measurement: proxies on one core, all else on another."""

import contextlib
import os
import re
import socket
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from nudge_scheduler import children
from nudge_scheduler.children import PYTHON_M
from nudge_scheduler.errors import InputError

KEEP_AWAKE = *PYTHON_M, "loadgen.bench.awake"
_HAPROXY = """
global
    nbthread 1
    maxconn 1000
listen proxy
    mode http
    timeout connect 10s
    timeout client 5m
    timeout server 5m
    timeout queue 5m
    http-reuse always
    bind 127.0.0.1:{port}
    {rules}
"""


class RequestsFailed(Exception):
    """Some requests of a measurement failed, so its figures are not valid."""


class Unavailable(Exception):
    """A program, library or data set that a measure needs is not available."""


class Proxy(NamedTuple):
    """A running server, with its URL and process. `api` is the scheduler's API URL."""

    url: str
    child: children.Child
    api: str = ""

    def workers(self) -> list[int]:
        """Return the ids of all the processes that descend from the server."""
        return _descendants(self.child.process.pid)

    def cpu_seconds(self, with_workers: bool = False) -> float:
        pids = [self.child.process.pid, *(self.workers() if with_workers else [])]
        # This is the clock that clock_getcpuclockid(3) names. /proc counts only in steps of 10 ms.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.child.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")


def _descendants(pid: int) -> list[int]:
    found: list[int] = []
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # It has just ended.
            for child in map(int, (thread / "children").read_text().split()):
                found += [child, *_descendants(child)]
    return found


def program(name: str) -> str:
    if path := children.find_program(name):
        return path
    raise InputError(
        f"the benchmark needs {name}; on Debian, apt-get install haproxy wrk redis-server"
    )


def cpu_ticks() -> tuple[int, int]:
    """Return the CPU ticks used so far, and those stolen by a virtual machine's host."""
    totals = Path("/proc/stat").read_text().split()[1:9]
    user, nice, system, _, _, irq, softirq, stolen = map(int, totals)
    return user + nice + system + irq + softirq, stolen


def _listening(child: children.Child, port: int) -> Proxy:
    while child.process.poll() is None:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return Proxy(f"http://127.0.0.1:{port}", child)
        time.sleep(0.02)
    raise Unavailable(f"a server did not start:\n{child.output}")


class Rig:
    """Starts the backends, proxies and traffic of one measurement, each pinned to its core."""

    def __init__(self, processes: children.Family, cores: Sequence[int]) -> None:
        self._processes, self.cores = processes, cores
        self._on_proxy_core = program("taskset"), "-c", cores[0]
        self._folder = Path(processes.enter_context(tempfile.TemporaryDirectory(prefix="nudge-")))

    def backend(self, slots: int = 1) -> str:
        flags = "--listen=127.0.0.1:0", f"--slots={slots}"
        return self._start(*children.LOADGEN, "backend", *flags).backend_url()

    def threaded_backend(self, cores: int) -> str:
        """Start an imitation of a threaded server, whose requests share so many cores."""
        return self.beside(*PYTHON_M, "loadgen.backends.imitation", "{port}", str(cores)).url

    def trivial_backend(self) -> str:
        return self._haproxy("http-request return status 200 content-type text/plain string ok").url

    def haproxy(self, backend: str, slots: int = 1, rule: str = "") -> Proxy:
        server = f"server one {backend.removeprefix('http://')} maxconn {slots}"
        return self._haproxy(f"option forwardfor\n{rule}\n{server}", *self._on_proxy_core)

    def haproxy_pool(self, backends: Sequence[str], rule: str) -> Proxy:
        """Start HAProxy with no limits, so that its balancing sees what waits at each backend."""
        addresses = (url.removeprefix("http://") for url in backends)
        servers = [f"server s{n} {each}" for n, each in enumerate(addresses)]
        return self._haproxy("\n".join([rule, *servers]), *self._on_proxy_core)

    def nudge(
        self,
        backend: str,
        slots: int | str = 1,
        *flags: str,
        command: Sequence[str] = children.NUDGE,
    ) -> Proxy:
        """Start the scheduler, with default settings apart from `flags`."""
        usual = [f"--backend={backend}"] if backend else []
        usual += [f"--slots={slots}", f"--store={self._new_file()}"]
        usual += ["--listen=127.0.0.1:0", "--api-listen=127.0.0.1:0", "--drain-timeout=0"]
        child = self._start(*self._on_proxy_core, *command, "serve", *usual, *flags)
        url, api = child.scheduler_urls()
        return Proxy(url, child, api)

    def server(self, *command: str) -> Proxy:
        """Start a program on the proxies' core. It must listen on the `{port}` in its command."""
        return self.beside(*map(str, self._on_proxy_core), *command)

    def beside(self, *command: str) -> Proxy:
        """Start a program as `server` does, but on the other core."""
        port = children.free_port()
        return _listening(self._start(*(word.format(port=port) for word in command)), port)

    def redis(self) -> Proxy:
        port, folder = children.free_port(), tempfile.mkdtemp(dir=self._folder)
        flags = "--bind", "127.0.0.1", "--port", port, "--dir", folder, "--appendonly", "yes"
        child = self._start(program("redis-server"), *flags)
        child.expect("Ready to accept")
        return Proxy(f"redis://127.0.0.1:{port}", child)

    def run_wrk(
        self, urls: Sequence[str], connections: int, seconds: int, body: str = "", header: str = ""
    ) -> tuple[int, float]:
        """Closed-loop traffic from wrk. Returns the successes, and how many that is a second."""
        command = [program("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=60s"]
        command += ["-H", header] * bool(header)
        if body:
            script = self._new_file()
            script.write_text(f"wrk.method = 'POST'\nwrk.body = [[{body}]]\n")
            command += ["-s", str(script)]
        total, rate = 0, 0.0
        for run in [self._start(*command, url) for url in urls]:
            run.process.wait()
            report = run.output
            figures = re.search(r"(\d+) requests in .*Requests/sec:\s*([\d.]+)", report, re.DOTALL)
            if not figures or "Non-2xx" in report or "Socket errors" in report:
                raise RequestsFailed(report)
            total, rate = total + int(figures[1]), rate + float(figures[2])
        return total, rate

    def _haproxy(self, rules: str, *prefix: object) -> Proxy:
        port, config = children.free_port(), self._new_file()
        config.write_text(_HAPROXY.format(port=port, rules=rules))
        return _listening(self._start(*prefix, program("haproxy"), "-db", "-f", config), port)

    def _start(self, *command: object) -> children.Child:
        return self._processes.start(*command, env=children.without_settings())

    def _new_file(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._folder), "file")


@contextlib.contextmanager
def rig(keep_awake: bool = True) -> Iterator[Rig]:
    if sys.platform != "linux":
        raise InputError("live measurements run only on Linux")
    allowed = os.sched_getaffinity(0)
    cores = sorted(allowed)
    os.sched_setaffinity(0, cores[-1:])  # Child processes inherit it.
    try:
        with children.family() as processes:
            for core in {cores[0], cores[-1]} if keep_awake else ():
                processes.start(program("taskset"), "-c", core, *KEEP_AWAKE, os.getpid())
            yield Rig(processes, cores)
    finally:
        os.sched_setaffinity(0, allowed)
