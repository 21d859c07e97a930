"""Estimates a request's size."""

from nudge_scheduler.policy.classes import UNKNOWN, Estimate
from nudge_scheduler.sizing.features import Features


class Sizer:
    def __init__(self, use_hints: bool) -> None:
        self._use_hints = use_hints

    def estimate(self, features: Features) -> Estimate:
        hint = features.hint
        return Estimate(hint) if self._use_hints and hint is not None else UNKNOWN
