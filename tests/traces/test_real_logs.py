"""Logs that a real nginx and a real HAProxy write, read back."""

import asyncio
import re
import time

import httpx
import pytest

from nudge_scheduler.analytic import read_trace
from nudge_scheduler.children import free_port
from tests.support.client import Client, eventually
from tests.support.programs import program, wait_for_port

pytestmark = pytest.mark.slow


def ask(port, work):
    response = httpx.get(f"http://127.0.0.1:{port}/r?work={work}", trust_env=False, timeout=30)
    assert response.status_code == 200
    return response.elapsed.total_seconds()


async def test_nginx(children, timed_backend, tmp_path):
    port, backend = free_port(), timed_backend().removeprefix("http://")
    temporary = "".join(
        f"{kind}_temp_path {tmp_path};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {tmp_path}/pid; events {{}}
        http {{
            {temporary}
            log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status '
                '$body_bytes_sent "$http_referer" "$http_user_agent" '
                '$request_time $upstream_response_time $msec';
            access_log {tmp_path}/log timed;
            upstream pool {{ server 127.0.0.1:{free_port()} max_fails=0; server {backend} backup; }}
            server {{
                listen 127.0.0.1:{port};
                location /r {{ proxy_pass http://pool; }}
                location /local {{ return 200; }}
            }}
        }}""")
    children(program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf")
    wait_for_port(port)
    asked = [0.3, 0.05, 0.1]
    waited = [ask(port, work) for work in asked]
    httpx.get(f"http://127.0.0.1:{port}/local", trust_env=False, timeout=30)
    await eventually(lambda: (tmp_path / "log").read_text().count("\n") == 4)

    assert re.search(r"\d, \d+\.\d{3} ", (tmp_path / "log").read_text())  # a retry list
    trace = read_trace(tmp_path / "log")
    for size, least, most in zip(trace.sizes, asked, waited, strict=True):
        assert least - 0.011 <= size <= most + 0.011  # nginx's clock is coarse
    assert trace.arrivals[1] >= 0.29
    assert trace.routes[0] == "GET /r?work=0.3"
    assert "Skipped 1 row; the first is line 4" in trace.notes[1]


async def test_haproxy(children, backend, cleanup, tmp_path):
    port, stats_port = free_port(), free_port()
    (tmp_path / "haproxy.cfg").write_text(f"""
        global
            maxconn 100
            nbthread 1
        defaults
            mode http
            timeout connect 30s
            timeout client 30s
            timeout server 30s
        listen stats
            bind 127.0.0.1:{stats_port}
            stats uri /stats
        listen web
            option httplog
            log stdout local0
            bind 127.0.0.1:{port}
            server one 127.0.0.1:{backend.port} maxconn 1
    \n""")
    haproxy = children(program("haproxy"), "-db", "-f", tmp_path / "haproxy.cfg")
    wait_for_port(port)
    wait_for_port(stats_port)
    client = Client(f"http://127.0.0.1:{port}", f"http://127.0.0.1:{stats_port}")
    cleanup.push_async_callback(client.close)

    async def queued():
        rows = (await client.api.get("/stats;csv")).text
        return int(re.search(r"^web,BACKEND,(\d+),", rows, re.MULTILINE)[1])

    async def respond_after(call, seconds):
        """Respond to a call, and return a time at which HAProxy had not yet seen the response."""
        await asyncio.sleep(seconds)
        before = time.monotonic()
        await queued()  # HAProxy caches its clock, and a request makes it read the clock again.
        call.respond()
        return before

    began = time.monotonic()
    await client.get("/hold-long")
    first = await backend.held()
    await client.get("/hold-short")
    await eventually(queued)
    freed = await respond_after(first, 1)
    await respond_after(await backend.held(), 0.05)
    await eventually(lambda: haproxy.output.count("GET /hold") == 2)
    ended = time.monotonic()  # HAProxy stops its clock after a client has the response.
    (tmp_path / "log").write_text(haproxy.output)
    trace = read_trace(tmp_path / "log")
    assert trace.routes == ["GET /hold-long", "GET /hold-short"]
    assert 0.998 <= trace.sizes[0] <= ended - began - trace.sizes[1] + 0.002  # They had one slot.
    assert 0.048 <= trace.sizes[1] <= ended - freed + 0.002  # Its wait in the queue is left out.
