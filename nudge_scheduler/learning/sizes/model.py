"""The size model of one route: a formula, multiplied by a scale factor called the pace.

The formula is fitted only occasionally, so a prediction costs a few multiplications. The pace
follows changes in the backend's speed sooner. It moves only on significant evidence, so that
estimates are stable while the backend is.
"""

import math
from array import array
from collections import deque
from itertools import islice
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from nudge_scheduler.learning.checked import Amount, Count, Number, Positive
from nudge_scheduler.learning.sizes.extraction import FeatureMap
from nudge_scheduler.learning.sizes.formula import Curve, Formula, Shape
from nudge_scheduler.learning.sizes.regression import Fit, Table, middle
from nudge_scheduler.learning.sizes.selection import select

READY_AT = 32
WINDOW = 400
MAX_FEATURES = 32
_BLOCK = 16  # samples between updates of the pace
_SELECT_EVERY = 3200
_RARE = 0.02
_STANDARD_ERRORS = 2.5
_SURPRISE = 0.3
_TINY = 1e-6


_Name = Annotated[str, Field(min_length=1)]
_Term = Annotated[tuple[_Name, ...], Field(min_length=1, max_length=8)]
_Logarithm = Annotated[float, Field(gt=-50, lt=50)]
_Spread = Annotated[float, Field(ge=0, lt=20)]


class _Saved(BaseModel):
    seen: Count
    pace: Positive
    typical: Amount
    spread: _Spread
    bias: _Logarithm
    shape: tuple[tuple[_Term, ...], tuple[_Name, ...]]
    curves: list[tuple[tuple[Number, ...], tuple[list[Number], _Spread, Positive]]]


class Model:
    """Learns one route's sizes from its latest samples. It needs READY_AT for a formula."""

    def __init__(self) -> None:
        self.formula: Formula | None = None
        self.pace = 1.0
        self.seen = 0
        self.next_sample_at = -math.inf
        self.typical = self.spread = math.nan
        self._names: dict[str, None] = {}
        self._samples: deque[array[float]] = deque(maxlen=WINDOW)  # size at pace 1, then features
        self._block: list[float] = []  # logarithms of size over the formula's
        self._unpaced = 0
        self._bias = 0.0  # of those logarithms, since the formula gives the mean
        self._next_fit = self._next_selection = READY_AT
        self._surprised = False
        self._loss_as_selected = 0.0

    @property
    def follows(self) -> str | None:
        """A description of the features that the size depends on, if there are any."""
        return str(self.formula.shape) or None if self.formula else None

    def sizes(self) -> list[float]:
        return [sample[0] for sample in self._samples]

    def learn(self, feature_map: FeatureMap, size: float, predicted: float = math.nan) -> None:
        """Add a sample. `predicted` is the formula's result for it, before scaling by the pace."""
        names = self._names
        if len(names) < MAX_FEATURES and not feature_map.keys() <= names.keys():
            new = (name for name in feature_map if name not in names)
            names.update(dict.fromkeys(islice(new, MAX_FEATURES - len(names))))
        values = [feature_map.get(name, math.nan) for name in names]
        self._samples.append(array("d", [size, *values]))
        self.seen += 1
        self._unpaced += 1
        if predicted > 0:
            self._block.append(math.log(max(size, _TINY) / predicted))
        if self._unpaced == _BLOCK:
            self._update_pace()
            if self.seen >= self._next_fit and len(self._samples) >= READY_AT:
                self.fit()

    def fit(self) -> None:
        """Refit the coefficients, and the shape too if that is due or the loss has doubled."""
        table, count = self._table(), len(self._samples)
        fit = Fit(table, self.formula.shape) if self.formula else None
        if not fit or self.seen >= self._next_selection or fit.loss > 2 * self._loss_as_selected:
            fit = select(table)
            self._next_selection = self.seen + (count if count < WINDOW else _SELECT_EVERY)
            self._loss_as_selected = fit.loss
            self._drop_rare_features(table, fit.shape)
        self._next_fit = self.seen + (count // 2 if count < WINDOW else WINDOW)
        self.formula, self._bias = fit.formula(), fit.bias
        self.typical, self.spread = float(fit.targets.mean()), fit.spread

    def dump(self) -> dict[str, Any]:
        """Return the model as JSON data. Samples are left out, since they hold clients' data."""
        assert self.formula
        shape, curves = self.formula
        figures = {name: getattr(self, name) for name in ("seen", "pace", "typical", "spread")}
        return figures | {"bias": self._bias, "shape": shape, "curves": list(curves.items())}

    @classmethod
    def restore(cls, dumped: Any) -> "Model":
        """Load the output of `dump`, or raise ValueError if it is damaged."""
        model, saved = cls(), _Saved.model_validate(dumped)
        shape, curves = Shape(*saved.shape), {at: Curve(*curve) for at, curve in saved.curves}
        lengths = {len(curve.coefficients) for curve in curves.values()}
        if () not in curves or lengths != {1 + len(shape.terms)}:
            raise ValueError("its coefficients do not match its formula")
        model.formula = Formula(shape, curves)
        model.seen, model.pace, model._bias = saved.seen, saved.pace, saved.bias
        model.typical, model.spread = saved.typical, saved.spread
        model._names = dict.fromkeys(shape.names())
        model._refit_after(min(model.seen, WINDOW))
        return model

    def _refit_after(self, more_samples: int) -> None:
        self._next_fit = self._next_selection = self.seen + more_samples
        self._surprised = False

    def _update_pace(self) -> None:
        """Compare the latest samples with the formula, and adjust the pace or start over."""
        block, self._block = middle(sorted(self._block)), []
        if (count := len(block)) >= _BLOCK // 2:
            mean = sum(block) / count
            spread = math.sqrt(sum([(each - mean) ** 2 for each in block]) / (count - 1))
            twice, settled = self._surprised, len(self._samples) > READY_AT
            self._surprised = settled and spread > 2 * self.spread + _SURPRISE
            margin = _STANDARD_ERRORS * max(spread, self.spread) / math.sqrt(count)
            if self._surprised and twice:  # The formula and the older samples are obsolete.
                self._samples = deque(list(self._samples)[-self._unpaced :], WINDOW)
                self._refit_after(READY_AT - _BLOCK)
            elif self._surprised:  # the pace may have changed in the middle of these
                for _ in range(self._unpaced):
                    self._samples.pop()
                self._unpaced = 0
            elif abs(mean - self._bias - math.log(self.pace)) > margin:
                self.pace = math.exp(mean - self._bias)
        for sample in islice(reversed(self._samples), self._unpaced):
            sample[0] /= self.pace
        self._unpaced = 0

    def _table(self) -> Table:
        width, lacking = 1 + len(self._names), array("d", [math.nan])
        for sample in self._samples:
            if len(sample) == width:  # and so are all later ones
                break
            sample.extend(lacking * (width - len(sample)))
        sizes, *columns = np.frombuffer(b"".join(self._samples)).reshape(-1, width).T.copy()
        return Table(sizes, dict(zip(self._names, columns, strict=True)))

    def _drop_rare_features(self, table: Table, shape: Shape) -> None:
        """At the limit on features, forget the rare ones to make room for others."""
        if len(self._names) == MAX_FEATURES:
            kept = {
                name: column
                for name, column in table.columns.items()
                if name in shape.names() or np.isfinite(column).sum() > max(_RARE * len(column), 1)
            }
            rows = np.column_stack([table.sizes, *kept.values()])
            self._names = dict.fromkeys(kept)
            self._samples = deque((array("d", row.tobytes()) for row in rows), WINDOW)
