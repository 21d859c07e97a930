"""Races servers on the same requests, in alternating turns on the same cores."""

import contextlib
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loadgen.bench.contest import send_copies
from loadgen.bench.rig import Proxy, Rig, Unavailable, program, rig
from loadgen.bench.turns import TIMEOUT, Kind, Turns, arrivals
from loadgen.traffic import Request
from nudge_scheduler.errors import InputError

_SHORTEST_TURN = 15.0  # Queues need this long to form.
_SHORT_WARM_UP = 2.0
_START_TIMEOUT = 60.0


class Contender(NamedTuple):
    """The server that takes the requests, and any separate backends behind it."""

    front: Proxy
    backends: Sequence[Proxy] = ()
    learns: bool = False

    def cpu_seconds(self) -> float:
        return sum(each.cpu_seconds(with_workers=True) for each in (self.front, *self.backends))

    def megabytes(self) -> tuple[float, float]:
        """Return the memory of all the processes, and the memory that one worker adds."""
        servers = self.front, *self.backends
        everyone = [pid for each in servers for pid in (each.child.process.pid, *each.workers())]
        app = servers[-1]
        workers = app.workers() or [app.child.process.pid]
        private = np.median([_megabytes(pid, "Private_") for pid in workers])
        return sum(_megabytes(pid, "Pss:") for pid in everyone), float(private)

    def send(self, requests: Sequence[Request]) -> list[Request]:
        return send_copies(self.front.url, requests, TIMEOUT)

    def cost(self, requests: Sequence[Request]) -> float:
        """Send requests that must all succeed, and return the mean processor time of one."""
        before = self.cpu_seconds()
        if failed := [each for each in self.send(requests) if not each.ok]:
            problem = f"/{failed[0].path} got {failed[0].status or 'no answer'}"
            raise InputError(f"{problem}:\n{self.front.child.output}")
        return (self.cpu_seconds() - before) / len(requests)

    def wait_for(self, request: Request) -> None:
        """Wait until the app has loaded, which can be well after its port has opened."""
        deadline = time.monotonic() + _START_TIMEOUT
        while time.monotonic() < deadline and self.front.child.process.poll() is None:
            with contextlib.suppress(InputError):  # If it has exited, its output says why.
                if self.send([request])[0].ok:
                    return
            time.sleep(0.2)
        raise InputError(f"a server does not answer:\n{self.front.child.output}")


def _megabytes(pid: int, prefix: str) -> float:
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(prefix)) * 1024 / 1e6


class Track(NamedTuple):
    """Starts servers with all their processes on the same cores."""

    processes: Rig
    cores: Sequence[int]
    python: str = sys.executable
    variables: Sequence[str] = ()  # each as NAME=value

    def start(self, module: str, *flags: str, nice: int = 0) -> Proxy:
        pinned = program("taskset"), "-c", ",".join(map(str, self.cores))
        command = "env", *self.variables, "nice", f"-n{nice}", self.python, "-P", "-m", module
        try:
            return self.processes.beside(*pinned, *command, *flags)
        except Unavailable as error:
            raise InputError(str(error)) from None

    def gunicorn(self, app: str, workers: int, threads: int, nice: int = 0) -> Proxy:
        # A connection that is kept stays with its worker, however busy that worker is.
        flags = f"--workers={workers}", f"--threads={threads}", f"--keep-alive={75 * (workers < 2)}"
        usual = "--bind=127.0.0.1:{port}", "--log-level=error", f"--timeout={TIMEOUT:.0f}"
        return self.start("gunicorn", *flags, *usual, app, nice=nice)

    def nudge(self, *flags: str, backends: Sequence[Proxy] = ()) -> Contender:
        ports = "--listen=127.0.0.1:{port}", "--api-listen=127.0.0.1:0"
        usual = "--slots=auto", "--store=:memory:", "--drain-timeout=0"
        front = self.start("nudge_scheduler", "serve", *ports, *usual, *flags)
        return Contender(front, backends, learns=True)


@contextlib.contextmanager
def open_track(cores: int) -> Iterator[Track]:
    # A loop that kept the cores awake would take a real share from a process at a low priority.
    with rig(keep_awake=False) as processes:
        if cores > len(processes.cores):
            raise InputError(f"--cores is {cores}, but only {len(processes.cores)} are available")
        # With no core to spare, the generator is unpinned, so that it slows all workers equally.
        os.sched_setaffinity(0, processes.cores[cores:] or processes.cores)
        yield Track(processes, processes.cores[:cores])


def start_chosen(
    starters: Mapping[str, Callable[[], Contender]], names: str, first: Request
) -> dict[str, Contender]:
    """Start the contenders in a list with commas, and wait until each has answered `first`."""
    chosen = dict.fromkeys(names.split(","))
    if unknown := [name for name in chosen if name not in starters]:
        raise InputError(f"--only has {unknown[0]!r}; choose among {', '.join(starters)}")
    contenders = {name: starters[name]() for name in chosen}
    for contender in contenders.values():
        contender.wait_for(first)
    return contenders


def rotated(names: Sequence[str], turn: int) -> list[str]:
    return [names[(turn + place) % len(names)] for place in range(len(names))]


def race(
    contenders: Mapping[str, Contender],
    mix: Sequence[Kind],
    rate: float,
    seconds: float,
    warm_up: float,
    rng: np.random.Generator,
) -> tuple[dict[str, Turns], dict[str, float]]:
    """Return each contender's results, and the mean number of cores that it used."""
    practice = arrivals(mix, rate, warm_up, rng)
    brief = [each for each in practice if each.due < _SHORT_WARM_UP]
    for contender in contenders.values():
        contender.send(practice if contender.learns else brief)
    count = max(int(seconds / _SHORTEST_TURN), 1)
    results: dict[str, Turns] = {name: [] for name in contenders}
    used = dict.fromkeys(contenders, 0.0)
    for turn in range(count):
        requests = arrivals(mix, rate, seconds / count, rng)
        for name in rotated(list(contenders), turn):
            before = contenders[name].cpu_seconds()
            results[name].append(sent := contenders[name].send(requests))
            used[name] += (contenders[name].cpu_seconds() - before) / seconds
            progress = f"turn {turn + 1} of {count}, {name}:"
            mean = 1000 * np.mean([each.latency for each in sent] or [0])
            statuses = dict(Counter(each.status for each in sent))
            print(progress, f"mean {mean:.0f} ms, statuses {statuses}", file=sys.stderr)
    return results, used
