"""Chooses a formula's shape by stepwise regression."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from nudge_scheduler.learning.sizes.extraction import SEGMENT
from nudge_scheduler.learning.sizes.formula import PRESENCE, Shape, Term
from nudge_scheduler.learning.sizes.regression import Fit, Table
from nudge_scheduler.learning.sizes.screening import BODY, CATEGORY, LENGTH

_MOST_TERMS, _MOST_FACTORS, _MOST_CATEGORIES = 4, 3, 2
_NUMBERS_MULTIPLIED = 6
_MOST_LEVELS, _MOST_NUMERIC_LEVELS, _LARGEST_NUMERIC_LEVEL = 12, 6, 100
_WORTH_A_FIT = 0.03  # the share of the error that a candidate must explain
_COVERED = 0.9  # the share of requests that a category's common levels must have


def select(table: Table) -> Fit:
    """Add the best term or category while the cost falls, then remove any that are not needed."""
    categories = [name for name in _groupings(table) if _is_category(table, name)]
    numbers = [
        name
        for name in table.columns
        if not name.endswith(CATEGORY)
        and name.removeprefix(LENGTH) + CATEGORY not in categories
        and np.ptp(table.number(name))
    ]
    best = Fit(table, Shape())
    for _ in range(_MOST_TERMS + _MOST_CATEGORIES):
        larger = [*_with_a_term(table, best, numbers), *_with_a_category(table, best, categories)]
        if (better := _cheapest(table, best, larger)) is best:
            break
        best = better
    while (better := _cheapest(table, best, list(_with_one_removed(best.shape)))) is not best:
        best = better
    return best


def _cost(fit: Fit) -> float:
    """Return the Bayesian information criterion with its penalty doubled, plus one for length."""
    count, (terms, by) = len(fit.errors), fit.shape
    complexity: float = 0.05 * (sum(map(len, terms)) + len(terms) + 2 * len(by))
    # The body's length correlates with many fields, and naming the field is more informative.
    complexity += 0.05 * (BODY in fit.shape.names())
    return math.log(fit.loss) + 2 * fit.parameters * math.log(count) / count + complexity


def _cheapest(table: Table, incumbent: Fit, shapes: list[Shape]) -> Fit:
    return min([incumbent, *(Fit(table, shape) for shape in shapes)], key=_cost)


def _groupings(table: Table) -> Iterator[str]:
    for name, column in table.columns.items():
        given = column[~np.isnan(column)]
        if not len(given) or (len(given) == len(column) and not np.ptp(given)):
            continue
        if name.endswith(CATEGORY):
            yield name
        elif name.startswith((LENGTH, SEGMENT)) or given.max() > _LARGEST_NUMERIC_LEVEL:
            if len(given) < len(column):
                yield name + PRESENCE
        else:  # A small number may be a category, such as a mode or a quality level.
            yield name if len(set(given.tolist())) <= _MOST_NUMERIC_LEVELS else name + PRESENCE


def _is_category(table: Table, name: str) -> bool:
    """Return True if a few values cover most samples, which rules out ids and free text."""
    levels, index = table.groups((name,))
    covered = float((index < min(len(levels), _MOST_LEVELS)).mean())
    return len(levels) > 1 and covered >= _COVERED


def _with_a_category(table: Table, fit: Fit, categories: list[str]) -> list[Shape]:
    def explained(name: str) -> float:
        index = table.groups((name,)).of
        return float((np.bincount(index, errors) ** 2 / np.maximum(np.bincount(index), 1)).sum())

    terms, by = fit.shape
    errors = fit.errors - fit.errors.mean()
    unused = [name for name in categories if name not in by and len(by) < _MOST_CATEGORIES]
    likeliest = sorted(unused, key=explained)[-1:]
    least = _WORTH_A_FIT * float(errors @ errors)
    return [Shape(terms, (*by, name)) for name in likeliest if explained(name) > least]


def _with_a_term(table: Table, fit: Fit, numbers: list[str]) -> list[Shape]:
    terms, by = fit.shape
    if not numbers or len(terms) == _MOST_TERMS:
        return []
    used = [name for name in fit.shape.names() if name in numbers]
    singles: list[Term] = [(name,) for name in numbers]
    best_singles = _by_expected_gain(table, fit, singles)[:_NUMBERS_MULTIPLIED]
    factors = sorted({*used, *(name for (name,), _ in best_singles)}, key=numbers.index)
    # A term may also gain a factor, which is how width x height becomes width x height x steps.
    grown = [(*t, name) for t in terms if 1 < len(t) < _MOST_FACTORS for name in factors]
    new = [*singles, *combinations_with_replacement(factors, 2), *grown]
    shapes = []
    for term, gain in _by_expected_gain(table, fit, [t for t in new if t not in terms])[:2]:
        if gain < _WORTH_A_FIT:
            break
        shapes.append(Shape((*terms, term), by))
        if terms:  # It may also replace the last term, which may have been a proxy for it.
            shapes.append(Shape((*terms[:-1], term), by))
    return shapes


def _by_expected_gain(table: Table, fit: Fit, terms: list[Term]) -> list[tuple[Term, float]]:
    """Return each term with the share of the error that it would remove, best first."""
    if not terms:
        return []
    index = fit.groups.of
    scale = (np.bincount(index, fit.expected) / np.maximum(np.bincount(index), 1))[index]
    weights = scale / fit.expected
    basis, _ = np.linalg.qr(fit.design * weights[:, None])
    whole = np.array([table.product(term) for term in terms]) * weights
    novel = whole - whole @ basis @ basis.T
    norms = (novel**2).sum(axis=1) + 1e-9 * (whole**2).sum(axis=1) + 1e-30
    errors = fit.targets / fit.expected - 1
    gains = (novel @ errors) ** 2 / norms / (errors @ errors + 1e-30)
    return sorted(zip(terms, gains.tolist(), strict=True), key=lambda each: -each[1])


def _with_one_removed(shape: Shape) -> Iterator[Shape]:
    terms, by = shape
    if len(terms) + len(by) > 1:
        yield from (Shape(terms[:n] + terms[n + 1 :], by) for n in range(len(terms)))
        yield from (Shape(terms, by[:n] + by[n + 1 :]) for n in range(len(by)))
