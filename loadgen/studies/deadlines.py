"""The studies of deadlines: misses on real traces, and overload beside HAProxy."""

import time
from pathlib import Path
from typing import Annotated

import typer

from loadgen.bench import contest
from loadgen.bench.rig import rig
from loadgen.markdown import print_headings, print_row
from loadgen.mixes import CLIENT_TIMEOUT, azure, twice_the_capacity
from loadgen.results import missed
from nudge_scheduler import loop
from nudge_scheduler.analytic import Choice, Workload, simulate
from nudge_scheduler.children import read_json

Traces = Annotated[Path, typer.Argument(metavar="FOLDER", help="With the Azure LLM traces.")]
_SLOTS = 4
_QUEUE_TIMEOUTS = 50, 100, 200, 300, 400  # ms


def deadlines(folder: Traces) -> None:
    """The ratio of misses to FCFS's, at a deadline of FCFS's p90, knowing only prompt lengths."""
    loads = 0.5, 0.8, 0.95
    print_headings("trace", "slots", *(f"load {load}" for load in loads), "p99 at 0.8")
    for name in ("conv", "code"):
        for slots in (1, 4, 16):
            results = []
            for load in loads:
                workload = Workload.replay(azure(folder, name), load, slots)
                deadline = simulate(workload, Choice("fcfs")).fcfs("p90").value
                results.append(simulate(workload, Choice(deadline=deadline), estimates="learned"))
            misses = [r.misses["policy"] / r.misses["fcfs"] for r in results if r.misses]
            print_row(name, slots, ratios=[*misses, results[1].ratio("p99").value])


def overload(jobs: int = 6000, seed: int = 0) -> None:
    """Live, at twice the capacity: the share answered before the client disconnects."""
    print_headings("sizes", "auto", "as it counts", "its shadow", "FCFS", "HAProxy, best", "ratio")
    for learnable in (False, True):
        with rig() as processes:
            proxies = [
                processes.nudge(processes.backend(_SLOTS), _SLOTS, f"--policy={policy}")
                for policy in ("auto", "fcfs")
            ]
            for timeout in _QUEUE_TIMEOUTS:
                rules = f"option abortonclose\ntimeout queue {timeout}ms"
                proxies.append(processes.haproxy(processes.backend(_SLOTS), _SLOTS, rules))
            runs = {proxy.url: twice_the_capacity(jobs, seed, learnable) for proxy in proxies}
            loop.run(
                contest.send({proxy.url: proxy.url for proxy in proxies}, runs, CLIENT_TIMEOUT)
            )
            time.sleep(1)  # The shadow lags the real queue.
            counted = read_json(f"{proxies[0].api}/v1/status")["arrivals"]
        auto, fcfs, *haproxy = (1 - missed(requests) / jobs for requests in runs.values())
        shares = auto, counted["on_time"] / jobs, counted["fcfs_on_time"] / jobs, fcfs, max(haproxy)
        label = "in the query, to 30%" if learnable else "unknown"
        print_row(label, *(f"{share:.1%}" for share in shares), f"{auto / max(haproxy):.2f}")
