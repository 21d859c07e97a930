"""The one test of whether response times are worse than a baseline's, and the steps back if so."""

from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.recent import KEPT, RecentPairs
from nudge_scheduler.learning.target import Target

_CHECK_EVERY = 250  # requests
_SETTLES_IN = 1000  # requests
_GAINS = 1.0, 0.4, 0.0  # at each step back
_PROBATION = 5000  # requests before a step forward again; it doubles with each regression


class Guard:
    """Compares recent response times with a shadow's, and steps back if they are clearly worse.

    Against a first-come queue, each step shortens the policy's reach by `gain`. Against no proxy,
    one step lifts the learned limits.
    """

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

    def compare_with(self, recent: RecentPairs) -> None:
        """Change the baseline. A step taken against another says nothing about this one."""
        if recent is not self._recent:
            self._recent, self.steps_back, self.message = recent, 0, ""
            self.start_again()

    def start_again(self) -> None:
        """Judge nothing until a backlog that the shadow could not know of has passed."""
        self._checked_at, self._since = self._recent.count, self._recent.count + _SETTLES_IN

    def check(self, watched: tuple[Target, ...]) -> bool:
        """Step back or forward if enough is new and it calls for that. Return True after a step."""
        recent = self._recent
        if recent.count - self._checked_at < _CHECK_EVERY:
            return False
        self._checked_at = recent.count
        if self.steps_back and recent.count - self._since > _PROBATION * 2**self.regressions:
            self.steps_back, self._since = self.steps_back - 1, recent.count
            message = self.message.replace("back to ", "back toward ")
            self.message = message if self.steps_back else ""
            return True
        count = min(recent.count - max(self._since, recent.excused_until), KEPT)
        if count < _CHECK_EVERY:
            return False
        pair = PairedTimes.of(*recent.latest(count))
        if not (target := pair.regression(watched, recent.tolerance)):
            return False
        self.steps_back = min(self.steps_back + 1, len(_GAINS) - 1)
        self.regressions = min(self.regressions + 1, 6)
        # The backlog that did the harm is still there, and must not count a second time.
        self._since = recent.count + count
        step = f"Fell back {'toward' if self.gain else 'to'} Nudge"
        self.message = (
            f"{'The limits are lifted for now' if recent.is_direct else step}: over {count:,} "
            f"requests, {target} was {pair.ratio(target):.2f} times the shadow's "
            f"({'no proxy' if recent.is_direct else 'FCFS'})."
        )
        return True
