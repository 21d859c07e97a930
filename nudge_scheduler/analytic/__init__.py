"""Offline analysis: predicts by queueing theory or simulation how a policy serves a workload.

The names in `__all__` are public API.
"""

from nudge_scheduler.analytic.analysis import Analysis, analyze
from nudge_scheduler.analytic.distributions import Empirical
from nudge_scheduler.analytic.families import distribution
from nudge_scheduler.analytic.simulation.comparison import Comparison, simulate
from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.analytic.tuning.result import Tuning
from nudge_scheduler.analytic.tuning.tuner import tune
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.traces import Trace, read_trace

__all__ = [
    "Analysis",
    "Choice",
    "Comparison",
    "Empirical",
    "InputError",
    "Queue",
    "Thresholds",
    "Trace",
    "Tuning",
    "Workload",
    "analyze",
    "distribution",
    "read_trace",
    "simulate",
    "tune",
]
