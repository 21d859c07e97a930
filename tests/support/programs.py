"""Real programs and files that tests depend on."""

import asyncio
import json
import os
import socket
import subprocess
import time
from pathlib import Path

import pytest

from nudge_scheduler.children import LOADGEN, NUDGE, find_program

ROOT = Path(__file__).parents[2]
AZURE_SIZE = ["--size-column", "ContextTokens:0.0002", "--size-column", "GeneratedTokens:0.02"]


def program(name):
    path = find_program(name)
    if not path:
        missing(name)
    return path


def missing(name):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")


def azure_trace(kind):
    """From the Azure Public Dataset (CC BY 4.0; Patel et al., "Splitwise", ISCA 2024)."""
    path = Path(os.environ.get("AZURE_TRACES", "."), f"AzureLLMInferenceTrace_{kind}.csv")
    if not path.exists():
        pytest.skip(f"set AZURE_TRACES to a folder that holds {path.name}")
    return path


def wait_for_port(port):
    deadline = time.monotonic() + 30
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        assert time.monotonic() < deadline, f"nothing listens on {port}"
        time.sleep(0.02)


def run(*command, **options):
    return subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, **options
    )


def nudge(*arguments, **options):
    return run(*NUDGE, *arguments, **options)


def refusal(result):
    """Check that a command rejected its input cleanly, and return its message."""
    assert result.returncode == 2, result.stderr
    assert "Traceback" not in result.stderr
    assert result.stdout == ""
    return result.stderr


def json_of(result):
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


async def loadgen(url, *arguments):
    return json_of(await asyncio.to_thread(run, *LOADGEN, "run", url, "--json", *arguments))
