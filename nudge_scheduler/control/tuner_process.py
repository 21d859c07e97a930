"""The autopilot's child process: a brief as its argument, history on stdin, and JSON on stdout."""

import json
import sys

import numpy as np

from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.refining import refine
from nudge_scheduler.learning.automatic import Refinement
from nudge_scheduler.learning.controller import Objective
from nudge_scheduler.learning.target import Target


def main() -> None:
    brief = json.loads(sys.argv[1])
    rows = np.frombuffer(sys.stdin.buffer.read()).reshape(-1, len(Jobs._fields))
    objective, current = (
        Objective(Target(*brief["target"]), brief["guard"]),
        Refinement(*brief["current"]),
    )
    found = refine(rows, brief["slots"], brief["patience"], objective, current, brief["reserve"])
    json.dump(found, sys.stdout)


if __name__ == "__main__":
    main()
