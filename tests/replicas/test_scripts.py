import pytest

from nudge_scheduler.replicas.scripts import located
from tests.support.client import eventually
from tests.support.programs import ROOT


def place_of(file, text):
    lines = (ROOT / "nudge_scheduler/replicas/lua" / file).read_text().splitlines()
    return f"at {file}:{next(n for n, line in enumerate(lines, 1) if text in line)}"


@pytest.mark.slow
async def test_an_error_names_its_file_and_line(serve, redis, caplog):
    nudge = await serve(store=redis.url)
    redis.ask("set", "{nudge}:jobs:queued", "no sorted set")
    answer = await nudge.api.get("/v1/jobs")
    assert place_of("numbers.lua", "call(command") in answer.json()["detail"]
    assert "Redis: WRONGTYPE Operation against a key" in answer.json()["detail"]
    redis.ask("hset", "{nudge}:replicas", "other", "no JSON")
    await eventually(lambda: place_of("backends.lua", "cjson.decode(stored[i + 1])") in caplog.text)
    assert "invalid token at character 1, at backends.lua" in caplog.text


@pytest.mark.parametrize(
    "error",
    [
        "ERR Error running script (call to f_da5f): @user_script:2: @user_script: 2: -OOM full.",
        "OOM full. script: da5f, on @user_script:2.",
        "OOM full. script: on @user_script:2.",
    ],
    ids=["Redis 6.2", "Redis 7 and 8", "Valkey 9"],
)
def test_each_servers_wording_keeps_its_cause(error):
    assert located(error, "note") == "OOM full, at keys.lua:2"
