"""Prints the report of `nudge tune` for a log: queueing, capacity, gain, and what to run."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nudge_scheduler.analytic import Tuning
from nudge_scheduler.analytic.analysis import VISIBLE_LOSS
from nudge_scheduler.analytic.tuning.capacity import QUEUE_TIMEOUT, Capacity
from nudge_scheduler.analytic.tuning.log_review import Review
from nudge_scheduler.cli.reports import say, show_figures, show_table
from nudge_scheduler.cli.shell import stdout
from nudge_scheduler.settings.declarations import flag
from nudge_scheduler.units import format_duration


def serve_command(settings: Mapping[str, Any]) -> str:
    words = ["nudge", "serve", "--backend", "URL"]
    for name, value in settings.items():
        for each in value if isinstance(value, list) else [value]:
            words += flag(name), str(each)
    return shlex.join(words)


def show_review(
    found: Review, tuning: Tuning, settings: Mapping[str, Any], output: Path | None
) -> None:
    policy = tuning.settings["policy"]
    if tuning.direct:
        _heading("Would the scheduler beat running with no proxy?")
        show_figures(tuning.direct, tuning.policy, policy, "no proxy")
        say(tuning.verdict)
        _heading("Would it beat a plain queue?")
        show_figures(tuning.fcfs, tuning.policy, policy)
    else:
        _show_queue(found.queue)
        _heading("What would the scheduler give?")
        if policy != "fcfs":
            show_figures(tuning.fcfs, tuning.policy, policy)
        say(tuning.verdict)
    if (at := found.at_deadline) and at.policy < at.fcfs:
        say(
            f"If what counts is a deadline: {at.fcfs:.1%} of requests take over "
            f"{format_duration(at.deadline)} under FCFS, and {at.policy:.1%} with --deadline "
            f"{at.deadline:g}s added. p99 is then {at.p99:.2f} times FCFS's."
        )
    elif at:
        say(f"A --deadline of {format_duration(at.deadline)} would not clearly be met more often.")
    if found.ceiling:
        say(f"If every size were known on arrival, the ratio to FCFS would be {found.ceiling:.2f}.")
    say(*found.notes, *tuning.notes)
    _heading("What to run")
    stdout.print(f"    {serve_command(settings)}")
    if output:
        stdout.print(f"or: nudge serve --backend URL --config {shlex.quote(str(output))}")
    if tuning.direct and any(
        tuning.policy[name] >= VISIBLE_LOSS * x for name, x in tuning.direct.items()
    ):
        say("Some figures are then worse than with no proxy: see the first table.")
    if settings["slots"] not in (1, "auto"):
        say("With several backends, divide --slots among them.")


def _heading(question: str) -> None:
    stdout.print(f"\n{question}", style="bold")


def _show_queue(queue: Capacity) -> None:
    now, (hours, seconds) = queue.now, divmod(round(queue.peak_at), 3600)
    _heading("Does a queue form?")
    say(
        f"{'Yes' if queue.queues else 'Hardly'}: {now.waited:.0%} of requests would wait, for "
        f"up to {format_duration(now.longest_wait)}. The load averages {queue.load:.2f}. At the "
        f"peak it is {queue.peak_load:.2f}, for {format_duration(queue.peak_for)} from "
        f"{hours}:{seconds // 60:02}:{seconds % 60:02} into the log."
    )
    if now.timed_out:
        say(
            f"Warning: {now.timed_out:.1%} of requests would wait past the queue timeout of "
            f"{format_duration(QUEUE_TIMEOUT)}, and get 503. The figures below suppose a "
            "--queue-timeout that lets them wait."
        )
    if queue.more:
        _heading("What would more slots give?")
        rows = [
            [str(e.slots), f"{e.waited:.0%}", f"{e.timed_out:.1%}", format_duration(e.p99)]
            for e in (now, *queue.more)
        ]
        show_table(["slots", "wait at all", "past the timeout", "p99"], rows)
