"""Follows docs/trying.md with real nginx, under traffic, from the first reload to backing out."""

import asyncio
import json
import re
import signal
from collections import Counter

import httpx
import pytest

from nudge_scheduler.children import free_port
from tests.support.client import eventually
from tests.support.programs import ROOT, program

pytestmark = pytest.mark.slow


def block(language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / "docs/trying.md").read_text(), re.DOTALL)[
        1
    ]


async def test_the_guide_fails_no_request(
    serve_process, timed_backend, children, tmp_path, cleanup
):
    app, front = timed_backend("--slots=8").removeprefix("http://"), f"127.0.0.1:{free_port()}"
    toml, conf, log = tmp_path / "nudge.toml", tmp_path / "nginx.conf", tmp_path / "requests.jsonl"
    settings = block("toml").replace("127.0.0.1:9000", app).replace("requests.jsonl", str(log))
    toml.write_text(settings)
    nudge = await serve_process("--config", str(toml))
    ours = nudge.proxy_url.removeprefix("http://")
    site = block("nginx").replace("127.0.0.1:9000", app).replace("127.0.0.1:8080", ours)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"

    def configure(site):
        folders = "".join(f"{kind}_temp_path temp;" for kind in kinds)
        site = site.replace("127.0.0.1:8000", front)
        conf.write_text(f"daemon off; pid pid; events {{}} http {{ {folders} {site} }}")

    configure(site)
    nginx = children(program("nginx"), "-p", tmp_path, "-c", conf, "-e", "stderr")
    await eventually((tmp_path / "pid").exists)
    statuses, stop = Counter(), asyncio.Event()

    async def browse(method):
        # A reload closes nginx's idle connections, which is a race for any client that reuses one.
        options = {"trust_env": False, "timeout": 60, "headers": {"Connection": "close"}}
        async with httpx.AsyncClient(**options) as client:
            while not stop.is_set():
                statuses[
                    (await client.request(method, f"http://{front}/?work=10ms")).status_code
                ] += 1

    async def some_traffic():
        before = statuses.total()
        await eventually(lambda: statuses.total() > before + 100)

    clients = asyncio.gather(*map(browse, ("GET", "POST", "GET", "POST")))
    cleanup.callback(clients.cancel)
    for mode in "compare", "enforce", "observe":
        await some_traffic()
        toml.write_text(settings.replace('"observe"', f'"{mode}"'))
        nudge.process.send_signal(signal.SIGHUP)
        await nudge.status_becomes(lambda status, mode=mode: status["mode"] == mode)
    configure(re.sub(f"server {ours}.*", "", site).replace(" backup;", ";"))
    nginx.process.send_signal(signal.SIGHUP)

    async def nothing_arrives():
        before = (await nudge.status())["outcomes"]
        await some_traffic()
        return (await nudge.status())["outcomes"] == before

    await eventually(nothing_arrives)
    nudge.process.terminate()
    assert await asyncio.to_thread(nudge.process.wait, 30) == 0
    await some_traffic()
    stop.set()
    await clients
    assert statuses.keys() == {200}
    ours = [json.loads(line) for line in log.read_text().splitlines()]
    theirs = {line.split()[-1] for line in (tmp_path / "access.log").read_text().splitlines()}
    assert {line["request_id"] for line in ours} < theirs
    assert {line["mode"] for line in ours} == {"enforce", "observe"}
