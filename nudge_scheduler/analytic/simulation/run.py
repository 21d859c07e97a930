"""The fast simulator, for a policy whose parameters and estimates are fixed beforehand."""

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.extras import require
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.policy import ranks


class Run:
    """One policy's simulated queue, which receives `total` requests in chunks."""

    def __init__(self, policy: ranks.Policy, slots: int, total: int) -> None:
        require("numba")
        self.policy = policy
        self._total = total
        self._seen = self._run = 0
        # The waiting requests' numbers, ranks, demotion times, reserve delays, arrivals and sizes.
        self._waiting = [np.empty(0)] * 6
        self._free_at = np.zeros(slots)
        self._large_until = np.zeros(slots)
        self._reserve = slots - ranks.slots_for_large(slots, policy.parameters)
        self._clock = 0.0

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        """Add a chunk of arrivals.

        Return the numbers and response times of the requests that started.
        """
        from nudge_scheduler.analytic.simulation import kernels

        first, rule = self._seen, ranks.RULES[self.policy.name]
        self._seen += len(jobs.sizes)
        numbers = np.arange(first, self._seen, dtype=float)
        if self.policy.name == "fcfs" and not self.policy.parameters.reserve:
            return numbers, kernels.serve_in_order(jobs.arrivals, jobs.sizes, self._free_at)
        positions = jobs.arrivals if rule.by_clock else numbers
        parameters = ranks.Parameters(*map(float, self.policy.parameters))
        ranked, slacks, reserve_delays, self._run = kernels.ranker(rule)(
            positions, jobs.estimates, jobs.spreads, parameters, self._run
        )
        arrived = numbers, ranked, jobs.arrivals + slacks, reserve_delays, jobs.arrivals, jobs.sizes
        columns = [np.concatenate(pair) for pair in zip(self._waiting, arrived, strict=True)]
        numbers = columns[0]
        responses = kernels.serve_by_rank(
            (columns[1], columns[2], columns[3], columns[4], columns[5]),
            (parameters.demote_by, ranks.DEMOTIONS_AT_ONCE),
            self._reserve,
            len(self._waiting[0]),
            self._free_at,
            self._large_until,
            self._clock,
            self._seen == self._total,
        )
        self._clock = float(jobs.arrivals[-1])
        waits = np.isnan(responses)
        self._waiting = [column[waits] for column in columns]
        return numbers[~waits], responses[~waits]
