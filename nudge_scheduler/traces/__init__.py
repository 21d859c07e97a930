"""Reads traces: tables, and the access logs of common proxies."""

from nudge_scheduler.traces.reader import read_trace
from nudge_scheduler.traces.trace import Trace

__all__ = ["Trace", "read_trace"]
