"""Falls back toward plain Nudge when the FCFS shadow shows that a stronger policy does harm."""

from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.recent import KEPT, RecentPairs
from nudge_scheduler.learning.target import Target

_CHECK_EVERY = 250  # requests
_TOLERANCE = 0.05
_GAINS = 1.0, 0.4, 0.0  # at each step back
_PROBATION = 5000  # requests before a step forward again; it doubles with each regression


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
        self._since = max(self._since, recent.excused)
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
                f"{pair.ratio(target):.2f} times the shadow's over {count:,} requests."
            )
        elif self.steps_back and recent.count - self._since > _PROBATION * 2**self.regressions:
            self.steps_back -= 1
            self._since = recent.count
            message = self.message.replace("back to ", "back toward ")
            self.message = message if self.steps_back else ""
        else:
            return False
        return True
