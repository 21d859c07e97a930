import asyncio
import csv

import httpx
import pytest

from loadgen.results import summarise, warnings
from loadgen.traffic import Request
from nudge_scheduler.children import LOADGEN, free_port
from tests.support.programs import AZURE_SIZE, azure_trace, loadgen, refusal, run


@pytest.mark.slow
async def test_the_whole_azure_trace_goes_through_and_the_metrics_agree(
    serve_process, timed_backend
):
    trace = azure_trace("conv")
    backend = timed_backend("--slots=8")
    # On a busy machine the generator may connect, and find no time to send for many seconds.
    limits = "--max-queue=20000", "--header-timeout=2m", "--queue-timeout=10m"
    nudge = await serve_process("--backend", backend, "--slots=8", *limits)
    workload = ["--trace", trace, *AZURE_SIZE, "--slots=8", "--load=0.7", "--speed=1000"]
    result = await loadgen(nudge.proxy_url, *workload)
    metrics = await nudge.metrics()
    assert result["sent"] == result["ok"] == metrics["nudge_requests_total{ok}"] == 19_366
    assert sum(n for name, n in metrics.items() if name.startswith("nudge_requests_")) == 19_366
    for histogram in ("response", "queue_wait", "service"):
        assert metrics[f"nudge_{histogram}_seconds_count"] == 19_366
    assert metrics["nudge_swaps_total"] > 0
    stats = (await nudge.proxy.get(f"{backend}/_stats")).json()
    assert (stats["served"], stats["peak"]) == (19_366, 8)


@pytest.mark.slow
async def test_one_seed_gives_the_same_traffic_to_either_port(serve, timed_backend, tmp_path):
    nudge = await serve(backend=timed_backend())
    rows = {}
    for via, url in {"proxy": nudge.proxy_url, "jobs": nudge.api_url}.items():
        workload = ["--dist=exp:mean=2ms", "--load=0.5", "--jobs=100", "--seed=4", "--noise=0.5"]
        result = await loadgen(url, *workload, "--via", via, "--csv", tmp_path / via)
        assert result["sent"] == result["ok"] == 100
        rows[via] = list(csv.reader((tmp_path / via).read_text().splitlines()))[1:]
        for _, size, stated, lag, latency, *_ in rows[via]:
            assert size != stated
            assert float(latency) >= float(size) + float(lag)
    assert [row[:3] for row in rows["proxy"]] == [row[:3] for row in rows["jobs"]]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--burn"]])
def test_the_backend_takes_at_least_as_long_as_asked(timed_backend, flags):
    with httpx.Client(base_url=timed_backend(*flags), trust_env=False, timeout=60) as client:
        assert client.get("/?work=30ms").elapsed.total_seconds() >= 0.03
        assert client.post("/", headers={"X-Work": "0.02"}).json() == {"worked": 0.02}
        assert client.get("/?work=soon").status_code == 400


def test_lag_and_failures_are_warned_of():
    prompt = Request(0, 1, 1, lag=0.001, latency=1, status=200, ok=True)
    late = Request(0, 1, 1, lag=0.5, latency=1, status=200, ok=True)
    refused = Request(0, 1, 1, lag=0, latency=0, status=429)
    assert warnings(summarise([prompt])) == []
    assert "API port" in warnings(summarise([prompt]), as_jobs=True)[0]
    assert "ran late" in warnings(summarise([late]))[0]
    assert "'429': 1" in warnings(summarise([prompt, refused]))[0]


@pytest.mark.slow
async def test_the_status_page_is_not_taken_for_a_fast_backend(serve, timed_backend):
    nudge = await serve(backend=timed_backend("--slots=5"))
    workload = "--dist=det:mean=500ms", "--load=0.9", "--slots=100", "--jobs=5"
    assert (await loadgen(nudge.proxy_url, *workload))["sooner_than_asked"] == 0
    # The status page responds in less than an hour, however slow the machine is.
    workload = "--dist=det:mean=1h", "--load=0.9", "--slots=1000000", "--jobs=5"
    [warning, *_] = warnings(await loadgen(nudge.api_url, *workload))
    assert "sooner than" in warning
    assert "--via jobs" in warning


@pytest.mark.slow
def test_an_unreachable_target_is_named():
    url = f"http://127.0.0.1:{free_port()}"
    assert "Connection refused" in refusal(run(*LOADGEN, "run", url, "--dist=exp", "--load=0.5"))


@pytest.mark.slow
async def test_the_study_of_ollama_stops_if_a_model_is_missing(backend):
    backend.handler = lambda call: call.respond(404)
    command = *LOADGEN, "study", "ollama", "a", "b", f"--url={backend.url}"
    result = await asyncio.to_thread(run, *command)
    assert result.returncode == 2
    assert "gave 404" in result.stderr
