import socket
import stat
import tempfile
from pathlib import Path

import httpx
import pytest

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.server.unix_socket import bind_unix
from nudge_scheduler.runtime.scheduler import Scheduler
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.units import UNIX_PEER, UnixAddress


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # pytest's folders may be too long.
        yield Path(folder, "proxy.sock")


def bound(path):
    return bind_unix(UnixAddress(str(path)), "--listen")


async def test_the_proxy_on_a_unix_socket_is_trusted_to_name_the_client(path, backend):
    ports = {"listen": f"unix:{path}", "api_listen": "127.0.0.1:0"}
    forwarded = {"x-forwarded-for": "192.0.2.66, 192.0.2.7", "x-forwarded-proto": "https"}
    async with (
        Scheduler(Settings(backend=backend.url, store=":memory:", **ports)) as scheduler,
        httpx.AsyncClient(transport=httpx.AsyncHTTPTransport(uds=str(path))) as client,
    ):
        for headers in (forwarded, {}):
            assert (await client.get("http://shop.test/", headers=headers)).status_code == 200
        assert scheduler.core.status_builder.status().listen == f"unix:{path}"
        index = {b"x-forwarded-for": b"192.0.2.66, 192.0.2.7"}
        assert scheduler.core.inspector.tenancy.client(index, UNIX_PEER) == "192.0.2.7"
    seen = [[call.headers.get(name) for name in forwarded] for call in backend.calls]
    assert seen == [list(forwarded.values()), [None, "http"]]
    assert not path.exists()


def test_a_stale_socket_is_replaced_and_a_live_one_is_left_alone(path):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(path))
    with bound(path):
        with pytest.raises(InputError, match="already in use"), bound(path):
            pass
        assert stat.S_IMODE(path.stat().st_mode) == 0o666


def test_a_scheduler_that_exits_leaves_its_successors_socket(path):
    with bound(path) as first:
        first.close()
        successor = bound(path)
        successor.__enter__()
    assert path.exists()
    successor.__exit__(None, None, None)
    assert not path.exists()


def test_a_path_that_cannot_be_used_is_refused_with_the_cause(path):
    path.write_text("data")
    for where, cause in (path, "is not a socket"), (path.parent / "no/such", "No such file"):
        with pytest.raises(InputError, match=cause), bound(where):
            pass
    assert path.read_text() == "data"


@pytest.mark.parametrize(
    ("listen", "cause"),
    [("unix:", "needs a path"), ("unix:/" + "a" * 200, "at most 103"), ("unix:/a", "our own")],
)
def test_a_bad_address_is_refused(listen, cause):
    with pytest.raises(ValueError, match=cause):
        Settings(listen=listen, backend="unix:/a")
