"""What tuning produces: a trial for each configuration, and the one result that is reported."""

from dataclasses import dataclass, field, replace

from nudge_scheduler.analytic import analysis
from nudge_scheduler.analytic.analysis import Basis, Figures, TailPoint
from nudge_scheduler.analytic.simulation.comparison import Comparison
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import P99, Target


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`: what to run and why, with the figures that it was decided on.

    If `keep` is true, no change is recommended. `settings` then says FCFS if nothing speaks
    against a first-come queue, and is otherwise empty. The figures always describe `tried`.
    """

    basis: Basis
    verdict: str
    settings: dict[str, str | float]  # keyed as in the TOML file
    ratio: float  # the target under `tried`, divided by FCFS's
    fcfs: Figures
    policy: Figures
    curve: list[TailPoint] = field(repr=False)
    notes: list[str]
    misses: dict[str, float] | None = None  # as for a Comparison
    interval: tuple[float, float] | None = None  # of the ratio, at 95%, where it was simulated
    direct: Figures | None = None  # with no proxy, if the backend's cores were given
    keep: bool = False
    reason: str = ""  # why `settings` is recommended, or why no change is
    tried: dict[str, str | float] = field(default_factory=dict)  # `settings`, unless that is empty


@dataclass(frozen=True)
class Trial:
    """One configuration and its figures, before anything has been decided about it."""

    tuning: Tuning
    goal: Target  # If misses are counted, this is the time after which a request is missed.
    run: Comparison | None = None  # None if the figures were computed
    first: int = 0  # the number of the first request that the figures cover

    @classmethod
    def simulated(cls, run: Comparison, choice: Choice, goal: Target, first: int = 0) -> "Trial":
        shown = P99 if run.misses else goal
        tuning = Tuning(
            "simulated",
            analysis.simulated_verdict(run, shown),
            choice.settings(),
            run.ratio(shown).value,
            analysis.simulated_figures(run.fcfs),
            analysis.simulated_figures(run.policy),
            analysis.simulated_curve(run),
            [],
            interval=run.ratio(shown)[1:],
        )
        if misses := run.misses:
            ratio = misses["policy"] / misses["fcfs"] if misses["fcfs"] else 1.0
            tuning = replace(tuning, ratio=ratio, misses=misses, interval=None)
        return cls(tuning, goal, run, first)

    @property
    def adapts(self) -> bool:
        """Whether it follows the traffic: by its limit if it sets one, or else by its policy."""
        settings = self.tuning.settings
        return settings.get("slots", settings["policy"]) == "auto"

    def noting(self, *notes: str) -> "Trial":
        return replace(self, tuning=replace(self.tuning, notes=[*self.tuning.notes, *notes]))

    def as_fcfs(self, verdict: str) -> "Trial":
        """Return the trial of FCFS on the same requests."""
        tuning = self.tuning
        tuning = replace(
            tuning,
            verdict=verdict,
            settings=Choice("fcfs").settings(),
            ratio=1.0,
            interval=None,
            policy=tuning.fcfs,
            curve=[replace(point, nudge=point.fcfs, tir=0.0) for point in tuning.curve],
            misses=tuning.misses and dict.fromkeys(tuning.misses, tuning.misses["fcfs"]),
        )
        return replace(self, tuning=tuning)
