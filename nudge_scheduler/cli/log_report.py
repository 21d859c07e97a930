"""Prints the findings of `nudge tune` for a log: queueing, capacity and gain."""

from nudge_scheduler.analytic import Tuning
from nudge_scheduler.analytic.tuning.capacity import QUEUE_TIMEOUT, Capacity
from nudge_scheduler.analytic.tuning.log_review import Review
from nudge_scheduler.cli.reports import say, show_figures, show_heading, show_table
from nudge_scheduler.units import format_duration


def show_review(found: Review, tuning: Tuning) -> None:
    policy = tuning.tried["policy"]
    if tuning.direct:
        show_heading("Would the scheduler beat running with no proxy?")
        show_figures(tuning.direct, tuning.policy, policy, "no proxy")
        say(tuning.verdict)
        show_heading("Would it beat a plain queue?")
        show_figures(tuning.fcfs, tuning.policy, policy)
    else:
        _show_queue(found.queue)
        show_heading("What would the scheduler give?")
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


def _show_queue(queue: Capacity) -> None:
    now, (hours, seconds) = queue.now, divmod(round(queue.peak_at), 3600)
    show_heading("Does a queue form?")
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
        show_heading("What would more slots give?")
        rows = [
            [str(e.slots), f"{e.waited:.0%}", f"{e.timed_out:.1%}", format_duration(e.p99)]
            for e in (now, *queue.more)
        ]
        show_table(["slots", "wait at all", "past the timeout", "p99"], rows)
