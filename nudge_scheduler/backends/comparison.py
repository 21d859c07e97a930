"""A status code is evidence against a backend only if its peers answer the same requests better.

Each failure is weighed by how often the peers fail the most similar requests that they have had.
A backend is at fault once its run of failures would be too unlikely at a peer.
"""

from collections import OrderedDict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from nudge_scheduler.dispatch.ticket import Ticket, Traits

ENOUGH_FAILURES = 5
# No failure is taken to be less likely than this, so ENOUGH_FAILURES are needed at the least.
_LEAST_CHANCE = 0.1
_TOO_UNLIKELY = 2 * _LEAST_CHANCE**ENOUGH_FAILURES  # The factor keeps rounding from deciding.
_FADING = 0.95  # A failure rate is that of about the last 20 answers.
_MAX_KINDS = 2048
_ANY = "any request"


class Failed(NamedTuple):
    """A request that a backend has failed."""

    traits: Traits
    started: float
    by_status: bool  # A broken connection or a timeout needs no comparison.
    maybe_full: bool  # It was rejected, by a backend whose limit is being learned.


@dataclass(slots=True)
class _Tally:
    """One backend's recent answers to one kind of request."""

    answers: float = 0.0
    failures: float = 0.0
    served: float = float("-inf")  # when the latest success began


class Comparison:
    """How each backend has answered each kind of request. Backends are known by their names."""

    def __init__(self) -> None:
        self._tallies: OrderedDict[Hashable, dict[str, _Tally]] = OrderedDict()

    def add(self, backend: str, ticket: Ticket, failed: bool) -> None:
        traits = ticket.traits
        for kind in (_ANY, traits.route, traits.caller, traits[:2], traits):
            tallies = self._tallies.setdefault(kind, {})
            self._tallies.move_to_end(kind)
            tally = tallies.get(backend) or tallies.setdefault(backend, _Tally())
            tally.answers = tally.answers * _FADING + 1
            tally.failures = tally.failures * _FADING + failed
            if not failed:
                tally.served = max(tally.served, ticket.record.started or 0.0)
        while len(self._tallies) > _MAX_KINDS:
            self._tallies.popitem(last=False)

    def clear(self) -> None:
        self._tallies.clear()

    def peers_do_better(
        self, failures: Collection[Failed], peers: Collection[str], on_probation: bool
    ) -> bool:
        """Return True if a backend's consecutive failures show that it is worse than its peers."""
        # An earlier success says nothing: a view may have broken since, or a quota run out.
        since = min((failure.started for failure in failures), default=0.0)

        def untried(*kinds: Hashable) -> set[Hashable]:
            """Return the kinds that no peer has served since the failures began."""
            return {k for k in kinds if all(each.served < since for each in self._at(peers, k))}

        chance, blamed = 1.0, set[Hashable]()
        for traits, _, by_status, _ in failures:
            rate, like_served = _LEAST_CHANCE, True
            if by_status:
                broad = untried(traits.route, traits.caller) or untried(traits[:2])
                # Failures that one route, one caller or one request could explain count as one.
                causes = broad or untried(traits)
                if causes & blamed or untried(_ANY):
                    continue
                blamed |= causes
                rate, like_served = self._failure_rate(traits, peers), not broad
            chance *= max(rate, _LEAST_CHANCE)
            if chance < _TOO_UNLIKELY or (on_probation and like_served and rate <= _LEAST_CHANCE):
                return True
        return False

    def fail_too(self, traits: Traits, peers: Collection[str]) -> bool:
        """Return True if the peers fail such requests more often than not."""
        return self._failure_rate(traits, peers) >= 0.5

    def _failure_rate(self, traits: Traits, peers: Collection[str]) -> float:
        """Go from broad kinds to narrow ones. The broader rate is worth one answer in the next."""

        def rate(kind: Hashable, broader: float) -> float:
            answers, failures = 1.0, broader
            for tally in self._at(peers, kind):
                answers, failures = answers + tally.answers, failures + tally.failures
            return failures / answers

        overall = rate(_ANY, 0.0)
        either = max(rate(traits.route, overall), rate(traits.caller, overall))
        return rate(traits, rate(traits[:2], either))

    def _at(self, peers: Collection[str], kind: Hashable) -> Iterable[_Tally]:
        return (tally for name, tally in self._tallies.get(kind, {}).items() if name in peers)
