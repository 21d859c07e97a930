"""Inverts the transforms of response time to tails.

Sizes are spread onto a fine lattice, keeping their mass and mean. The transforms then become
power series in z = exp(-s h), and one FFT inverts them at every t at once. Unlike a Fourier
series of the continuous transform, this does not ring at kinks: the error is of order h^2.

The contour is shifted by theta*, so what is inverted is P(T > t) exp(theta* t). That tends to
a constant, and so is as accurate at a probability of 1e-100 as at 0.1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.theory.formulas import Queue, Terms, Thresholds
from nudge_scheduler.analytic.theory.quadrature import points

Spectrum = NDArray[np.complex128]

FINE, COARSE = 1 << 16, 1 << 12
_PADDING = 4
_DAMPING = 25.0  # what wraps around the FFT is scaled by exp(-25)
_LOOK_AHEAD = 14.0  # a small job's gain depends on waits beyond t, discounted exponentially


class Tail(NamedTuple):
    """The function P(X > t), stored as P(X > t) exp(tilt t) to avoid underflow.

    The stored value is taken as constant after the last time.
    """

    times: Floats
    tilted: Floats
    tilt: float

    def at(self, t: float) -> float:
        tilted = max(float(np.interp(t, self.times, self.tilted)), 0)
        return min(tilted * math.exp(-self.tilt * t), 1)

    def quantile(self, share: float) -> float:
        """Return a quantile, or infinity if it is past the last time and the tilt is 0."""
        tail = self.tilted * np.exp(-self.tilt * self.times)
        beyond = tail <= 1 - share
        if not beyond[-1]:
            return math.log(self.tilted[-1] / (1 - share)) / self.tilt if self.tilt else math.inf
        first = int(beyond.argmax())
        around = [first, max(first - 1, 0)]
        return float(np.interp(1 - share, tail[around], self.times[around]))


class Tails(NamedTuple):
    """The tails of each policy's response time."""

    fcfs: Tail
    nudge: Tail

    @property
    def tir(self) -> Floats:
        """The tail improvement ratio at each of `fcfs.times`."""
        return 1 - self.nudge.tilted / self.fcfs.tilted


def settling_time(queue: Queue) -> float:
    """Return the time by which the tilted tails converge, or the tails fall to 1e-100."""
    if not queue.theta:
        return math.inf
    scale = queue.points.moment(2, queue.theta) / queue.points.moment(1, queue.theta)
    return min(40 * scale, 230 / queue.theta)


class Lattice:
    """A queue discretised up to `horizon`, from which tails are computed.

    It keeps the work that does not depend on the thresholds, so that many can be tried quickly.
    """

    def __init__(self, queue: Queue, horizon: float, cells: int = FINE) -> None:
        self._queue = queue
        self._tilt = tilt = queue.theta or 0.0
        rate, load = queue.rate, queue.load
        horizon = min(horizon, settling_time(queue))
        self._step = step = (horizon + _LOOK_AHEAD / (rate + tilt)) / cells
        self._grid = np.arange(cells + 1, dtype=np.float64) * step
        self._kept = math.ceil(horizon / step) + 1
        self._length = _PADDING * cells
        self._damping = _DAMPING / (self._length * step)

        sizes = self._masses(0, math.inf)
        self._size_masses = sizes = sizes / float(sizes.sum())
        residual = self._residual(sizes)
        frequencies = 2 * np.pi * np.fft.rfftfreq(self._length)
        self._z = np.exp((tilt - self._damping) * step - 1j * frequencies)
        self._size = self._spectrum(sizes)
        self._wait = (1 - load) / (1 - load * self._spectrum(residual))
        quiet = np.exp(-rate * self._grid)
        self._unnoticed_wait = (1 - load) / (1 - load * self._spectrum(residual * quiet))

        # The trapezoid rule's s. W(lambda) is taken on the lattice too, so the pole cancels.
        s = 2 / step * (1 - self._z) / (1 + self._z)
        z_at_rate = (2 - rate * step) / (2 + rate * step)
        wait_at_rate = (1 - load) / (1 - load * (residual @ z_at_rate ** np.arange(cells + 1)))
        self._overhang = rate * (self._wait - wait_at_rate) / (rate - s)
        self.fcfs = self._tail(self._size * self._wait)

    @classmethod
    def reaching(cls, queue: Queue, share: float, cells: int = FINE) -> "Lattice":
        """Build a lattice that extends a little past this quantile of FCFS's response time."""
        horizon, quantile = queue.sizes.mean / (1 - queue.load), math.inf
        while math.isinf(quantile):
            horizon *= 4
            quantile = cls(queue, horizon, COARSE).fcfs.quantile(share)
        return cls(queue, 1.5 * quantile, cells)

    def nudge(self, thresholds: Thresholds) -> Tail:
        terms = self._terms(thresholds)
        return self._tail(terms.size * terms.wait + terms.response_change)

    def tails(self, thresholds: Thresholds) -> Tails:
        return Tails(self.fcfs, self.nudge(thresholds))

    def smear(self, t: float) -> float:
        """Return the correction to add to a response time tail at `t`.

        Requests that did not wait can cause jumps in the tail, and the lattice smears each jump
        over a cell.
        """
        if t >= self.fcfs.times[-1]:
            return 0.0
        exact = points(self._queue.sizes, t * (1 + 1e-12)).moment()
        masses = self._size_masses
        on_lattice = np.cumsum(masses[::-1])[::-1] - masses / 2
        on_lattice[0] = 1
        return (1 - self._queue.load) * (exact - float(np.interp(t, self._grid, on_lattice)))

    def g(self) -> tuple[Floats, Floats]:
        """Times, and the density of FCFS's wait at each, times exp(theta* t)."""
        density = self._invert(self._wait) / self._step
        density[0] = self._queue.rate * (1 - self._queue.load)
        return self._grid[: self._kept], density

    def _terms(self, thresholds: Thresholds) -> Terms[Spectrum]:
        x1, x2, x3 = thresholds
        small, large = self._masses(0, x1), self._masses(x2, x3)
        return Terms(
            self._size,
            self._wait,
            self._unnoticed_wait,
            self._overhang,
            self._spectrum(small),
            self._spectrum(large),
            float(small.sum()),
            float(large.sum()),
        )

    def _masses(self, low: float, high: float) -> Floats:
        """Split each size's mass between its neighbouring lattice points.

        Sizes past the end go to the last point.
        """
        part = points(self._queue.sizes, low, high, self._grid)
        last = len(self._grid) - 1
        position = np.minimum(part.sizes / self._step, last)
        cell = np.minimum(position.astype(np.int64), last - 1)
        upper = part.weights * (position - cell)
        masses = np.bincount(cell, part.weights - upper, last + 1)
        return (masses + np.bincount(cell + 1, upper, last + 1)).astype(np.float64)

    def _residual(self, sizes: Floats) -> Floats:
        """The work left in the job that an arrival finds in service."""
        cells = np.cumsum(sizes[::-1])[::-1][1:] * self._step
        masses = (np.append(cells, 0) + np.append(0, cells)) / 2
        beyond = points(self._queue.sizes, self._grid[-1])
        masses[-1] += beyond.weights @ (beyond.sizes - self._grid[-1])
        return np.asarray(masses / masses.sum())

    def _spectrum(self, masses: Floats) -> Spectrum:
        return np.fft.rfft(masses * np.exp((self._tilt - self._damping) * self._grid), self._length)

    def _invert(self, spectrum: Spectrum) -> Floats:
        damped = np.fft.irfft(spectrum, self._length)[: self._kept]
        return np.asarray(damped * np.exp(self._damping * self._grid[: self._kept]))

    def _tail(self, transform: Spectrum) -> Tail:
        # A lattice point's own mass stands for both sides of it, so half of it is in the tail.
        tilted = self._invert((1 - transform) / (1 - self._z) + transform / 2)
        tilted[0] = 1
        return Tail(self._grid[: self._kept], tilted, self._tilt)
