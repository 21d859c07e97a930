import asyncio
import json
import math
import re

import httpx
import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.children import free_port
from nudge_scheduler.dispatch.record import Outcome
from tests.support.client import eventually
from tests.support.dashboard import TARGETS, health_shows, interpolate, queries_of
from tests.support.programs import ROOT, loadgen, program, run, wait_for_port
from tests.telemetry.test_shadow import record


@pytest.fixture
def prometheus(children, cleanup, tmp_path):
    """Starts one on these schedulers. Returns a function that waits for a query to have data."""

    async def start(*schedulers):
        port = free_port()
        targets = [each.api_url.removeprefix("http://") for each in schedulers]
        scrape = {
            "job_name": "nudge",
            "scrape_interval": "500ms",
            "static_configs": [{"targets": targets}],
        }
        (tmp_path / "config").write_text(json.dumps({"scrape_configs": [scrape]}))
        flags = f"--config.file={tmp_path}/config", f"--storage.tsdb.path={tmp_path}/data"
        child = children(program("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}")
        await asyncio.to_thread(wait_for_port, port)
        await asyncio.to_thread(child.expect, "ready to receive")
        client = await cleanup.enter_async_context(httpx.AsyncClient(trust_env=False))

        async def query(expression, wait=True):
            expression = interpolate(expression)

            async def values():
                url = f"http://127.0.0.1:{port}/api/v1/query"
                answer = await client.get(url, params={"query": expression})
                return [float(series["value"][1]) for series in answer.json()["data"]["result"]]

            # A scrape that outlasts its interval fails, and hides every series until the next.
            return await (eventually(values) if wait else values())

        await query(f"sum(up) == {len(targets)}")
        return query

    return start


@pytest.mark.slow
async def test_every_dashboard_query_has_data_and_p99_is_the_clients(
    serve_process, timed_backend, prometheus
):
    backend = f"dns+{timed_backend()}"
    nudge = await serve_process("--backend", backend, "--slo=100ms", "--deadline=300ms")
    query = await prometheus(nudge)
    # Of 401, both sides take the 397th. Of 400, rounding in rate() picks the 396th or the 397th,
    # and the late are far apart.
    result = await loadgen(nudge.proxy_url, "--dist=hyperexp:mean=20ms", "--load=1.3", "--jobs=401")
    await query("nudge_fcfs_shadow_response_seconds_count == 401")

    for target in TARGETS:
        # With a numeric --slots there is no estimate for no proxy, and none may be shown.
        needs_auto = re.search("governor|nudge_effect_ratio|nudge_compare_needed", target["expr"])
        needs_large_backends = "nudge_large_boundary_seconds" in target["expr"]
        expected = not ("no proxy" in target["legendFormat"] or needs_auto or needs_large_backends)
        values = await query(target["expr"], wait=expected)
        assert any(map(math.isfinite, values)) == expected, target["expr"]
    shown = await query(queries_of("p99 response, last 5 min")["p99"])
    assert shown == approx([result["p99"]], rel=0.05)
    check = run(
        program("promtool"), "check", "metrics", input=(await nudge.api.get("/metrics")).text
    )
    assert check.returncode == 0, check.stdout + check.stderr


@pytest.mark.slow
async def test_the_no_proxy_queries_have_data_under_auto(serve_process, timed_backend, prometheus):
    nudge = await serve_process("--backend", timed_backend(), "--slots=auto")
    query = await prometheus(nudge)
    await loadgen(nudge.proxy_url, "--dist=exp:mean=10ms", "--load=0.5", "--jobs=50")
    await query("nudge_direct_shadow_response_seconds_count == 50")
    assert await query(*queries_of("Why each limit is what it is").values()) == [1]
    compared = [target for target in TARGETS if "direct_shadow" in target["expr"]]
    assert compared
    for target in compared:
        # No proxy replaces the first-come queue as the baseline.
        expected = "no proxy" in target["legendFormat"]
        values = await query(target["expr"], wait=expected)
        assert any(map(math.isfinite, values)) == expected, target["expr"]


@pytest.mark.slow
async def test_the_health_tile_names_what_is_wrong(serve_process, timed_backend, prometheus):
    nudge = await serve_process("--backend", timed_backend())
    query = await prometheus(nudge)
    assert await query(health_shows("Healthy", "green"))
    await nudge.api.post("/v1/pause")
    assert await query(health_shows("Paused", "orange"))
    nudge.process.kill()
    assert await query(health_shows("Down", "red"))


@pytest.mark.slow
async def test_the_first_tiles_show_a_stall_in_which_no_request_ends(serve, backend, prometheus):
    nudge = await serve(slots=1, slo=["10ms"], queue_timeout="10m")
    query = await prometheus(nudge)
    for _ in range(50):
        await nudge.proxy.get("/quick")
    assert await query(health_shows("Healthy", "green"))

    await nudge.get("/hold")
    stalled = await backend.held()
    for _ in range(262):
        await nudge.get("/quick")
    assert await query(f"{queries_of('Waiting, now')['waiting']} == 262")
    assert await query(health_shows("Critical", "red"))
    assert await query(f"{queries_of('Longest wait, now')['longest wait']} > 0.01")
    assert await query(queries_of("Not served, last 5 min")["not served"]) == [0]
    stalled.respond()
    await nudge.depth_becomes(0)


@pytest.mark.slow
async def test_percentiles_are_within_5_percent_for_short_and_long_jobs_and_slos_exact(
    serve, prometheus
):
    rng = np.random.default_rng(1)
    samples = [
        mean * shape for mean in (0.005, 60) for shape in (np.ones(5000), rng.exponential(1, 5000))
    ]
    schedulers = [await serve(slo=["7ms", "77s"]) for _ in samples]
    for nudge, times in zip(schedulers, samples, strict=True):
        for time in times.tolist():
            nudge.scheduler.core.measurements.finished(record(0, 0, time, Outcome.OK))
    query = await prometheus(*schedulers)
    for nudge, times in zip(schedulers, samples, strict=True):
        own = f'instance="{nudge.api_url.removeprefix("http://")}"'
        for share in (0.5, 0.99, 0.999):
            estimate = await query(
                f"histogram_quantile({share}, nudge_response_seconds_bucket{{{own}}})"
            )
            assert estimate == approx([np.quantile(times, share)], rel=0.05)
        metrics = await nudge.metrics()
        assert metrics["nudge_response_seconds_bucket{0.007}"] == (times <= 0.007).sum()
        assert metrics["nudge_slo_misses_total{77}"] == (times > 77).sum()


def test_the_rules_pass_their_tests():
    for arguments in (["check", "config", "prometheus.yml"], ["test", "rules", "rules.test.yml"]):
        result = run(program("promtool"), *arguments, cwd=ROOT / "deploy/prometheus")
        assert result.returncode == 0, result.stdout + result.stderr
