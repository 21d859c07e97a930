import socket

import pytest

from nudge_scheduler.cli.reference import reference
from nudge_scheduler.errors import InputError
from nudge_scheduler.runtime.scheduler import Scheduler
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.settings.sources import Sources, stray_variables
from tests.support.programs import ROOT, nudge, refusal

BACKEND = {"backend": ["http://127.0.0.1:1"]}


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path, monkeypatch):
    config = tmp_path / "nudge.toml"
    config.write_text('backend = "http://a"\nslots = 2\nmax-queue = 2\nqueue_timeout = "2m"')
    monkeypatch.setenv("NUDGE_SLOTS", "3")
    monkeypatch.setenv("NUDGE_MAX_QUEUE", "3")
    monkeypatch.setenv("NUDGE_BACKEND", "http://b/, https://c/base/")
    settings = Sources({"slots": "4"}, config).load()
    assert (settings.slots, settings.max_queue, settings.queue_timeout) == (4, 3, 120)
    assert settings.backend == ["http://b", "https://c/base"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"backend": []}, "--backend is required"),
        ({"backend": ["localhost:9000"]}, "--backend: must be an http"),
        ({"backend": ["http://a", "http://A/"]}, "twice"),
        ({"slots": "0"}, "--slots: must be greater than or equal to 1"),
        ({"slots": "1.5"}, "--slots: must be a valid integer"),
        ({"queue_timeout": "0"}, "--queue-timeout: must be greater than 0"),
        ({"queue_timeout": "soon"}, "--queue-timeout: 'soon' is not a duration"),
        ({"max_body": "lots"}, "--max-body: 'lots' is not a number of bytes"),
        ({"policy": "lifo"}, "--policy: must be one of fcfs"),
        ({"x1": "2", "x2": "1"}, "--x2 must be at least --x1"),
        ({"x1": "2", "x3": "1"}, "--x3 must be at least --x1"),
        ({"listen": "8080"}, "--listen: '8080' is not HOST:PORT"),
        ({"health_path": "health"}, "--health-path: must start with '/'"),
        ({"health_path": "/health\n"}, "--health-path: must .* no spaces"),
        ({"route": ["models/*"]}, "--route: must start with '/'"),
        ({"redis_prefix": "{a}"}, "--redis-prefix: must be letters"),
        ({"api_token": ""}, "--api-token: may not be empty"),
        ({"store": ""}, "--store: may not be empty"),
        ({"backend": ["http://localhost:8080"]}, "our own proxy port"),
        ({"backend": ["http://127.0.0.1"], "listen": "0.0.0.0:80"}, "our own proxy port"),
        ({"trusted_proxy": ["lb"]}, "--trusted-proxy: 'lb'"),
    ],
)
def test_a_bad_setting_is_named_with_its_bound(flags, message):
    with pytest.raises(InputError, match=message):
        Sources(BACKEND | flags).load()


@pytest.mark.parametrize("url", ["http://app:8080", "http://127.0.0.2:8080", "http://[::1]:8080"])
def test_a_backend_elsewhere_may_have_the_proxys_port(url):
    assert Sources({"backend": [url]}).load().backend == [url]


def test_a_misspelt_variable_is_named_but_not_its_value(monkeypatch):
    names = "NUDGE_API_TOKN", "NUDGE_CONFIG", "NUDGE_SLOTS", "NUDGE_ZZZ", "PATH"
    monkeypatch.setattr("os.environ", dict.fromkeys(names, "secret"))
    assert list(stray_variables()) == [
        "the variable 'NUDGE_API_TOKN' is no setting, and is ignored; "
        "did you mean 'NUDGE_API_TOKEN'?",
        "the variable 'NUDGE_ZZZ' is no setting, and is ignored",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot = 2", "unknown key 'slot'; did you mean 'slots'"),
        ("slots = ", "is not TOML"),
        ("slots = true", "slots in .*nudge.toml: must not be true or false"),
        ("x1 = nan", "x1 in .*: must be greater than 0"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "nudge.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Sources(BACKEND, tmp_path / "nudge.toml").load()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "nudge.toml").write_text("slots = 7\r\n", encoding)
    assert Sources(BACKEND, tmp_path / "nudge.toml").load().slots == 7


@pytest.mark.slow
def test_a_taken_port_stops_start_up(timed_backend):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        flags = ["--listen=127.0.0.1:0", f"--api-listen={address}", "--store=:memory:"]
        message = refusal(nudge("serve", "--backend", timed_backend(), *flags))
    assert f"--api-listen: cannot listen on {address}: Address already in use" in message


@pytest.mark.slow
async def test_a_store_that_another_process_has_open_stops_start_up(
    serve_process, backend, tmp_path
):
    await serve_process("--backend", backend.url)
    flags = ["--listen=127.0.0.1:0", "--api-listen=127.0.0.1:0", f"--store={tmp_path}/jobs.db"]
    assert "another process" in refusal(nudge("serve", "--backend", backend.url, *flags))


def test_the_reference_is_in_step_with_the_code():
    assert (ROOT / "docs/settings.md").read_text() == reference(), "run `make settings`"


def test_the_room_for_bypassed_requests_allows_for_every_workers_slots():
    settings = Settings(app="a:b", workers=4, slots=50, max_queue=0, store=":memory:")
    assert Scheduler(settings).core.bypass.bound == 2048
