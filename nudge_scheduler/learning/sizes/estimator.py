"""Estimates a request's size from the measured times of those like it."""

import heapq
import json
import math
import statistics
import zlib
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nudge_scheduler.learning.sizes.extraction import FeatureMap, in_path
from nudge_scheduler.learning.sizes.features import Features, Source
from nudge_scheduler.learning.sizes.model import Model
from nudge_scheduler.learning.sizes.routes import Routes
from nudge_scheduler.learning.sizes.screening import BODY, HINT
from nudge_scheduler.policy.classes import UNKNOWN, Estimate, OrderingKeys

MAX_ROUTES = 500
_ANY_ROUTE = "any other route"
_FORMAT = 2
_A_FEW = 3
_WELL_KNOWN, _REST = 10_000, 0.001  # samples, and seconds from one to the next
_FAR_LARGER = 8  # than the usual request, so that a few samples settle the matter

# A route, and which of the hint and the features are present: an absent `max_tokens` is no zero.
Key = tuple[str, tuple[bool, ...]]


class Prediction(NamedTuple):
    """A request's estimate, with what is needed to learn from it afterwards."""

    estimate: Estimate
    key: Key | None = None
    feature_map: FeatureMap = {}  # noqa: RUF012 - never written to
    inputs: Sequence[float] = ()  # all that the estimate depends on
    predicted: float = math.nan  # by its own route's formula, before the pace
    route: str = ""  # the route, or group of rare routes, whose clients share a learned deadline

    def ordering_keys(self) -> OrderingKeys:
        """Shared by requests that are the same, and by those that the formula cannot tell apart.

        Only numbers are hashed, so that every replica gets the same result.
        """
        if not self.key:
            return ()
        route, feature_map = zlib.crc32(ascii(self.key).encode()), self.feature_map
        same = hash((route, *feature_map.values()))
        believed = feature_map.get(HINT) == self.estimate.size
        return (same,) if believed else (same, hash((*self.inputs, route)))


class SizeEstimator:
    def __init__(
        self,
        use_hints: bool = True,
        learn: bool = True,
        routes: Sequence[str] = (),
        sources: Sequence[Source] = (),
    ) -> None:
        self.sources = sources
        self.learns = learn
        self.uses_hints = use_hints
        # A trace may bring more columns than there are sources.
        self._names = [HINT, BODY, *map(str, sources), *(f"feature {n}" for n in range(1, 33))]
        self._routes = Routes(routes)
        self.route_of = self._routes.fold
        # Apart, so that a flood of one-off paths cannot push out what has been learned.
        self.learned: OrderedDict[Key, Model] = OrderedDict()
        self._new: OrderedDict[Key, Model] = OrderedDict()
        self._usual = 0.0  # a running mean of all sizes
        self.count = 0

    def read(self, features: Features) -> Prediction:
        method, path, hint, values, found = features
        if not self.uses_hints:
            hint = None
        route = self.route_of(method, path)
        group = self._routes.group(route)
        if not self.learns:
            return Prediction(UNKNOWN if hint is None else Estimate(hint), route=group)
        present, feature_map = self._stated(hint, values)
        key = route, present
        if "{" in route:
            feature_map |= in_path(path, route)
        feature_map |= found
        own = self.learned.get(key)
        model = own or self.learned.get(_stand_in(key))
        if not own and hint is None and (guess := self._early_guess(key)):
            return Prediction(guess, key, feature_map, route=group)
        if not (model and model.formula):
            return Prediction(
                UNKNOWN if hint is None else Estimate(hint), key, feature_map, route=group
            )
        (size, spread), inputs = model.formula.predict(feature_map)
        estimate = Estimate(size * model.pace, spread)
        return Prediction(estimate, key, feature_map, inputs, size if own else math.nan, group)

    def learn(self, prediction: Prediction, size: float, now: float | None = None) -> None:
        """Given the time, it only samples a route that is well known and very busy."""
        if key := prediction.key:
            if now is not None and (known := self.learned.get(key)) and known.seen >= _WELL_KNOWN:
                if now < known.rests_until:
                    return
                known.rests_until = now + _REST
            self.count += 1
            self._usual += (size - self._usual) / min(self.count, 1000)
            hinted, new = key[1][0], key not in self.learned
            model = self._teach(key, prediction.feature_map, size, prediction.predicted)
            if new and (hinted or model.seen <= _A_FEW) and _stand_in(key) != key:
                self._teach(_stand_in(key), prediction.feature_map, size, math.nan)

    def busiest(self, count: int) -> list[tuple[Key, Model]]:
        return heapq.nlargest(count, self.learned.items(), lambda item: item[1].seen)

    def selected(self, prediction: Prediction) -> FeatureMap:
        """Those of a request's clues that have been found to predict."""
        model = self.learned.get(prediction.key) if prediction.key else None
        names = model.formula.shape.names() if model and model.formula else ()
        return {
            name: prediction.feature_map[name] for name in names if name in prediction.feature_map
        }

    def dump(self) -> Iterator[bytes]:
        """Lines of JSON: what the models mean, then each model."""
        yield json.dumps({"format": _FORMAT, "features": self._features}).encode()
        for key, model in list(self.learned.items()):
            yield json.dumps([*key, model.dump()]).encode()

    def restore(self, dumped: bytes) -> None:
        """What was learned of other features than today's would only mislead, and is dropped."""
        meaning, *models = map(json.loads, dumped.splitlines())
        if meaning["features"] == self._features and meaning["format"] <= _FORMAT and self.learns:
            for route, present, *rest in models:
                if meaning["format"] == 1:
                    model = self._from_samples(present, *rest)
                else:
                    model = Model.restore(*rest)
                self.learned[route, tuple(present)] = model

    @property
    def _features(self) -> list[str]:
        return [str(source) for source in self.sources]

    def _stated(
        self, hint: float | None, values: Sequence[float | None]
    ) -> tuple[tuple[bool, ...], FeatureMap]:
        if hint is None and len(values) == 1 and values[0] is not None:  # as for nearly all
            return (False, True), {BODY: values[0]}
        named = zip(self._names, stated := (hint, *values), strict=False)
        present = tuple([value is not None for value in stated])
        return present, {name: value for name, value in named if value is not None}

    def _from_samples(self, present: list[bool], seen: int, samples: list[list[float]]) -> Model:
        names = [name for name, given in zip(self._names, present, strict=False) if given]
        model = Model()
        for size, *values in samples:
            model.learn(dict(zip(names, values, strict=True)), size)
        model.seen = seen
        model.fit()
        return model

    def _early_guess(self, key: Key) -> Estimate | None:
        """A rare, slow route would take hours to be learned in the usual way."""
        if (model := self._new.get(key)) and model.seen >= 2:
            sizes = model.sizes()
            mean = statistics.fmean(sizes)
            if min(mean, 2 * statistics.median(sizes)) > _FAR_LARGER * self._usual:
                return Estimate(mean, 1.0)
        return None

    def _teach(self, key: Key, feature_map: FeatureMap, size: float, predicted: float) -> Model:
        model = self.learned.pop(key, None) or self._new.pop(key, None) or Model()
        model.learn(feature_map, size, predicted)
        shelf = self.learned if model.formula else self._new
        shelf[key] = model
        if len(shelf) > MAX_ROUTES:
            shelf.popitem(last=False)
        return model


def _stand_in(key: Key) -> Key:
    """What speaks for a route until it is learned.

    A hint means much the same on any route. And paths such as /thumb/cat.jpg, which differ only at
    the end and seldom come twice, are learned together.
    """
    route, present = key
    if present[0]:
        return _ANY_ROUTE, present
    return (route.rpartition("/")[0] + "/*", present) if route.count("/") > 1 else key
