import signal
import socket
import subprocess
import sys

import pytest

from nudge_scheduler.children import family, free_port
from tests.support.programs import run


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def ending(request):
    usual = signal.signal(request.param, signal.SIG_DFL)  # the tests may be run under nohup
    yield request.param
    signal.signal(request.param, usual)


def test_a_child_is_stopped_even_if_a_signal_arrives_as_it_starts(monkeypatch, ending):
    started, start = [], subprocess.Popen

    def start_and_be_told_to_end(*arguments, **options):
        started.append(start(*arguments, **options))
        signal.raise_signal(ending)
        return started[0]

    monkeypatch.setattr(subprocess, "Popen", start_and_be_told_to_end)
    with pytest.raises(KeyboardInterrupt), family() as children:
        children.start("sleep", 20)
    assert started[0].poll() == -signal.SIGTERM


def test_nohup_still_protects_a_long_run():
    script = (
        "import signal; from nudge_scheduler.children import family\n"
        "with family(): signal.raise_signal(signal.SIGHUP); print('went on')"
    )
    assert run("nohup", sys.executable, "-c", script).stdout == "went on\n"


def test_a_free_port_is_kept_for_the_server_that_names_it():
    kept = {free_port() for _ in range(50)}
    for _ in range(5000):  # If the ports were only closed, about forty of these would get one.
        with socket.socket() as other:
            other.bind(("127.0.0.1", 0))
            assert other.getsockname()[1] not in kept
    for port in kept:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))
        socket.create_server(("127.0.0.1", port)).close()
