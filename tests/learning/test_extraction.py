import gzip
import json
import tracemalloc
from pathlib import Path

import httpx
import numpy as np
import pytest
from pytest import approx

from loadgen import mixes
from nudge_scheduler.analytic import Choice, Workload, read_trace, simulate
from nudge_scheduler.analytic.simulation.estimates import features_of
from nudge_scheduler.http.body import Body
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.extraction import in_query, in_request
from nudge_scheduler.learning.sizes.features import Features, Source, measure
from nudge_scheduler.learning.sizes.screening import digest


def found(query="", **content):
    request = httpx.Request("POST", "http://test/", **content)
    body, headers = request.read(), {name.lower(): value for name, value in request.headers.raw}
    return in_request(query.encode(), headers, len(body), lambda at, count: body[at : at + count])


def prediction(estimator, target):
    path, _, query = target.partition("?")
    return estimator.read(Features("GET", path, None, (0,), in_query(query)))


def taught(requests):
    estimator = SizeEstimator()
    for target, size in requests:
        estimator.learn(prediction(estimator, target), size)
    return estimator


def follows(estimator):
    return estimator.busiest(1)[0][1].follows


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_numbers_lengths_and_categories_are_found_wherever_they_are():
    expected = {"n": 2.5, "size": 12, "format=": digest("webp"), "length of format": 4}
    expected["length of prompt"] = 3
    fields = {"n": "2.5", "size": "3x4", "format": "webp", "prompt": "cat"}
    assert found("n=2.5&size=3x4&format=web%70&prompt=cat") == expected
    assert found(data=fields) == found(json=fields | {"n": 2.5}) == expected
    assert found(content=json.dumps(fields)) == expected
    for size in (10, 20_000, 3_000_000):
        upload = found(data=fields, files={"image": ("a.png", bytes(size))})
        assert upload == expected | {"length of image": size}
    assert found(json={"o": {"hd": True}, "messages": [{"content": "abc"}, {"content": "d"}]}) == {
        "o.hd=": 1,
        "number of messages": 2,
        "length of messages": 4,
        "longest of messages": 3,
    }


@pytest.mark.parametrize(
    "fields",
    [
        {"api_key": "abc", "accessToken": "abc", "password": "hunter", "pin": 1234, "user_id": 7},
        {"X-Amz-Signature": "abc", "email": "a@b.example", "sessionid": "abc", "id": 3},
        {"a@b.example": 1, "3f2a9c1e77": 1, "<b>": 1, "x" * 99: 1},
    ],
)
def test_ids_and_credentials_give_no_clue(fields):
    assert found(json=fields) == found(data=fields) == {}


@pytest.mark.parametrize(
    "text", ["two words", "a@b.example", "sk-a1b2c3d4e5", "e89b12d3a456", "ord_1234567", "x" * 60]
)
def test_what_is_no_word_is_only_a_length(text):
    assert found(json={"thing": text}) == {"length of thing": len(text)}


@pytest.mark.parametrize(
    "body",
    [
        b"[" * 9999,
        b'{"a": 1e999, "b": NaN, "c": 1' + b"0" * 400 + b"}",
        b'{"a": "\xff',
        b"[[]]",
        b"{",
    ],
)
def test_no_body_gives_a_clue_that_is_not_a_number(body):
    assert all(abs(value) < 1e12 for value in found("a=nan&b=1e999&%ff=%ff", content=body).values())


@pytest.mark.parametrize(
    ("name", "words"),
    [("thumbnails-quiet", "width x height, by format"), ("embeddings-quiet", "texts x longest")],
)
def test_what_a_real_backends_cost_follows(name, words):
    trace, estimator, errors = mixes.recording(name).trace, SizeEstimator(), []
    for number, size in enumerate(trace.sizes):
        estimate = estimator.read(features_of(trace, number, np.nan))
        errors.append(estimate.estimate.size - size)
        estimator.learn(estimate, size)
    assert follows(estimator) == words
    assert 1 - np.mean(np.square(errors[100:])) / trace.sizes.var() > 0.8


def test_path_segments_count_and_one_off_paths_are_learned_together(rng):
    estimator = taught(
        (f"/thumb/{w}/{h}/picture-{n}.jpg", 1e-6 * w * h * rng.lognormal(0, 0.1))
        for n, (w, h) in enumerate(rng.integers(50, 2000, (300, 2)))
    )
    assert follows(estimator) == "path segment 2 x path segment 3"
    assert prediction(estimator, "/thumb/1000/500/new.jpg").estimate.size == approx(0.5, rel=0.1)


def test_an_absent_field_is_no_zero(rng):
    estimator = taught(
        (f"/a?limit={n}", 0.001 * n) if n % 3 else ("/a", 5) for n in rng.integers(1, 999, 300)
    )
    assert prediction(estimator, "/a").estimate.size == approx(5, rel=0.05)
    assert prediction(estimator, "/a?limit=100").estimate.size == approx(0.1, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_what_predicts_nothing_is_not_kept_and_tells_no_two_apart(seed):
    rng = np.random.default_rng(seed)
    estimator = taught(
        (f"/a?page={n % 7}&order={n}&sort={'ab'[n % 2]}&x={rng.random()}", rng.exponential())
        for n in range(500)
    )
    assert follows(estimator) is None
    assert {*prediction(estimator, "/a?order=1").ordering_keys()} & {
        *prediction(estimator, "/a?order=2").ordering_keys()
    }


def test_a_change_of_speed_is_followed_within_fifty_requests(rng):
    def requests(count, pace):
        return [(f"/a?n={n}", pace * n * rng.lognormal(0, 0.1)) for n in rng.integers(1, 99, count)]

    estimator = taught(requests(500, 1) + requests(50, 2))
    assert prediction(estimator, "/a?n=50").estimate.size == approx(100, rel=0.1)


@pytest.mark.slow
def test_a_flood_of_names_is_bounded_and_gives_way_to_one_that_predicts(rng):
    def flood(count):
        for _ in range(count):
            yield "/a?" + "&".join(f"f{n}=1" for n in rng.integers(0, 9999, 40)), 1.0

    estimator = taught(flood(500))
    tracemalloc.start()
    for target, size in flood(1000):
        estimator.learn(prediction(estimator, target), size)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 2**21
    for n in rng.integers(1, 99, 4000):
        estimator.learn(prediction(estimator, f"/a?n={n}"), float(n))
    assert follows(estimator) == "n"


@pytest.mark.slow
async def test_a_server_shows_what_it_found_and_keeps_nothing_that_a_client_said(
    serve, timed_backend, tmp_path, caplog
):
    log, store = tmp_path / "log.jsonl", tmp_path / "jobs.db"
    settings = {"backend": timed_backend(), "store": str(store), "request_log": str(log)}
    nudge = await serve(**settings)
    for n in range(120):
        mode, work = (("carelessly", "2ms"), ("thoroughly", "40ms"))[n % 2]
        body = {
            "mode": mode,
            "token": f"opensesame{n % 2}",
            "order": 7_000_000 + n,
            "prompt": "xyzzy",
        }
        await nudge.proxy.post("/run", json=body, headers={"X-Work": work})
    status = await nudge.status()
    assert status["estimates"]["routes"][0]["follows"] == "mode"
    await nudge.stop()
    kept = store.read_bytes() + log.read_bytes() + (json.dumps(status) + caplog.text).encode()
    assert not any(word in kept for word in (b"thoroughly", b"sesame", b"xyzzy", b"7000001"))
    replayed = simulate(Workload.replay(read_trace(log), 0.5), Choice(), estimates="learned")
    assert "mode" in replayed.notes[0]

    nudge = await serve(**settings)
    jobs = [
        await nudge.submit("/run", json={"mode": mode}) for mode in ("carelessly", "thoroughly")
    ]
    quick, thorough = [(await nudge.job(job))["estimated_size"] for job in jobs]
    assert thorough > 3 * quick


async def test_a_store_written_by_the_first_release_opens_whole(serve, backend, tmp_path):
    store, fixture = tmp_path / "jobs.db", Path(__file__).parents[1] / "fixtures/store-0.1.0.db.gz"
    store.write_bytes(gzip.decompress(fixture.read_bytes()))
    nudge = await serve(store=str(store), feature="json:max_tokens", result_ttl="87600h")
    [route] = (await nudge.status())["estimates"]["routes"]
    assert (route["route"], route["samples"]) == ("POST /chat", 61)
    jobs = (await nudge.api.get("/v1/jobs")).json()["jobs"]
    assert [(await nudge.ended(job["id"]))["state"] for job in jobs] == ["succeeded"] * 4
    assert sorted(backend.targets) == [f"/chat?n={n}" for n in range(3)]
    job = await nudge.job(await nudge.submit("/chat", json={"max_tokens": 40}))
    assert job["estimated_size"] == approx(0.04, rel=0.1)


def test_a_byte_order_mark_hides_nothing():
    body = b'\xef\xbb\xbf{"pages": 3}'
    assert in_request(b"", {}, len(body), Body(body).piece) == {"pages": 3}
    assert measure([Source("json", "pages")], b"", {}, len(body), lambda: body)[1] == 3
