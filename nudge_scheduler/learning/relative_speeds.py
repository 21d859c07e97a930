"""Learns how much slower or faster each backend is than the others."""

import math
from collections.abc import Collection
from dataclasses import dataclass

_MEMORY = 100  # requests of a backend's equal share, over which its evidence fades
_DRIFT_RATE, _VARIANCE_RATE = 0.05, 0.02
_LEAST_NOISE = 0.3  # in log size; it also makes the evidence about an unused backend run out
_STANDARD_ERRORS = 3.5  # A smaller difference is taken for chance.
_LEAST_DIFFERENCE = math.log(1.2)


@dataclass(slots=True)
class _Evidence:
    level: float = 0.0  # the mean of log(size / estimate), less the drift that all backends share
    samples: float = 0.0  # how many requests that mean is worth, as of `updated_at`
    updated_at: int = 0


class RelativeSpeeds:
    """Compares each request's size with its estimate, by the backend that served it.

    A backend counts as slower or faster only while the evidence is clear, and evidence fades. So a
    slow backend that is being avoided is soon tried again, which shows if it has become fast.
    """

    def __init__(self) -> None:
        self._evidence: dict[str, _Evidence] = {}
        self._count = 0
        self._drift = 0.0  # the estimates' common error, which changes as they are learned
        self._variance = 1.0
        self._typical = 0.0  # the level of the backends that serve most of the requests

    def set_backends(self, names: Collection[str]) -> None:
        """Say which backends there are, and bring the point of comparison up to date."""
        known = self._evidence
        self._evidence = {
            n: known.get(n) or _Evidence(self._typical, 0, self._count) for n in names
        }
        weights = [(self._samples(each), each.level) for each in self._evidence.values()]
        if total := sum(samples for samples, _ in weights):
            self._typical = sum(samples * level for samples, level in weights) / total

    def add(self, backend: str, size: float, estimate: float) -> None:
        if not ((evidence := self._evidence.get(backend)) and size > 0 and estimate > 0):
            return
        self._count += 1
        error = math.log(size / estimate) - self._drift - evidence.level
        evidence.samples, evidence.updated_at = self._samples(evidence) + 1, self._count
        # A backend that serves nearly everything is not being compared with anything. Its errors
        # are then those of the estimates, and so belong to the drift.
        share = evidence.samples / self._span
        evidence.level += error * max(1 - share, 0) / evidence.samples
        if evidence.samples > 2:
            self._drift += error * _DRIFT_RATE
            self._variance += (error**2 - self._variance) * _VARIANCE_RATE

    def slowness(self, backend: str) -> float:
        """Return how many times as long as is typical a request takes at a backend."""
        if not (evidence := self._evidence.get(backend)):
            return 1.0
        difference = evidence.level - self._typical
        noise = max(self._variance, _LEAST_NOISE**2)
        clear = difference**2 * self._samples(evidence) > _STANDARD_ERRORS**2 * noise
        return math.exp(difference) if clear and abs(difference) > _LEAST_DIFFERENCE else 1.0

    @property
    def _span(self) -> float:
        """The requests, at all backends together, over which evidence fades."""
        return _MEMORY * len(self._evidence)

    def _samples(self, evidence: _Evidence) -> float:
        return evidence.samples * math.exp((evidence.updated_at - self._count) / self._span)
