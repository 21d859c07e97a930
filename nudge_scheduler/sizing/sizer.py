"""Estimates a request's size from the measured times of those like it."""

import json
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pydantic_core import to_json

from nudge_scheduler.policy.classes import UNKNOWN, Estimate
from nudge_scheduler.sizing.features import Features, Source
from nudge_scheduler.sizing.model import Model
from nudge_scheduler.sizing.routes import Routes

MAX_ROUTES = 500
_ANY_ROUTE = "any other route"
_FORMAT = 1

# A route, and which of the hint and the features are present: an absent `max_tokens` is no zero.
Key = tuple[str, tuple[bool, ...]]


class Reading(NamedTuple):
    """A request's estimate, with what is needed to learn from it afterwards."""

    estimate: Estimate
    key: Key | None = None
    values: Sequence[float] = ()


class Sizer:
    def __init__(
        self,
        use_hints: bool = True,
        learn: bool = True,
        routes: Sequence[str] = (),
        sources: Sequence[Source] = (),
    ) -> None:
        self.sources = sources
        self._use_hints = use_hints
        self._learn = learn
        self.route_of = Routes(routes).fold
        # Apart, so that a flood of one-off paths cannot push out what has been learned.
        self.learned: OrderedDict[Key, Model] = OrderedDict()
        self._new: OrderedDict[Key, Model] = OrderedDict()

    def read(self, features: Features) -> Reading:
        hint = features.hint if self._use_hints else None
        if not self._learn:
            return Reading(UNKNOWN if hint is None else Estimate(hint))
        stated = (hint, *features.values)
        present = tuple([value is not None for value in stated])
        values = [value for value in stated if value is not None]
        key = self.route_of(features.method, features.path), present
        model = self.learned.get(key)
        if model is None and hint is not None:
            # A hint means much the same on any route, and until we know better, what it says.
            model = self.learned.get((_ANY_ROUTE, present))
            if model is None:
                return Reading(Estimate(hint), key, values)
        return Reading(model.predict(values) if model else UNKNOWN, key, values)

    def learn(self, reading: Reading, size: float) -> None:
        if key := reading.key:
            present = key[1]
            if key not in self.learned and present[0]:
                self._teach((_ANY_ROUTE, present), reading.values, size)
            self._teach(key, reading.values, size)

    def dump(self) -> Iterator[bytes]:
        """Lines of JSON: what the models mean, then each model."""
        yield json.dumps(self._meaning).encode()
        for key, model in list(self.learned.items()):
            yield to_json([*key, model.seen, list(model.samples)])

    def restore(self, dumped: bytes) -> None:
        """What was learned of other features than today's would only mislead, and is dropped."""
        meaning, *models = map(json.loads, dumped.splitlines())
        if meaning == self._meaning and self._learn:
            for route, present, seen, samples in models:
                model = self.learned[route, tuple(present)] = Model()
                model.samples.extend(map(tuple, samples))
                model.seen = seen
                model.fit()

    @property
    def _meaning(self) -> dict[str, object]:
        return {"format": _FORMAT, "features": [str(source) for source in self.sources]}

    def _teach(self, key: Key, values: Sequence[float], size: float) -> None:
        model = self.learned.pop(key, None) or self._new.pop(key, None) or Model()
        model.learn(values, size)
        shelf = self.learned if model.ready else self._new
        shelf[key] = model
        if len(shelf) > MAX_ROUTES:
            shelf.popitem(last=False)
