"""Fits a formula of a given shape to samples, by iteratively reweighted least squares.

Errors are weighted relative to the size, because ratios decide the order of requests. The most
extreme values in each direction are clipped, so that outliers have little effect.
"""

import math
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.learning.sizes.formula import (
    ABSENT,
    PRESENCE,
    Curve,
    Formula,
    Level,
    Shape,
    Term,
)

Floats = NDArray[np.float64]
Ordered = TypeVar("Ordered", Floats, list[float])

_CLIPPED_SHARE = 0.02
_LEVERAGE = 3
_ROUNDS = 3
_TINY = 1e-6
_LEAST_IN_GROUP, _MOST_GROUPS = 3, 24
_PRIOR = 0.1  # in samples: how strongly a group's curve is shrunk toward the common one
_MAX_LOG_ERROR = 2.5  # an error in the logarithm counts for no more than this


def middle(ordered: Ordered) -> Ordered:
    """Return sorted values without their lowest and highest eighths."""
    return ordered[len(ordered) // 8 : len(ordered) - len(ordered) // 8]


class Groups(NamedTuple):
    """A partition of the samples by their category values. Each combination is called a level."""

    levels: list[Level]
    of: NDArray[np.intp]  # each sample's index among those; for a rare level, one past the last


class Table:
    """Samples as a column for each feature, with NaN where a request lacked that feature."""

    def __init__(self, sizes: Floats, columns: dict[str, Floats]) -> None:
        self.sizes = np.maximum(sizes, _TINY)
        self.columns = columns
        self.clipped = math.ceil(_CLIPPED_SHARE * len(sizes))
        self.in_range: dict[str, NDArray[np.bool_]] = {}  # where each number was not clipped
        self._numbers: dict[str, Floats] = {}
        self._groups: dict[tuple[str, ...], Groups] = {}

    @cached_property
    def ordered(self) -> Floats:
        return np.sort(self.sizes)

    def number(self, name: str) -> Floats:
        if name not in self._numbers:
            column = self.columns[name]
            values = np.where(np.isnan(column), 0, column)
            # One extreme value would otherwise dominate the fit.
            limit = _LEVERAGE * np.sort(np.abs(values))[-1 - self.clipped] or np.inf
            self._numbers[name] = values.clip(-limit, limit)
            self.in_range[name] = np.abs(values) <= limit
        return self._numbers[name]

    def product(self, term: Term) -> Floats:
        return math.prod(map(self.number, term[1:]), start=self.number(term[0]))

    def groups(self, by: tuple[str, ...]) -> Groups:
        if by not in self._groups:
            codes, columns = np.zeros(len(self.sizes), np.intp), list(map(self._levels, by))
            for column in columns:
                codes = codes * len(column) + np.sort(column).searchsorted(column)
            _, first, index, counts = np.unique(codes, True, True, True)
            common = np.argsort(-counts, kind="stable")[:_MOST_GROUPS]
            common = common[counts[common] >= _LEAST_IN_GROUP]
            place = np.full(len(counts), len(common))
            place[common] = np.arange(len(common))
            levels = [tuple(float(column[n]) for column in columns) for n in first[common]]
            self._groups[by] = Groups(levels, place[index])
        return self._groups[by]

    def _levels(self, name: str) -> Floats:
        column = self.columns[name.rstrip(PRESENCE)]
        absent = np.isnan(column)
        return 1.0 - absent if name.endswith(PRESENCE) else np.where(absent, ABSENT, column)


class Fit:
    """The result of fitting one shape to a table: its coefficients, errors and loss."""

    def __init__(self, table: Table, shape: Shape) -> None:
        self.shape, self._table = shape, table
        sizes, clipped = table.sizes, table.clipped
        self.design = np.array([np.ones(len(sizes)), *map(table.product, shape.terms)]).T
        in_range = math.prod(table.in_range[name] for term in shape.terms for name in term)
        self.groups = table.groups(shape.by)
        self.parameters: int = self.design.shape[1] * max(len(self.groups.levels), 1)
        self._floor = table.ordered[clipped]
        expected, targets = np.maximum(sizes, table.ordered[len(sizes) // 4]), sizes
        for _ in range(_ROUNDS):
            weights = in_range / expected
            self._coefficients = self._solve(self.design * weights[:, None], targets * weights)
            expected = (self.design * self._coefficients[self.groups.of]).sum(axis=1)
            expected = np.maximum(expected, self._floor)
            ratios = sizes / expected
            ordered = np.sort(ratios)
            targets = np.minimum(ratios, ordered[-1 - clipped]) * expected
        self.expected, self.targets = expected, targets
        clipped_errors = np.log(ratios.clip(ordered[clipped], ordered[-1 - clipped]))
        # With few samples for each parameter, the errors seen are smaller than those to come.
        caution = math.sqrt(len(sizes) / max(len(sizes) - self.parameters + 1, 1))
        self.spread = float(clipped_errors.std()) * caution
        self.bias = float(np.log(middle(ordered)).mean())
        errors = np.log(ratios) - np.log(ordered[len(sizes) // 2])
        self.errors = in_range * errors.clip(-_MAX_LOG_ERROR, _MAX_LOG_ERROR)
        self.loss: float = float(self.errors.var()) + 1e-6

    def formula(self) -> Formula:
        solved = zip(self.groups.levels, self._coefficients.tolist(), strict=False)
        curves = {level: Curve(row, self.spread, float(self._floor)) for level, row in solved}
        if self.shape.by:
            curves |= Fit(self._table, Shape(self.shape.terms)).formula().curves
        return Formula(self.shape, curves)

    def _solve(self, design: Floats, targets: Floats) -> Floats:
        """Least squares for each group, and for the rare levels together."""
        width = design.shape[1]
        eye = np.eye(width)
        gram = design.T @ design
        # A small ridge penalty handles terms that are constant or collinear.
        common = np.linalg.solve(gram + eye * (gram * 1e-9 + 1e-30), design.T @ targets)
        if not self.shape.by:
            return np.asarray(common[None, :], float)
        member = np.eye(len(self.groups.levels) + 1)[self.groups.of].T
        products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
        grams = (member @ products).reshape(-1, width, width)
        counts = np.maximum(member.sum(axis=1), 1)
        scales = (member @ targets + 1e-30) / (member @ np.abs(design @ common) + 1e-30)
        lean = np.einsum("gii->gi", grams) * (_PRIOR / counts)[:, None] + 1e-30
        sums = member @ (design * targets[:, None]) + lean * scales[:, None] * common
        solved = np.linalg.solve(grams + lean[:, :, None] * eye, sums[:, :, None])
        return np.asarray(solved[:, :, 0], float)
