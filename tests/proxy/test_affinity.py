"""`--affinity` on real sockets: reading keys, jobs, replicas, the middleware and the advice."""

import asyncio
import json
import random

import httpx
import pytest
from starlette.responses import Response

from nudge_scheduler import Gate, NudgeMiddleware
from nudge_scheduler.control.advice.affinity import key_changes
from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.dispatch.record import OK, RequestRecord
from nudge_scheduler.http.body import Body
from nudge_scheduler.ingress.affinity_keys import affinity_key
from nudge_scheduler.ingress.tenancy import digest
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.extraction import in_query
from nudge_scheduler.learning.sizes.features import Features, Source
from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.telemetry.direct_shadow import DirectShadow
from tests.support.client import eventually


@pytest.mark.parametrize(
    ("source", "query", "body", "value"),
    [
        ("query:model", b"a=1&model=llama%3A8b+x", b"", b"llama:8b x"),
        ("query:model", b"submodel=x", b"", b""),
        ("header:X-Session", b"", b"", b"s1"),
        ("header:X-Other", b"", b"", b""),
        ("json:model", b"", b'\xef\xbb\xbf{"model": "caf\xc3\xa9"}', "caf\xe9".encode()),
        ("json:options.num_ctx", b"", b'{"options": {"num_ctx": 8192}}', b"8192"),
        ("json:items.*.model", b"", b'{"items": [{"model": "a"}, {"model": "b"}]}', b"a"),
        pytest.param(
            "json:model", b"", b'{"model": "a", "image": "%b"}' % (b"x" * 10**6), b"a", id="large"
        ),
        *(
            pytest.param(f"json:{path}", b"", body.replace(b"~", b"x" * 10**6), value, id=name)
            for name, path, body, value in [
                ("last", "model", b'\xef\xbb\xbf{"input": "~", "model": "a"}', b"a"),
                ("middle", "model", b'{"a": "~", "model": "a", "b": ["~", {"model": 1}]}', b"a"),
                ("nested", "in.model", b'{"in": {"image": "~", "model": "a"}}', b"a"),
                ("array", "in.*.model", b'{"image": "~", "in": [{"model": "a"}]}', b"a"),
                ("elsewhere", "model", b'{"image": "~", "in": {"model": "a"}}', b""),
                ("cut off", "model", b'{"image": "~', b""),
                ("no object", "model", b'["~"]', b""),
                ("deep", "model", b'{"image": "~", "a": ' + b"[" * 10**5, b""),
            ]
        ),
        ("json:model", b"", b'{"model": null}', b""),
        ("json:model", b"", b'{"model": "\\ud800"}', b""),
        ("json:model", b"", b"[1]", b""),
        ("json:model", b"", b"\xff not JSON", b""),
    ],
)
def test_reading_a_key(source, query, body, value):
    key = affinity_key(Source.parse(source), query, {b"x-session": b"s1"}, Body(body))
    assert key == digest(value)


async def test_a_repeated_header_gives_a_job_the_same_key_as_a_request(serve, tmp_path):
    log = tmp_path / "requests.jsonl"
    nudge = await serve(affinity="header:X-Session", respond_async=True, request_log=str(log))
    repeated = [("X-Session", "a"), ("x-session", "b")]
    await nudge.proxy.get("/", headers=repeated)
    await nudge.proxy.get("/", headers=[*repeated, ("Prefer", "respond-async")])
    await eventually(lambda: log.read_text().count("\n") == 3)
    lines = map(json.loads, log.read_text().splitlines())
    keys = {line["kind"]: line["affinity"] for line in lines}
    key = nudge.scheduler.core._pseudonyms.of(digest(b"a, b"))
    assert keys == {"queued": key, "job": key, "other": None}  # The last is the 202.


@pytest.mark.usefixtures("clients_first")
async def test_requests_and_jobs_are_grouped_and_no_key_is_shown(serve, backend, store, tmp_path):
    log = tmp_path / "requests.jsonl"
    nudge = await serve(store=store, affinity="header:X-Session", request_log=str(log))
    await nudge.get("/hold", headers=["X-Session: secret-a"])
    holder = await backend.held()
    for name in ("b1", "a1", "b2"):
        await nudge.enqueue(f"/{name}", headers=[f"X-Session: secret-{name[0]}"])
    await nudge.submit("/a2", headers={"x-session": "secret-a"})
    job = await nudge.submit("/b3", headers={"x-session": "secret-b"})
    await nudge.depth_becomes(5)
    holder.respond()
    await nudge.ended(job)
    status = await nudge.status_becomes(lambda status: status["outcomes"]["ok"] == 6)
    assert backend.targets == ["/hold", "/a1", "/b1", "/b2", "/b3", "/a2"]
    assert status["affinity"]["switches"] == 2
    assert (await nudge.metrics())["nudge_affinity_switches_total"] == 2
    await eventually(lambda: log.read_text().count("\n") == 6)
    assert "secret" not in json.dumps(status) + log.read_text()


@pytest.mark.slow
async def test_replicas_share_the_warm_keys_and_the_leader_learns_the_cost(
    serve, timed_backend, redis
):
    options = {"backend": [timed_backend(), timed_backend()], "affinity": "query:model"}
    replicas = [await serve(store=redis.url, **options) for _ in range(2)]
    rng = random.Random(0)

    async def send(models):
        for model in models:
            await rng.choice(replicas).proxy.get(f"/?model={model}&load=200ms")
            # A client can have its response before Redis knows that the slot is free.
            await eventually(lambda: int(redis.ask("hlen", "{nudge}:busy")) == 0)

    await send(rng.choices("ab", k=30))
    assert sum([(await r.status())["affinity"]["switches"] for r in replicas]) == 0
    await send("cdefghijklmnopq")
    for replica in replicas:
        status = await replica.status_becomes(lambda status: status["affinity"]["cost"])
        assert status["affinity"]["cost"] > 0.1


async def test_a_gate_groups_its_callers():
    order = []

    async def use(gate, model):
        async with gate.slot(affinity=model):
            order.append(model)
            await asyncio.sleep(0)

    async with Gate() as gate:
        await asyncio.gather(*(use(gate, model) for model in "ababab"))
    assert "".join(order) == "aaabbb"


async def test_the_middleware_groups_requests():
    order, release = [], asyncio.Event()

    async def app(scope, receive, send):
        order.append(json.loads((await receive())["body"])["model"])
        await release.wait()
        await Response()(scope, receive, send)

    wrapped = NudgeMiddleware(app, affinity="json:model")
    async with httpx.AsyncClient(transport=httpx.ASGITransport(wrapped)) as client:
        sent = asyncio.gather(*(client.post("http://app/", json={"model": m}) for m in "ababab"))
        await eventually(lambda: len(wrapped._queue.dispatcher.queue) == 5)
        release.set()
        await sent
    await wrapped._queue.stop()
    assert "".join(order) in ("aaabbb", "bbbaaa")


def served(arrived, size, query="", **fields):
    features = Features("GET", "/", None, (0,), in_query(query))
    times = {"arrived": arrived, "started": arrived, "ended": arrived + size}
    return RequestRecord(features, Prediction(Estimate(1.0)), outcome=OK, **times, **fields)


@pytest.mark.parametrize("cost", [0, 2])
def test_the_advice_names_the_field_whose_changes_are_slow(cost):
    rng, records, loaded = random.Random(0), [], None
    for number in range(200):
        model, tokens = rng.choice(["llama", "qwen"]), rng.choice([10, 100, 300])
        size = tokens / 100 * rng.uniform(0.8, 1.2) + cost * (model != loaded)
        query = f"format={rng.choice(['text', 'json'])}&tokens={tokens}&model={model}"
        records.append(served(number * 10, size, query))
        loaded = model
    advice = list(filter(None, key_changes(records, Spelling(None))))
    assert ["Add --affinity query:model " in text for text in advice] == [True] * bool(cost)


@pytest.mark.slow
async def test_a_field_that_no_request_has_is_pointed_out(serve):
    nudge = await serve(affinity="json:modle")
    for _ in range(30):
        await nudge.proxy.post("/", json={"model": "a"})
    status = await nudge.status_becomes(lambda status: status["advice"])
    assert "--affinity json:modle" in status["advice"][0]["text"]


def test_the_no_proxy_shadow_pays_for_changes_but_may_regroup():
    times = []
    shadow = DirectShadow(lambda record, time: times.append(time))
    shadow.affinity = Affinity(cost=5.0)
    shadow.set_models({"": BackendModel(workers=1)})
    # In the real queue every key was warm. The last request finds another with its key waiting.
    for arrived, key in ((0, "a"), (10, "a"), (20, "b"), (30, "a"), (31, "b"), (32, "a")):
        shadow.arrived(served(arrived, 1.0, affinity_key=key))
    shadow.advance(100, 100)
    assert times == [6, 1, 6, 6, 11, 11]
