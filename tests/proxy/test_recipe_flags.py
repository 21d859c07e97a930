"""The manual's flags for gunicorn, behind a real nginx, and for the model servers."""

import asyncio
import re
import shlex
import sys

import httpx
import pytest

from nudge_scheduler.children import free_port
from nudge_scheduler.ingress.patterns import Selection
from tests.support.programs import ROOT, program, wait_for_port

SITE = """
from flask import Flask, redirect, request
app = Flask(__name__)
@app.get("/")
def home():
    return "secure" if request.is_secure else redirect(f"https://{request.host}/")
"""


def flags_of(title):
    section = (ROOT / "docs/recipes.md").read_text().partition(f"\n## {title}")[2]
    return shlex.split(re.search(r"^nudge serve (.*)", section.replace("\\\n", ""), re.M)[1])


@pytest.mark.slow
async def test_a_site_behind_nginx_does_not_redirect_in_a_loop(children, serve_process, tmp_path):
    port, front = free_port(), free_port()
    (tmp_path / "app.py").write_text(SITE)
    gunicorn = "-m", "gunicorn", f"--chdir={tmp_path}", f"--bind=127.0.0.1:{port}", "app:app"
    children(sys.executable, *gunicorn)
    await asyncio.to_thread(wait_for_port, port)
    flags = [word.replace("9000", str(port)) for word in flags_of("An existing gunicorn")]
    nudge = await serve_process(*flags)
    stated = {"X-Forwarded-Proto": "https", "X-Forwarded-Ssl": "on", "X-Forwarded-Protocol": "ssl"}
    locations = "".join(
        f"location /{name} {{ proxy_pass {nudge.proxy_url}/; proxy_set_header {name} {value}; }}"
        for name, value in [*stated.items(), ("X-Plain", "yes")]
    )
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    folders = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
        f"http {{ access_log off; {folders} server {{ listen 127.0.0.1:{front}; {locations} }} }}"
    )
    children(program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf")
    await asyncio.to_thread(wait_for_port, front)
    async with httpx.AsyncClient(
        base_url=f"http://127.0.0.1:{front}", trust_env=False, timeout=60
    ) as client:
        for name in stated:
            assert (await client.get(f"/{name}")).text == "secure", name
        assert (await client.get("/X-Plain")).status_code == 302


@pytest.mark.parametrize(
    ("trusted", "header", "warns"),
    [
        ([], "X-Forwarded-Proto", True),
        (["10.0.0.0/8"], "X-Real-IP", True),
        (["127.0.0.1"], "X-Forwarded-Proto", False),
        ([], "X-Other", False),
    ],
)
async def test_the_status_names_the_flag_for_an_ignored_local_proxy(serve, trusted, header, warns):
    nudge = await serve(trusted_proxy=trusted)
    for _ in range(3):
        await nudge.proxy.get("/", headers={header: "https"})
    assert ("--trusted-proxy 127.0.0.1" in str(await nudge.status())) == warns


def test_only_what_runs_a_model_takes_ollamas_slot():
    flags = flags_of("Ollama")
    bypass, queue_only = (
        [flags[n + 1] for n, word in enumerate(flags) if word == flag]
        for flag in ("--bypass", "--queue-only")
    )
    selection = Selection(bypass, queue_only)
    for name in ("pull", "push", "create", "show", "copy", "blobs/sha256:00"):
        assert selection.bypasses("POST", f"/api/{name}".encode(), {})
    assert selection.bypasses("GET", b"/v1/models", {})
    for path in b"/api/generate /api/chat /api/embed /api/embeddings /v1/chat/completions".split():
        assert not selection.bypasses("POST", path, {})


def test_llama_cpp_keeps_the_slot_of_a_request_that_may_still_be_running():
    assert "--close-abandoned" not in flags_of("llama.cpp")
