"""Checks that the benchmark runs and measures the right things, without judging its figures."""

import math
import os
import re
from pathlib import Path

import pytest

from loadgen.bench import contest, report, tails
from loadgen.bench.contest import AUTO, DIRECT, TUNED
from loadgen.bench.rig import KEEP_AWAKE, rig
from loadgen.traffic import Request
from nudge_scheduler.children import LOADGEN
from tests.support.client import Client, eventually
from tests.support.programs import json_of, program, refusal, run


@pytest.mark.slow
def test_a_round_gives_both_sides_their_ratio_and_a_plot(tmp_path):
    program("haproxy"), program("wrk")
    flags = "--only=handoff", "--rounds=1", "--json", f"--plot={tmp_path}/bench.png"
    [row] = json_of(run(*LOADGEN, "bench", *flags))["measures"]
    assert row["ratio"]["median"] == row["ours"]["median"] / row["other"]["median"]
    assert (tmp_path / "bench.png").exists()
    assert "handoff" in refusal(run(*LOADGEN, "bench", "--only=everything"))


@pytest.mark.slow
async def test_haproxy_really_is_given_two_classes(backend, cleanup):
    program("haproxy")
    processes = cleanup.enter_context(rig())
    # HAProxy's offset is a multiple of the mean size. With this mean, it outlasts any stall.
    url = tails._contenders(processes, mean=5)["HAProxy's two classes"](backend.url).url
    client = Client(url, url)
    cleanup.push_async_callback(client.close)
    await client.get("/hold", "0.001000000")
    holder = await backend.held()
    for path, size in (("/large", "150.000000000"), ("/small", "8.900000000")):
        await client.get(path, size)
        # HAProxy has one thread, so it has queued the request once it has rejected later ones.
        for _ in range(2):
            assert await (await client.connect(b"not HTTP\r\n\r\n")).status() == 400
    holder.respond()
    await eventually(lambda: len(backend.calls) == 3)
    assert backend.targets[1:] == ["/small", "/large"]


@pytest.mark.slow
async def test_the_loop_that_keeps_a_core_awake_gives_way_and_naps(children):
    pid = children(*KEEP_AWAKE, os.getpid()).process.pid

    def naps():
        status = Path(f"/proc/{pid}/status").read_text()
        return int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", status, re.MULTILINE)[1])

    await eventually(lambda: os.sched_getscheduler(pid) == os.SCHED_IDLE)
    before = naps()
    # At idle priority, the loop gets very little CPU time on a busy machine.
    await eventually(lambda: naps() > before + 10, timeout=100)


def test_the_loop_ends_if_its_parent_has_gone_even_before_it_began():
    assert run(*KEEP_AWAKE, os.getppid(), timeout=100).returncode == 0


def test_a_ratio_is_that_of_the_figures_beside_it_and_an_unanswered_request_counts(capsys):
    def round_of(direct, tuned, auto):
        sides = {DIRECT: [direct], f"{TUNED} #0": [math.inf], f"{TUNED} #1": [tuned], AUTO: [auto]}
        runs = {
            name: [Request(0, 0, None, latency=min(t, 1), ok=t < math.inf) for t in times]
            for name, times in sides.items()
        }
        return next(iter(contest.times("work", runs, "mean")))

    rounds = [round_of(0.1, 0.2, 0.09), round_of(0.2, 0.2, 0.04), round_of(0.4, 0.2, 0.1)]
    report.print_tables([report.contender_summary(rounds)], [])
    assert capsys.readouterr().out.splitlines()[2] == (
        "| work: mean | 200 ms | 200 ms |  | 90 ms | **0.45** (0.20 to 0.90) "
        "| **0.45** (0.20 to 0.50) |"
    )
