"""Falls back to safer settings when response times are worse than a shadow's."""

from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.recent import KEPT, RecentPairs
from nudge_scheduler.learning.target import MEAN, P50, P90, P99, Target

_CHECK_EVERY = 250  # requests
_TOLERANCE = 0.05
_GAINS = 1.0, 0.4, 0.0  # at each step back
_PROBATION = 5000  # requests before a step forward again; it doubles with each regression
_DIRECT_PROBATION = 1000  # the same, before limits return


class RegressionGuard:
    """Compares recent response times with the shadow's, and scales the policy's reach by `gain`."""

    def __init__(self, recent: RecentPairs) -> None:
        self.steps_back = 0
        self.regressions = 0
        self.message = ""  # why it has stepped back, while it has
        self._recent = recent
        # These two are values of `recent.count`. Requests before `_since` are not judged.
        self._checked_at = self._since = recent.count

    @property
    def gain(self) -> float:
        return _GAINS[self.steps_back]

    def check(self, policy: str, watched: tuple[Target, ...]) -> bool:
        """Step back or forward if enough is new and it calls for that. Return True after a step."""
        recent = self._recent
        self._since = max(self._since, recent.excused_until)
        if recent.count - self._checked_at < _CHECK_EVERY:
            return False
        self._checked_at = recent.count
        if (count := min(recent.count - self._since, KEPT)) < _CHECK_EVERY:
            return False
        pair = PairedTimes.of(*recent.latest(count))
        if policy != "nudge" and (target := pair.regression(watched, _TOLERANCE)):
            self.steps_back = min(self.steps_back + 1, len(_GAINS) - 1)
            self.regressions += 1
            # The backlog that did the harm is still there, and must not count a second time.
            self._since = recent.count + count
            self.message = (
                f"Fell back {'toward' if self.gain else 'to'} Nudge: under {policy}, {target} was "
                f"{pair.ratio(target):.2f} times the shadow's (FCFS) over {count:,} requests."
            )
        elif self.steps_back and recent.count - self._since > _PROBATION * 2**self.regressions:
            self.steps_back -= 1
            self._since = recent.count
            message = self.message.replace("back to ", "back toward ")
            self.message = message if self.steps_back else ""
        else:
            return False
        return True


class DirectGuard:
    """Lifts the learned limits for a while if response times are worse than with no proxy."""

    def __init__(self, recent: RecentPairs) -> None:
        self.message = ""  # why the limits are lifted, while they are
        self._recent = recent
        self._regressions = 0
        self._checked_at = self._since = recent.count

    def check(self, limited: bool) -> bool:
        """Lift or restore the limits if enough is new and calls for it. Return True if it did."""
        recent = self._recent
        if self.message:
            if recent.count < self._since:
                return False
            self.message = ""
            return True
        self._since = max(self._since, recent.excused_until if limited else recent.count)
        count = min(recent.count - self._since, KEPT)
        if min(count, recent.count - self._checked_at) < _CHECK_EVERY:
            return False
        self._checked_at, pair = recent.count, PairedTimes.of(*recent.latest(count))
        if target := pair.regression((MEAN, P50, P90, P99), 2 * _TOLERANCE):
            self._since = recent.count + _DIRECT_PROBATION * 2 ** min(self._regressions, 6)
            self._regressions += 1
            self.message = (
                f"The limits are lifted for now: over {count:,} requests, {target} was "
                f"{pair.ratio(target):.2f} times the estimate for no proxy."
            )
        return bool(target)
