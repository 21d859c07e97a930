"""The result of `nudge-loadgen race`: its ratios, overall and for each route, and its verdict."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from loadgen.results import lag_warning, summarise
from loadgen.traffic import Request
from nudge_scheduler.cli import shell
from nudge_scheduler.cli.reports import say, show_table
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.sizes.routes import Routes, parent_route
from nudge_scheduler.telemetry.effect.ratios import FIGURES, Effect, Measured, Ratio
from nudge_scheduler.telemetry.effect.tally import Tally, Times
from nudge_scheduler.telemetry.effect.verdict import OPENINGS, answer_of, figures_in_words
from nudge_scheduler.units import format_duration

_MOST_ROUTES, _LEAST_FOR_A_ROUTE, _LEAST_FOR_P99 = 12, 30, 100

Pair = tuple[list[Request], list[Request]]  # the same requests, as sent to BEFORE and to AFTER


class RaceResult(NamedTuple):
    """Each side's summary, and AFTER's times as ratios to BEFORE's."""

    before: dict[str, Any]
    after: dict[str, Any]
    effect: Effect | None  # None if no request succeeded, or too few turns had one

    @classmethod
    def of(cls, pairs: Sequence[Pair]) -> "RaceResult":
        before, after = (summarise([each for pair in pairs for each in pair[n]]) for n in (0, 1))
        return cls(before, after, effect_of(pairs))

    @property
    def is_clearly_slower(self) -> bool:
        """The interval is widened, since among many routes one may look slower by chance."""
        return bool(self.effect and self.effect.mean.finding(Measured.margin) == "longer")

    def document(self) -> dict[str, Any]:
        return self._asdict() | {"effect": self.effect and self.effect.model_dump()}


def effect_of(pairs: Sequence[Pair]) -> Effect | None:
    """Compare the sides by the method of `--mode compare`."""
    tally = Tally()
    for pair in (each for each in pairs if each[0]):  # A rare route is not in every turn.
        before, after = Times(), Times()
        for times, sent in zip((before, after), pair, strict=True):
            for each in sent:
                times.add(each.latency, each.ok)
        tally.add(after, before, seconds=0, unix_time=0)
    if not (measured := tally.result()):
        return None
    # `Measured` widens its intervals for people who check early and often. A race has one result.
    return Effect(**{name: getattr(measured, name) for name in Effect.model_fields})


def by_route(pairs: Sequence[Pair]) -> dict[str, RaceResult]:
    """Return the routes that take the most time in all, so that a rare, slow one is among them."""
    routes = Routes()

    def route_of(request: Request) -> str:
        return routes.fold(request.method, request.path.partition("?")[0])

    counts = Counter(route_of(each) for before, _ in pairs for each in before)
    parts = defaultdict[str, list[Pair]](lambda: [([], []) for _ in pairs])
    seconds = defaultdict[str, float](float)
    for turn, pair in enumerate(pairs):
        for side, sent in enumerate(pair):
            for each in sent:
                if counts[route := route_of(each)] < _LEAST_FOR_A_ROUTE:
                    route = parent_route(route)
                parts[route][turn][side].append(each)
                seconds[route] += each.latency
    longest = sorted(seconds, key=seconds.__getitem__, reverse=True)[:_MOST_ROUTES]
    return {route: RaceResult.of(parts[route]) for route in longest}


def report(pairs: Sequence[Pair], as_json: bool) -> None:
    before, after, effect = whole = RaceResult.of(pairs)
    if not effect:
        raise InputError("no request succeeded after the warm-up")
    answer, routes = answer_of(effect), by_route(pairs)
    slower = [route for route, result in routes.items() if result.is_clearly_slower]
    shell.warn(lag_warning(before) or lag_warning(after))
    if as_json:
        documents = {route: result.document() for route, result in routes.items()}
        found = {"answer": answer, "slower_routes": slower, "routes": documents}
        shell.print_json(whole.document() | found)
        return
    if len(routes) > 1:
        headings = "route", "mean, before", "after", "ratio (95% interval)", "p99 ratio"
        show_table(headings, [[route, *_cells(result)] for route, result in routes.items()])
    rows = [["answered", *(f"{side['ok']:,} of {side['sent']:,}" for side in (before, after)), ""]]
    for name in FIGURES:
        times = (format_duration(side[name]) for side in (before, after))
        rows.append([name, *times, _shown(getattr(effect, name))])
    show_table(["all routes", "before", "after", "ratio (95% interval)"], rows)
    say(f"Better off? {OPENINGS[answer]} The change makes {figures_in_words(effect)}")
    if slower and len(routes) > 1:
        say(f"These routes are clearly slower on average: {', '.join(slower)}.")
    if before["ok"] != after["ok"]:
        say("The ratios count one side's extra failures as very slow. The times leave them out.")
    if answer == "unknown":
        say(f"With --turns {4 * len(pairs)}, the intervals would be about half as wide.")
    say("That was a steady rate. If your traffic has bursts, race at their rate too.")


def _cells(result: RaceResult) -> list[str]:
    before, after, effect = result
    means = [format_duration(side["mean"]) for side in (before, after)]
    if not effect:
        return [*means, "-", "-"]
    p99 = f"{effect.p99.ratio:.2f}" if before["sent"] >= _LEAST_FOR_P99 else "-"
    return [*means, _shown(effect.mean), p99]


def _shown(ratio: Ratio) -> str:
    return f"{ratio.ratio:.2f} ({ratio.low:.2f} to {ratio.high:.2f})"
