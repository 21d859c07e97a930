"""Restricted users, and a Redis that is not there yet."""

import re

import pytest

from nudge_scheduler.children import free_port
from nudge_scheduler.errors import InputError
from tests.replicas.helpers import documented_rights
from tests.support.programs import ROOT, nudge


@pytest.mark.slow
async def test_a_user_without_channels_is_told(serve, redis):
    redis.ask("acl", "setuser", "app", "on", ">word", "~*", "+@all", "resetchannels")
    with pytest.raises(InputError, match="channels"):
        await serve(store=redis.url.replace("//", "//app:word@"))


def test_the_documented_rights_cover_every_script():
    scripts = "".join(path.read_text() for path in ROOT.glob("nudge_scheduler/replicas/lua/*"))
    used = {f"+{name.lower()}" for name in re.findall(r"call\('(\w+)'", scripts)}
    assert len(used) > 30
    assert used <= set(documented_rights("nudge"))


async def test_they_are_enough_with_a_sentinel_that_has_a_user_of_its_own(
    serve, redis, redis_servers
):
    assert redis.ask("acl", "setuser", "nudge", *documented_rights("nudge")) == "OK"
    watch = f"sentinel monitor main 127.0.0.1 {redis.port} 1\nuser default off\n"
    sentinel = redis_servers("--sentinel", config=f"{watch}user asker on >other +@all\n")
    replica = await serve(
        store=f"redis+sentinel://nudge:word@127.0.0.1:{sentinel.port}/main/1"
        "?sentinel_username=asker&sentinel_password=other"
    )
    assert (await replica.ended(await replica.submit("/")))["state"] == "succeeded"
    assert (await replica.proxy.get("/")).status_code == 200
    await replica.stop()
    refused = re.findall(r"object\n(.*)", redis.ask("acl", "log"))
    # redis-py states its name with CLIENT SETINFO. Redis 6.2 logs that without the subcommand.
    assert {command.partition("|")[0] for command in refused} <= {"client"}


@pytest.mark.slow
def test_a_redis_that_is_away_is_no_bad_setting(redis_servers):
    def status(store):
        ports = "--listen=127.0.0.1:0", "--api-listen=127.0.0.1:0"
        result = nudge(
            "serve", f"--backend=http://127.0.0.1:{free_port()}", "--store", store, *ports
        )
        assert "--store: Redis" in result.stderr
        return result.returncode

    assert status(f"redis://127.0.0.1:{free_port()}") == 1
    assert status(redis_servers("--requirepass", "word").url) == 2
