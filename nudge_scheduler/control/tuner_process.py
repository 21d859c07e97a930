"""The auto-tuner's child process. It reads a pickled `TuningRequest`, and writes JSON."""

import json
import pickle
import sys

from nudge_scheduler.analytic.simulation.refining import refine

if __name__ == "__main__":
    json.dump(refine(pickle.load(sys.stdin.buffer)), sys.stdout)
