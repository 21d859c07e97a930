"""A size as a sum of products of clues, with its own coefficients for each category."""

from collections.abc import Mapping
from typing import NamedTuple

from nudge_scheduler.learning.sizes.screening import CATEGORY
from nudge_scheduler.policy.classes import Estimate

PRESENCE = "?"  # after a name: what matters is whether it is given
ABSENT = -1e13  # no clue has this value
Term = tuple[str, ...]
Level = tuple[float, ...]


class Shape(NamedTuple):
    terms: tuple[Term, ...] = ()
    by: tuple[str, ...] = ()

    def __str__(self) -> str:
        """Such as "width x height, by format"."""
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
    coefficients: list[float]  # the constant, then one for each term
    spread: float
    floor: float


class Formula(NamedTuple):
    shape: Shape
    curves: dict[Level, Curve]  # the one under () serves any level that has none

    def predict(self, feature_map: Mapping[str, float]) -> tuple[Estimate, list[float]]:
        """Also gives all that the estimate depends on."""
        terms, by = self.shape
        inputs = [
            float(name[:-1] in feature_map)
            if name[-1] == PRESENCE
            else feature_map.get(name, ABSENT)
            for name in by
        ]
        coefficients, spread, floor = self.curves.get(tuple(inputs)) or self.curves[()]
        size = coefficients[0]
        for n, term in enumerate(terms, 1):
            product = 1.0
            for name in term:
                product *= feature_map.get(name, 0.0)
            inputs.append(product)
            size += coefficients[n] * product
        return Estimate(size if size > floor else floor, spread), inputs
