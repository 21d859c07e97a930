"""A formula gives a size as a sum of products of features, with coefficients for each category."""

from collections.abc import Mapping
from typing import NamedTuple

from nudge_scheduler.learning.sizes.screening import CATEGORY
from nudge_scheduler.policy.classes import Estimate

PRESENCE = "?"  # a suffix for a category that is only whether the feature is present
ABSENT = -1e13  # no feature has this value
Term = tuple[str, ...]
Level = tuple[float, ...]


class Shape(NamedTuple):
    """A formula's structure: the products that it sums, and the categories that it is split by."""

    terms: tuple[Term, ...] = ()
    by: tuple[str, ...] = ()

    def __str__(self) -> str:
        """Describe the shape, as in "width x height, by format"."""
        terms = " + ".join(" x ".join(term) for term in self.terms)
        by = " and ".join(
            f"whether {name[:-1]} is given" if name.endswith(PRESENCE) else name.rstrip(CATEGORY)
            for name in self.by
        )
        return f"{terms}, by {by}" if terms and by else terms or by

    def names(self) -> list[str]:
        used = [name for term in self.terms for name in term]
        return list(dict.fromkeys([*used, *(name.rstrip(PRESENCE) for name in self.by)]))


class Curve(NamedTuple):
    """The coefficients for one combination of category values, and the least size to predict."""

    coefficients: list[float]  # the constant, then one for each term
    spread: float
    floor: float


class Formula(NamedTuple):
    """A fitted shape, with a curve for each common level (a combination of category values)."""

    shape: Shape
    curves: dict[Level, Curve]  # the one under () serves any level that has none

    def predict(self, feature_map: Mapping[str, float]) -> tuple[Estimate, list[float]]:
        """Return the estimate, and the input values that determined it."""
        (terms, by), inputs = self.shape, []
        for name in by:
            is_flag = name[-1] == PRESENCE
            inputs.append(
                float(name[:-1] in feature_map) if is_flag else feature_map.get(name, ABSENT)
            )
        coefficients, spread, floor = self.curves.get(tuple(inputs)) or self.curves[()]
        size = coefficients[0]
        for n, term in enumerate(terms, 1):
            product = 1.0
            for name in term:
                product *= feature_map.get(name, 0.0)
            inputs.append(product)
            size += coefficients[n] * product
        return Estimate(size if size > floor else floor, spread), inputs
