"""Credentials, TLS, and the checks that Redis will keep the jobs that it is given."""

import pytest
import trustme

from nudge_scheduler.children import free_port
from nudge_scheduler.errors import InputError
from tests.replicas.helpers import DURABLE

pytestmark = pytest.mark.slow


async def test_a_password_and_tls(serve, redis_servers, tmp_path):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "redis.pem"
    )
    redis_servers(
        config=f"requirepass s3c/ret\ntls-port {port}\ntls-cert-file {pem}\n"
        f"tls-key-file {pem}\ntls-auth-clients no\n"
    )
    nudge = await serve(store=f"rediss://:s3c%2Fret@127.0.0.1:{port}/2?ssl_ca_certs={ca}")
    assert (await nudge.ended(await nudge.submit("/")))["state"] == "succeeded"
    for url, cause in [
        (f"rediss://:s3c-wrong@127.0.0.1:{port}?ssl_ca_certs={ca}", "password"),
        (f"rediss://:s3c%2Fret@127.0.0.1:{port}", "certificate"),
        (f"redis://:s3c/ret@127.0.0.1:{port}", "must be"),
        (f"redis://:s3c@127.0.0.1:{free_port()}", "connecting"),
    ]:
        with pytest.raises(InputError, match=cause) as refusal:
            await serve(store=url)
        assert "s3c" not in str(refusal.value)


async def test_start_up_warns_of_losses_and_rejects_a_newer_format(serve, redis_servers, caplog):
    await serve(store=redis_servers(*DURABLE).url)
    assert "Redis" not in caplog.text
    risky = redis_servers("--maxmemory-policy", "allkeys-lru", "--appendonly", "no")
    await (await serve(store=risky.url)).stop()
    assert "allkeys-lru" in caplog.text
    assert "appendonly" in caplog.text
    risky.ask("set", "{nudge}:format", "3")
    with pytest.raises(InputError, match="format 3"):
        await serve(store=risky.url)


async def test_no_202_until_a_redis_replica_has_the_job(serve, redis):
    nudge = await serve(store=redis.url, redis_wait=1)
    response = await nudge.api.post("/v1/jobs", json={"path": "/"})
    assert (response.status_code, "0 of 1" in response.json()["detail"]) == (503, True)
