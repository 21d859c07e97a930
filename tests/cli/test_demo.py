import contextlib
import re
import socket

import httpx
import numpy as np
import pytest

from nudge_scheduler.children import NUDGE
from nudge_scheduler.cli.demo_report import show_comparison
from tests.support.programs import nudge, refusal


@pytest.mark.slow
def test_the_demo_copes_with_taken_ports_and_cleans_up(children):
    with contextlib.ExitStack() as taken:
        for port in (8080, 8081):
            with contextlib.suppress(OSError):  # Another program may already hold it.
                taken.enter_context(socket.create_server(("127.0.0.1", port)))
        demo = children(*NUDGE, "demo", "--seconds=2", "--keep")
        demo.expect("Still running")
    assert "too few requests to tell a gain from chance" in demo.output
    assert re.search(r"no proxy\s+--slots auto.*answered\s+160\s+160", demo.output, re.DOTALL)
    url = re.search(r"curl .* '(http://\S+)'", demo.output)[1]
    assert ":8080/" not in url
    assert httpx.get(url, trust_env=False, timeout=60).json() == {"worked": 0.005}
    demo.process.terminate()
    assert demo.process.wait(30) == 0
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)


TIMES = np.random.default_rng(0).exponential(0.05, 3000)
EARLY = np.arange(3000) < 200


@pytest.mark.parametrize(
    ("ours", "words"),
    [
        (TIMES / 2, "On average, requests took 50% less time."),
        (TIMES * 1.3, "The slowest requests took 30% more time."),
        (TIMES * 0.99, "Typical requests took about the same time."),
        (np.where(EARLY, TIMES * 5, TIMES), "more time, but that could be chance."),
        (np.where(EARLY, np.inf, TIMES / 2), "do not show which side is better."),
    ],
)
def test_the_demo_claims_only_what_the_times_show(capsys, ours, words):
    show_comparison(TIMES, ours)
    assert words in capsys.readouterr().out


@pytest.mark.slow
def test_an_endless_demo_is_rejected():
    assert "must be a finite number" in refusal(nudge("demo", "--seconds=inf"))
