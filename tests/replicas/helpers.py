"""What several of the tests of replicas share."""

import asyncio
import re
import shlex

from tests.support.client import eventually
from tests.support.programs import ROOT

DURABLE = "--appendonly", "yes", "--appendfsync", "always"


def connected(expected):
    return lambda status: status["sharing"]["connected"] == expected


def documented_rights(user):
    text = (ROOT / "docs/redis.md").read_text().replace("\\\n", "")
    return shlex.split(re.search(rf"acl setuser {user} (.*)", text)[1].replace("PASSWORD", "word"))


async def agreed(replicas, check=lambda status: True):
    for nudge in replicas:
        await nudge.status_becomes(lambda s: s["sharing"]["replicas"] == len(replicas) and check(s))


async def submit_throughout(replicas, backend, fault):
    """Jobs go in before, during and after the fault, as a client that retries would send them."""
    loop, acknowledged = asyncio.get_running_loop(), []

    def respond(call):  # each run of a job has a result of its own
        body = f"{call.target} {len(backend.calls)}".encode()
        loop.call_later(0.01, lambda: call.writer.is_closing() or call.respond(body=body))

    async def submit(count):
        for n in range(len(acknowledged), len(acknowledged) + count):

            def post(n=n):
                return replicas[n % 2].api.post(
                    "/v1/jobs", json={"path": f"/{n}"}, headers={"Idempotency-Key": str(n)}
                )

            acknowledged.append((await answered(post, 202)).json()["id"])

    backend.handler = respond
    await submit(40)
    await asyncio.gather(fault(), submit(40))
    await submit(20)
    for n, job in enumerate(acknowledged):
        path = f"/v1/jobs/{job}/result?wait=30"
        [result] = {
            (await answered(lambda r=r, path=path: r.api.get(path), 200)).text for r in replicas
        }
        assert result.startswith(f"/{n} ")
    assert (
        len((await answered(lambda: replicas[0].api.get("/v1/jobs?limit=999"), 200)).json()["jobs"])
        == 100
    )
    await agreed(replicas, lambda status: status["slots"]["busy"] == status["queue"]["depth"] == 0)


async def answered(ask, status):
    async def once():
        response = await ask()
        assert response.status_code in (status, 503), response.text
        return response.status_code == status and response

    return await eventually(once, timeout=60)
