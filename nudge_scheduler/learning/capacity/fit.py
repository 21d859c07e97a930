"""Searches for the model that best explains a machine's samples. Nothing else writes a model."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.likelihood import FIRST_SHARE, MOST_ROUTES, Likelihood
from nudge_scheduler.learning.capacity.model import NO_SLOWDOWN, BackendModel
from nudge_scheduler.policy.machine import NEVER_HELD, Speed

SHARES = 0.0, 0.1, 0.25, 0.45, 0.7, 1.0  # The samples cannot tell closer ones apart.
_BATCHING = 0.2, 0.45

# These are in units of log-likelihood.
BELIEVED = 8.0  # More than one block can give, so that no single incident sets a limit.
_REFUTED = -2.0
_TO_RAISE_A_SHARE, _TO_LOWER_A_SHARE = 0.5, -0.2  # Doubt about a route leaves it unlimited.
# When a dependency slows down, a route that only waits takes longer just as the concurrency rises.
_TO_BEGIN_HOLDING = BELIEVED
_TO_CHANGE = 0.2  # the capacity, which would otherwise wander while the samples say nothing
# Under overload, each halving of the limit earns this. Only a lower concurrency can show
# where the slowing begins, and then the samples undo a halving that went too far.
_FOR_HALVING = 1.0
_FOR_BATCHING = 3.0  # It has one more parameter.


class Fit(NamedTuple):
    """What the samples have shown about a machine."""

    guess: BackendModel = BackendModel(Speed(1.0))  # the best model with a slowdown
    believed: bool = False
    evidence: float = 0.0  # for the guess, against no slowdown
    latest_evidence: float = 0.0  # the part of that from the last two blocks

    @property
    def model(self) -> BackendModel:
        return self.guess if self.believed else NO_SLOWDOWN


def improve(
    fit: Fit, likelihood: Likelihood, peer: BackendModel = NO_SLOWDOWN, overloaded: bool = False
) -> Generator[None, None, Fit]:
    """Take one round of the search for the best model. This yields often, so a server can go on.

    A `peer` is the model of a similar machine, which is believed until the samples refute it.
    """
    believed = fit.believed
    if not believed and peer.capacity < math.inf:
        [evidence] = likelihood.evidence([peer]).sum(axis=1)
        fit, believed = (Fit(peer), True) if evidence > _REFUTED / 2 else (fit, False)
    guess = fit.guess._replace(shares=_shares_to_start_from(fit.guess, likelihood.groups))
    if not believed and guess.capacity >= likelihood.peak:  # No sample could bring it back.
        guess = BackendModel(Speed(1.0), shares=dict.fromkeys(guess.shares, FIRST_SHARE))
    rivals = (each for each in _other_capacities(guess) if each.capacity <= likelihood.peak)
    guess = yield from _best_of(likelihood, [guess, *rivals], overloaded)
    for group in () if guess.queues else likelihood.groups:
        now = guess.shares[group[0]]
        others = {route for each in likelihood.groups for route in each}.difference(group)
        # If nothing computed, the model could neither be tested nor be told from no slowdown.
        least = 0 if any(guess.shares[route] >= NEVER_HELD for route in others) else NEVER_HELD
        shares = [share for share in SHARES if share >= least]
        tried = [guess._replace(shares={**guess.shares, **dict.fromkeys(group, u)}) for u in shares]
        to_lower = _FOR_HALVING if overloaded else _TO_LOWER_A_SHARE * believed
        to_raise = _TO_BEGIN_HOLDING if now < NEVER_HELD and believed else _TO_RAISE_A_SHARE
        margins = [to_raise if u > now else to_lower * (u < now) for u in shares]
        guess = tried[int((likelihood.evidence(tried, guess).sum(axis=1) - margins).argmax())]
        yield
    [blocks] = likelihood.evidence([guess])
    evidence = float(blocks.sum())
    believed = evidence > (_REFUTED if believed else BELIEVED)
    return Fit(guess, believed, evidence, float(blocks[:2].sum()))


def _shares_to_start_from(model: BackendModel, groups: list[list[str]]) -> Mapping[str, float]:
    shares = dict(list(model.shares.items())[-8 * MOST_ROUTES :])  # Rare routes are remembered.
    for group in groups:
        share = shares.get(group[0], FIRST_SHARE)
        for route in group:
            shares.pop(route, None)
            shares[route] = share
    return shares


def _best_of(
    likelihood: Likelihood, models: Sequence[BackendModel], overloaded: bool
) -> Generator[None, None, BackendModel]:
    scores = yield from _scores(likelihood, models, overloaded)
    batches = np.array([bool(model.speed.batching) for model in models])
    if batches[scores.argmax()] and not batches.all():
        # A fixed network delay also looks like batching, so test again with that taken out.
        undelayed = yield from _scores(
            Likelihood(likelihood.window.without_delay()), models, overloaded
        )
        if undelayed[batches].max() + _FOR_BATCHING < undelayed.max():
            scores[batches] = -math.inf
    return models[int(scores.argmax())]


def _scores(
    likelihood: Likelihood, models: Sequence[BackendModel], overloaded: bool
) -> Generator[None, None, Floats]:
    """Return each model's evidence against the first, less what it must earn to replace that."""
    scores: list[float] = []
    for first in range(0, len(models), 8):
        some = models[first : first + 8]
        scores += likelihood.evidence(some, models[0]).sum(axis=1).tolist()
        yield
    for n, model in enumerate(models):
        at_once = model.capacity / (model.shares[likelihood.groups[0][0]] or 1)
        scores[n] -= _TO_CHANGE * (n > 0) + _FOR_HALVING * overloaded * math.log2(at_once)
        scores[n] -= _FOR_BATCHING * bool(model.speed.batching)
    return np.array(scores)


def _other_capacities(model: BackendModel) -> Iterator[BackendModel]:
    """Yield guesses near and far. Cores and shares trade off, so some move both together."""
    capacity, shares = model.capacity, model.shares
    raised, lowered = (
        {
            route: SHARES[min(max(SHARES.index(u) + step, 0), len(SHARES) - 1)] if u else u
            for route, u in shares.items()
        }
        for step in (1, -1)
    )
    whole = dict.fromkeys(shares, 1.0)
    for factor, with_shares in (
        *((factor, shares) for factor in (0.25, 0.5, 0.75, 0.9, 1.0, 1.12, 1.4, 2.0, 4.0)),
        *((factor, raised) for factor in (1.0, 1.4, 2.0)),
        *((factor, lowered) for factor in (0.5, 0.7, 0.85)),
        (1.0, whole),
    ):
        yield BackendModel(Speed(max(capacity * factor, 1.0)), shares=with_shares)
    for batching in _BATCHING:
        for cores in {1.0, capacity}:
            yield BackendModel(Speed(cores, batching), shares=whole)
    nearest = round(capacity)
    for workers in {max(nearest - 1, 1), nearest, nearest + 1, round(capacity * 1.5), 2 * nearest}:
        yield BackendModel(workers=workers, shares=whole)
