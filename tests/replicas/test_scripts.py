from tests.support.client import eventually
from tests.support.programs import ROOT


def place_of(file, text):
    lines = (ROOT / "nudge_scheduler/replicas/lua" / file).read_text().splitlines()
    return f"at {file}:{next(n for n, line in enumerate(lines, 1) if text in line)}"


async def test_an_error_names_its_file_and_line(serve, redis, caplog):
    nudge = await serve(store=redis.url)
    redis.ask("set", "{nudge}:jobs:queued", "no sorted set")
    answer = await nudge.api.get("/v1/jobs")
    assert place_of("list_jobs.lua", "ZREVRANGEBYSCORE") in answer.json()["detail"]
    redis.ask("hset", "{nudge}:replicas", "other", "no JSON")
    await eventually(lambda: place_of("line.lua", "cjson.decode(stored[i + 1])") in caplog.text)
