import contextlib
import re
import socket

import httpx
import pytest

from nudge_scheduler.children import NUDGE
from nudge_scheduler.cli.demo import _final_status
from tests.support.programs import nudge, refusal


@pytest.mark.slow
def test_the_demo_copes_with_taken_ports_and_cleans_up(children):
    with contextlib.ExitStack() as taken:
        for port in (8080, 8081):
            with contextlib.suppress(OSError):  # Another program may already hold it.
                taken.enter_context(socket.create_server(("127.0.0.1", port)))
        demo = children(*NUDGE, "demo", "--seconds=2", "--keep")
        demo.expect("Still running")
    assert re.search(r"160 requests, \d+ swaps", demo.output)
    assert re.search(r"under FCFS \d+ would have", demo.output)
    assert re.search(r"no proxy\s+--slots auto.*answered\s+160\s+160", demo.output, re.DOTALL)
    url = re.search(r"curl .* '(http://\S+)'", demo.output)[1]
    assert ":8080/" not in url
    assert httpx.get(url, trust_env=False, timeout=60).json() == {"worked": 0.005}
    demo.process.terminate()
    assert demo.process.wait(30) == 0
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)


def test_the_report_waits_until_the_shadow_has_counted_every_request(monkeypatch):
    statuses = ({"recent": recent} for recent in (None, {"count": 159}, {"count": 160}))
    monkeypatch.setattr("nudge_scheduler.children.read_json", lambda url: next(statuses))
    assert _final_status("", 160) == {"recent": {"count": 160}}


@pytest.mark.slow
def test_an_endless_demo_is_rejected():
    assert "must be a finite number" in refusal(nudge("demo", "--seconds=inf"))
