import asyncio
import json
import math

import httpx
import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.children import free_port
from nudge_scheduler.dispatch.record import Outcome
from tests.support.client import eventually
from tests.support.programs import ROOT, loadgen, program, run, wait_for_port
from tests.telemetry.test_shadow import record

DASHBOARD = json.loads((ROOT / "deploy/grafana/nudge.json").read_text())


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

        async def query(expression):
            for name, value in {
                "$job": "nudge",
                "$__rate_interval": "5m",
                "$__range": "5m",
            }.items():
                expression = expression.replace(name, value)

            async def values():
                url = f"http://127.0.0.1:{port}/api/v1/query"
                answer = await client.get(url, params={"query": expression})
                return [float(series["value"][1]) for series in answer.json()["data"]["result"]]

            # A scrape that outlasts its interval fails, and hides every series until the next.
            return await eventually(values)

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

    answers = {}
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            answers[panel["title"]] = values = await query(target["expr"])
            # With a numeric --slots there is no estimate for no proxy, and none may be shown.
            expected = "no proxy" not in target["legendFormat"]
            assert any(map(math.isfinite, values)) == expected, target["expr"]
    print(answers["p99"], result["p99"])
    assert answers["p99"] == approx([result["p99"]], rel=0.05)
    first_row = {panel["title"] for panel in DASHBOARD["panels"] if panel["gridPos"]["y"] == 0}
    assert first_row >= {"Health", "Load", "p99", "p99 under FCFS", "Deadline misses avoided"}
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
    targets = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    expressions = [target["expr"] for target in targets if "direct_shadow" in target["expr"]]
    assert expressions
    for expression in expressions:
        assert all(map(math.isfinite, await query(expression))), expression


@pytest.mark.slow
async def test_the_health_tile_names_what_is_wrong(serve_process, timed_backend, prometheus):
    nudge = await serve_process("--backend", timed_backend())
    query, tile = await prometheus(nudge), DASHBOARD["panels"][0]
    [mapping] = tile["fieldConfig"]["defaults"]["mappings"]
    codes = {shown["text"]: int(code) for code, shown in mapping["options"].items()}

    async def shows(text):
        return await query(f"({tile['targets'][0]['expr']}) == {codes[text]}") == [codes[text]]

    assert await shows("Healthy")
    await nudge.api.post("/v1/pause")
    assert await shows("Paused")
    nudge.process.kill()
    assert await shows("Down")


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
