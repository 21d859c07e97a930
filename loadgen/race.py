"""`nudge-loadgen race`: sends a user's own requests to two addresses in turns, and compares.

It measures at the client, so it sees the extra hop and a change of app server, which
`--mode compare` cannot. Both sides get the same arrivals, so it needs far fewer requests.
"""

import re
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from loadgen.bench.turns import TIMEOUT
from loadgen.request_list import Listed, read_requests
from loadgen.results import lag_warning, summarise
from loadgen.traffic import PlainTarget, Request, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.cli import shell
from nudge_scheduler.cli.reports import say, show_table
from nudge_scheduler.cli.workload_options import Seed, finite
from nudge_scheduler.errors import InputError
from nudge_scheduler.open_files import raise_open_file_limit
from nudge_scheduler.telemetry.effect.ratios import FIGURES, Effect
from nudge_scheduler.telemetry.effect.tally import LEAST_PAIRS, Tally, Times
from nudge_scheduler.telemetry.effect.verdict import OPENINGS, answer_of, figures_in_words
from nudge_scheduler.units import format_duration

_WARM_UP_TURNS = 3  # They are not counted. Caches fill, and a scheduler learns.
_TURN_SECONDS, _TURN_REQUESTS = 10.0, 100  # By default, a turn has at least both.
_HEADER = re.compile(r"([\w-]+):[ \t]*([^\r\n]*)", re.ASCII)

Pair = tuple[list[Request], list[Request]]  # the same requests, as sent to BEFORE and to AFTER


def race(
    before: Annotated[str, typer.Argument(metavar="BEFORE", help="The service's URL today.")],
    after: Annotated[str, typer.Argument(metavar="AFTER", help="Its URL with the scheduler.")],
    requests: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="An access log, of which only the GETs are sent, or lines like `/path` and "
            "`POST /path BODY`. Requests are drawn from it at random.",
        ),
    ],
    rate: Annotated[
        float,
        typer.Option(min=0.01, max=10_000, metavar="N", callback=finite, help="Requests a second."),
    ],
    header: Annotated[
        list[str] | None, typer.Option(metavar="'NAME: VALUE'", help="Sent with every request.")
    ] = None,
    turns: Annotated[
        int, typer.Option(min=LEAST_PAIRS, metavar="N", help="Counted turns for each side.")
    ] = 15,
    seconds: Annotated[
        float | None,
        typer.Option(
            min=0.1,
            max=3600,
            metavar="N",
            callback=finite,
            help=f"A turn's length. Default: {_TURN_SECONDS:.0f}, or {_TURN_REQUESTS} requests.",
        ),
    ] = None,
    seed: Seed = 0,
    as_json: shell.AsJson = False,
) -> None:
    """Send your own requests to two addresses in turns, and say which is faster."""
    listed, headers = read_requests(requests), dict(map(_parse_header, header or ()))
    targets = PlainTarget(before, headers), PlainTarget(after, headers)
    seconds = seconds or max(_TURN_SECONDS, _TURN_REQUESTS / rate)
    total = _WARM_UP_TURNS + turns
    shell.stderr.print(
        f"Drawing from {len(listed):,} requests. "
        f"This takes about {format_duration(2 * total * seconds)}."
    )
    raise_open_file_limit()
    traffic = _turns(listed, rate, seconds, np.random.default_rng(seed))
    pairs = []
    for number, turn in enumerate(islice(traffic, total)):
        pairs.append(pair := _send_to_both(targets, turn, reverse=number % 2 == 1))
        if not number:
            check_same_service(pair, before, after)
        _show_progress(number, turns, pair)
    _report(pairs[_WARM_UP_TURNS:], as_json)


def _parse_header(text: str) -> tuple[str, str]:
    if not (match := _HEADER.fullmatch(text)):
        raise InputError("--header must be like 'Authorization: Bearer TOKEN'")
    return match[1], match[2]


def _turns(
    listed: Sequence[Listed], rate: float, seconds: float, rng: np.random.Generator
) -> Iterator[list[Request]]:
    """Yield each turn's Poisson arrivals."""
    while True:
        dues = np.sort(rng.uniform(0, seconds, max(rng.poisson(rate * seconds), 1)))
        drawn = (listed[n] for n in rng.integers(len(listed), size=len(dues)))
        yield [
            Request(due, 0, None, method=each.method, path=each.target, body=each.body)
            for due, each in zip(dues.tolist(), drawn, strict=True)
        ]


def _send_to_both(targets: Sequence[PlainTarget], turn: list[Request], reverse: bool) -> Pair:
    """The order alternates, because the second side may find the first one's work in a cache."""
    pair = turn, [replace(each) for each in turn]
    for side in (1, 0) if reverse else (0, 1):
        loop.run(send_traffic(targets[side], pair[side], timeout=TIMEOUT))
    return pair


def check_same_service(pair: Pair, before: str, after: str) -> None:
    """Refuse to time two different things. A redirect or a 404 is quicker than the real page."""
    for url, sent in zip((before, after), pair, strict=True):
        if not any(each.ok for each in sent):
            statuses = Counter(each.status or "no answer" for each in sent)
            raise InputError(f"no request to {url} succeeded; it gave {dict(statuses)}")
    for first, second in zip(*pair, strict=True):
        kinds = {_kind(first.status), _kind(second.status)}
        if len(kinds) > 1 and None not in kinds:
            raise InputError(
                f"{first.method} {first.path} got {first.status} from {before}, but "
                f"{second.status} from {after}; both must serve the same thing"
            )


def _kind(status: int | None) -> int | None:
    """Return a status's first digit, or None if load may have caused it."""
    return status // 100 if status and status < 500 and status != 429 else None


def _show_progress(number: int, turns: int, pair: Pair) -> None:
    counted = number + 1 - _WARM_UP_TURNS
    sides = (
        f"{name} {format_duration(summary['mean'])}, {summary['sent'] - summary['ok']} failed"
        for name, summary in zip(("before", "after"), map(summarise, pair), strict=True)
    )
    label = f"turn {counted} of {turns}" if counted > 0 else "warming up"
    shell.stderr.print(f"{label}: {'; '.join(sides)}")


def effect_of(pairs: Sequence[Pair]) -> Effect:
    """Return AFTER's times as ratios to BEFORE's, by the method of `--mode compare`."""
    tally = Tally()
    for pair in pairs:
        before, after = Times(), Times()
        for times, sent in zip((before, after), pair, strict=True):
            for each in sent:
                times.add(each.latency, each.ok)
        tally.add(after, before, 0, time.time())
    if not (measured := tally.result()):
        raise InputError("no request succeeded after the warm-up")
    # A race is read once, at its end, so it needs no margin for repeated reading.
    return Effect(**{name: getattr(measured, name) for name in Effect.model_fields})


def _report(pairs: Sequence[Pair], as_json: bool) -> None:
    effect = effect_of(pairs)
    answer = answer_of(effect)
    before, after = (summarise([each for pair in pairs for each in pair[n]]) for n in (0, 1))
    shell.warn(lag_warning(before) or lag_warning(after))
    if as_json:
        shell.print_json(
            {"answer": answer, "before": before, "after": after, "effect": effect.model_dump()}
        )
        return
    rows = [["answered", *(f"{side['ok']:,} of {side['sent']:,}" for side in (before, after)), ""]]
    for name in FIGURES:
        ratio = getattr(effect, name)
        shown = f"{ratio.ratio:.2f} ({ratio.low:.2f} to {ratio.high:.2f})"
        rows.append([name, format_duration(before[name]), format_duration(after[name]), shown])
    show_table(["", "before", "after", "ratio (95% interval)"], rows)
    say(f"Better off? {OPENINGS[answer]} The change makes {figures_in_words(effect)}")
    if before["ok"] != after["ok"]:
        say("The ratios count one side's extra failures as very slow. The times leave them out.")
    if answer == "unknown":
        say(f"With --turns {4 * len(pairs)}, the intervals would be about half as wide.")
