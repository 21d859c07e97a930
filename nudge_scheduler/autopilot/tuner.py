"""The autopilot's child process: a brief as its argument, jobs on stdin, and JSON on stdout."""

import json
import sys
from dataclasses import replace

import numpy as np

from nudge_scheduler.analytic import InputError, Trace, Workload
from nudge_scheduler.analytic.estimates import Jobs
from nudge_scheduler.analytic.replay_search import halves
from nudge_scheduler.analytic.target import Target
from nudge_scheduler.analytic.tuning import by_replay


def main() -> None:
    brief = json.loads(sys.argv[1])
    rows = np.frombuffer(sys.stdin.buffer.read()).reshape(-1, len(Jobs._fields))
    jobs = Jobs(*rows[rows[:, 0].argsort()].T.copy())
    jobs.arrivals[:] -= jobs.arrivals[0]
    try:
        workload = Workload.replay(Trace(jobs.arrivals, jobs.sizes), slots=brief["slots"])
        trials = halves([jobs], replace(workload.traffic(), patience=brief["patience"]))
        tuning = by_replay(*trials, "auto", Target.parse(brief["target"]), brief["guard"])
        json.dump({"settings": tuning.settings, "verdict": tuning.verdict}, sys.stdout)
    except InputError as error:
        json.dump({"verdict": f"Not retuned: {error}"}, sys.stdout)


if __name__ == "__main__":
    main()
