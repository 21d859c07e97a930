"""Estimates a request's size from the measured sizes of similar requests."""

import heapq
import json
import math
import statistics
import zlib
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

from msgspec import Struct
from pydantic import Field, TypeAdapter

from nudge_scheduler.learning.sizes.extraction import FeatureMap, in_path
from nudge_scheduler.learning.sizes.features import Features, Source
from nudge_scheduler.learning.sizes.model import Model
from nudge_scheduler.learning.sizes.routes import Routes, cleaned
from nudge_scheduler.learning.sizes.screening import BODY, HINT
from nudge_scheduler.policy.classes import UNKNOWN, Estimate, OrderingKeys

MAX_ROUTES = 500
_ANY_ROUTE = "any other route"
_FORMAT = 2
_FALLBACK_SAMPLES = 3
_WELL_KNOWN, _SAMPLE_INTERVAL = 10_000, 0.001  # samples, and seconds from one to the next
# A route's first samples outweigh the fallback model if they are this many times its typical size.
_FAR_LARGER = 3

# A route, and which of the hint and the features are present: an absent `max_tokens` is no zero.
Key = tuple[str, tuple[bool, ...]]
_KEY = TypeAdapter[Key](tuple[str, Annotated[tuple[bool, ...], Field(min_length=1)]])


class Prediction(Struct, frozen=True):
    """A request's estimate, with what is needed to learn from it afterwards."""

    estimate: Estimate
    key: Key | None = None
    feature_map: FeatureMap = {}
    inputs: Sequence[float] = ()  # all that the estimate depends on
    predicted: float = math.nan  # by its own route's formula, before scaling by the pace
    route: str = ""  # the route, or group of rare routes, whose clients share a learned deadline

    @property
    def steady_size(self) -> float:
        """The estimate without the correction for the backend's recent speed, if there is one."""
        return self.estimate.size if math.isnan(self.predicted) else self.predicted

    def ordering_keys(self) -> OrderingKeys:
        """Return keys that keep identical requests, and those with equal inputs, in arrival order.

        Only numbers are hashed, so that every replica gets the same result.
        """
        if not self.key:
            return ()
        route, feature_map = zlib.crc32(ascii(self.key).encode()), self.feature_map
        same = hash((route, *feature_map.values()))
        uses_hint = feature_map.get(HINT) == self.estimate.size
        return (same,) if uses_hint else (same, hash((*self.inputs, route)))


class SizeEstimator:
    """Keeps a `Model` for each route, predicts sizes with it, and trains it on measured sizes."""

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
        # Models with no formula yet are kept apart, so that one-off paths cannot evict the others.
        self.learned: OrderedDict[Key, Model] = OrderedDict()
        self._new: OrderedDict[Key, Model] = OrderedDict()
        self.count = 0

    def read(self, features: Features) -> Prediction:
        """Predict a request's size.

        The first of these that exists is used: the route's own model; an early guess from its
        first samples, if there is no hint; the fallback model; the client's hint.
        """
        hint = features.hint if self.uses_hints else None
        route = self.route_of(features.method, features.path)
        group = self._routes.group(route)
        if not self.learns:
            return Prediction(_from_hint(hint), route=group)
        present, feature_map = self._stated_features(hint, features.values)
        key = route, present
        if "{" in route:
            feature_map |= in_path(features.path, route)
        if features.feature_map:
            feature_map |= features.feature_map
        own = self.learned.get(key)
        model = own or self.learned.get(_fallback_key(key))
        if not own and hint is None and (guess := self._early_guess(key, model)):
            return Prediction(guess, key, feature_map, route=group)
        if not (model and model.formula):
            return Prediction(_from_hint(hint), key, feature_map, route=group)
        estimate, inputs = model.formula.predict(feature_map)
        size = estimate.size
        if model.pace != 1:
            estimate = Estimate(size * model.pace, estimate.spread)
        return Prediction(estimate, key, feature_map, inputs, size if own else math.nan, group)

    def learn(self, prediction: Prediction, size: float, now: float | None = None) -> None:
        """Train on a measured size. Given `now`, a busy route is only sampled, to save time."""
        if key := prediction.key:
            if now is not None and (known := self.learned.get(key)) and known.seen >= _WELL_KNOWN:
                if now < known.next_sample_at:
                    return
                known.next_sample_at = now + _SAMPLE_INTERVAL
            self.count += 1
            hinted, new = key[1][0], key not in self.learned
            model = self._train(key, prediction.feature_map, size, prediction.predicted)
            if new and (hinted or model.seen <= _FALLBACK_SAMPLES) and _fallback_key(key) != key:
                self._train(_fallback_key(key), prediction.feature_map, size, math.nan)

    def busiest(self, count: int) -> list[tuple[Key, Model]]:
        return heapq.nlargest(count, self.learned.items(), lambda item: item[1].seen)

    def selected(self, prediction: Prediction) -> FeatureMap:
        """Return those of a request's features that its route's formula uses."""
        model = self.learned.get(prediction.key) if prediction.key else None
        names = model.formula.shape.names() if model and model.formula else ()
        feature_map = prediction.feature_map
        return {name: feature_map[name] for name in names if name in feature_map}

    def dump(self) -> Iterator[bytes]:
        """Yield lines of JSON: a header with the format and the features, then each model."""
        yield json.dumps({"format": _FORMAT, "features": self._features}).encode()
        for key, model in list(self.learned.items()):
            yield json.dumps([*key, model.dump()]).encode()

    def restore(self, dumped: bytes) -> None:
        """Load the output of `dump`, unless it was learned with other configured features.

        If it is damaged, the routes that are whole are loaded, and then ValueError is raised.
        """
        first, *lines = dumped.splitlines()
        header, damaged = json.loads(first), 0
        if header["features"] == self._features and header["format"] <= _FORMAT and self.learns:
            for line in lines:
                try:
                    self._restore_route(header["format"], *json.loads(line))
                except (ValueError, LookupError, TypeError, ArithmeticError):
                    damaged += 1
        if damaged:
            raise ValueError(f"{damaged} of its {len(lines)} routes cannot be used")

    def _restore_route(self, version: int, route: str, present: list[bool], *rest: Any) -> None:
        route, flags = _KEY.validate_python((route, present))
        saved = self._from_samples(present, *rest).dump() if version == 1 else rest[0]
        model = Model.restore(saved)
        key = cleaned(route), flags
        self.learned[key] = max(model, self.learned.get(key, model), key=lambda each: each.seen)

    @property
    def _features(self) -> list[str]:
        return [str(source) for source in self.sources]

    def _stated_features(
        self, hint: float | None, values: Sequence[float | None]
    ) -> tuple[tuple[bool, ...], FeatureMap]:
        if hint is None and len(values) == 1 and values[0] is not None:  # the usual case
            return (False, True), {BODY: values[0]}
        named = zip(self._names, stated := (hint, *values), strict=False)
        present = tuple([value is not None for value in stated])
        return present, {name: value for name, value in named if value is not None}

    def _from_samples(self, present: list[bool], seen: int, samples: list[list[float]]) -> Model:
        """Rebuild a model from format 1, which stored samples instead of a formula."""
        names = [name for name, given in zip(self._names, present, strict=False) if given]
        model = Model()
        for size, *values in samples:
            model.learn(dict(zip(names, values, strict=True)), size)
        model.seen = seen
        model.fit()
        return model

    def _early_guess(self, key: Key, fallback: Model | None) -> Estimate | None:
        """Estimate a route from its first samples, since a rare one's model could take hours.

        Otherwise it would be ordered as a typical request, among routes that do have estimates.
        """
        if self.learned and (model := self._new.get(key)) and model.seen >= 2:
            sizes = model.sizes()
            mean = statistics.fmean(sizes)
            usual = fallback.typical * fallback.pace if fallback else 0.0
            if min(mean, 2 * statistics.median(sizes)) > _FAR_LARGER * usual:
                return Estimate(mean, 1.0)
        return None

    def _train(self, key: Key, feature_map: FeatureMap, size: float, predicted: float) -> Model:
        model = self.learned.pop(key, None) or self._new.pop(key, None) or Model()
        model.learn(feature_map, size, predicted)
        models = self.learned if model.formula else self._new
        models[key] = model
        if len(models) > MAX_ROUTES:
            models.popitem(last=False)
        return model


def _from_hint(hint: float | None) -> Estimate:
    return UNKNOWN if hint is None else Estimate(hint)


def _fallback_key(key: Key) -> Key:
    """Return the key of the model that is used until a route has its own.

    A hint means much the same on any route, so hinted requests share one model. Paths such as
    /thumb/cat.jpg, which differ only at the end and seldom come twice, share their parent's.
    """
    route, present = key
    if present[0]:
        return _ANY_ROUTE, present
    return (route.rpartition("/")[0] + "/*", present) if route.count("/") > 1 else key
