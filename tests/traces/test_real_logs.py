"""Logs that a real nginx and a real HAProxy write, read back."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from nudge_scheduler.analytic import read_trace
from nudge_scheduler.children import free_port
from tests.support.programs import program, wait_for_port

pytestmark = pytest.mark.slow


def ask(port, work, delay=0):
    time.sleep(delay)
    response = httpx.get(f"http://127.0.0.1:{port}/r?work={work}", trust_env=False, timeout=30)
    assert response.status_code == 200
    return response.elapsed.total_seconds()


def test_nginx(children, timed_backend, tmp_path):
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
    nginx = children(program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf")
    wait_for_port(port)
    asked = [0.3, 0.05, 0.1]
    waited = [ask(port, work) for work in asked]
    httpx.get(f"http://127.0.0.1:{port}/local", trust_env=False)
    nginx.process.terminate()
    nginx.process.wait()

    assert re.search(r"\d, 0\.\d{3} ", (tmp_path / "log").read_text())  # a retry list
    trace = read_trace(tmp_path / "log")
    for size, least, most in zip(trace.sizes, asked, waited, strict=True):
        assert least - 0.011 <= size <= most + 0.011  # nginx's clock is coarse
    assert trace.arrivals[1] >= 0.29
    assert trace.routes[0] == "GET /r?work=0.3"
    assert "Skipped 1 row; the first is line 4" in trace.notes[1]


def test_haproxy(children, timed_backend, tmp_path):
    port, backend = free_port(), timed_backend().removeprefix("http://")
    (tmp_path / "haproxy.cfg").write_text(f"""
        global
            maxconn 100
        listen web
            mode http
            option httplog
            log stdout local0
            timeout connect 30s
            timeout client 30s
            timeout server 30s
            bind 127.0.0.1:{port}
            server one {backend} maxconn 1
    \n""")
    haproxy = children(program("haproxy"), "-db", "-f", tmp_path / "haproxy.cfg")
    wait_for_port(port)
    began = time.monotonic()
    with ThreadPoolExecutor() as pool:
        _, short = pool.map(ask, [port] * 2, [2, 0.05], [0, 0.7])
    haproxy.expect(r"work=0\.05")
    took = time.monotonic() - began  # HAProxy stops its clock after a client has the response
    (tmp_path / "log").write_text(haproxy.output)

    trace = read_trace(tmp_path / "log")
    assert trace.routes == ["GET /r?work=2", "GET /r?work=0.05"]
    assert 1.998 <= trace.sizes[0] <= took - trace.sizes[1] + 0.002  # they had one slot
    assert 0.048 <= trace.sizes[1] < short / 2  # its wait in HAProxy's queue is left out
