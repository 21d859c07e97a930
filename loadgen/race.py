"""`nudge-loadgen race`: sends a user's own requests to two addresses in turns, and compares.

It measures at the client, so it sees the extra hop and a change of app server, which
`--mode compare` cannot. Both sides get the same arrivals, so it needs far fewer requests.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from loadgen.bench.turns import TIMEOUT, poisson_times
from loadgen.race_report import Pair, report
from loadgen.request_list import RequestTemplate, read_requests
from loadgen.results import summarise
from loadgen.traffic import Request, VerbatimTarget, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.cli import shell
from nudge_scheduler.cli.workload_options import Seed, finite
from nudge_scheduler.errors import InputError
from nudge_scheduler.open_files import raise_open_file_limit
from nudge_scheduler.telemetry.effect.tally import LEAST_PAIRS
from nudge_scheduler.units import format_duration

_WARM_UP_TURNS = 3  # They are not counted. Caches fill, and a scheduler learns.
_TURN_SECONDS, _TURN_REQUESTS = 10.0, 100  # By default, a turn has at least both.
_HEADER = re.compile(r"([\w-]+):[ \t]*([^\r\n]*)", re.ASCII)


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
    templates, headers = read_requests(requests), dict(map(_parse_header, header or ()))
    targets = VerbatimTarget(before, headers), VerbatimTarget(after, headers)
    seconds = seconds or max(_TURN_SECONDS, _TURN_REQUESTS / rate)
    total = _WARM_UP_TURNS + turns
    shell.stderr.print(
        f"Drawing from {len(templates):,} requests. "
        f"This takes about {format_duration(2 * total * seconds)}."
    )
    raise_open_file_limit()
    traffic = _turns(templates, rate, seconds, np.random.default_rng(seed))
    pairs = []
    for number, turn in enumerate(islice(traffic, total)):
        pairs.append(pair := _send_to_both(targets, turn, reverse=number % 2 == 1))
        if not number:
            check_same_service(pair, before, after)
        _show_progress(number, turns, pair)
    report(pairs[_WARM_UP_TURNS:], as_json)


def _parse_header(text: str) -> tuple[str, str]:
    if not (match := _HEADER.fullmatch(text)):
        raise InputError("--header must be like 'Authorization: Bearer TOKEN'")
    return match[1], match[2]


def _turns(
    templates: Sequence[RequestTemplate], rate: float, seconds: float, rng: np.random.Generator
) -> Iterator[list[Request]]:
    """Yield each turn's Poisson arrivals."""
    while True:
        dues = poisson_times(rate, seconds, rng, least=1)
        drawn = (templates[n] for n in rng.integers(len(templates), size=len(dues)))
        yield [
            Request(due, 0, None, method=each.method, path=each.target, body=each.body)
            for due, each in zip(dues.tolist(), drawn, strict=True)
        ]


def _send_to_both(targets: Sequence[VerbatimTarget], turn: list[Request], reverse: bool) -> Pair:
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
        classes = {_status_class(first.status), _status_class(second.status)}
        if len(classes) > 1 and None not in classes:
            raise InputError(
                f"{first.method} {first.path} got {first.status} from {before}, but "
                f"{second.status} from {after}; both must serve the same thing"
            )


def _status_class(status: int | None) -> int | None:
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
