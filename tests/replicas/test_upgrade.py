"""The fixture has every key of a 0.1.0 that was killed: one job ended, one running, one waiting."""

import gzip
import json
from pathlib import Path

from redis import Redis

from tests.support.client import eventually
from tests.support.webhooks import SECRET


async def test_what_the_first_release_stored_opens_whole(serve, redis, backend):
    fixture = Path(__file__).parents[1] / "fixtures/redis-0.1.0.json.gz"
    with Redis(port=redis.port) as client:
        for key, dumped in json.loads(gzip.decompress(fixture.read_bytes())).items():
            client.restore(key, 0, bytes.fromhex(dumped))
    values = {"webhook_allow": backend.url, "webhook_secret": SECRET, "result_ttl": "87600h"}
    nudge = await serve(store=redis.url, lease="2s", **values)
    # Until its lease runs out, the old replica counts as one of the line.
    for path, sent in (("/v1/pause", None), ("/v1/jobs", {"path": "/", "webhook": backend.url})):
        assert "one still runs 0.1.0" in (await nudge.api.post(path, json=sent)).text
    jobs = (await nudge.api.get("/v1/jobs")).json()["jobs"]
    assert [(await nudge.ended(job["id"]))["state"] for job in jobs] == ["succeeded"] * 3
    assert backend.targets == ["/running?work=60s", "/waiting"]
    assert (backend.calls[1].headers["a"], backend.calls[1].body) == ("b", b"x" * 300_000)
    again = {"json": {"path": "/done?work=1ms"}, "headers": {"Idempotency-Key": "k"}}
    done = (await nudge.api.post("/v1/jobs", **again)).headers["Location"]
    assert (await nudge.api.get(f"{done}/result")).json() == {"worked": 0.001}
    assert redis.ask("get", "{nudge}:format") == "2"

    async def paused():
        return (await nudge.api.post("/v1/pause")).is_success

    await eventually(paused)
