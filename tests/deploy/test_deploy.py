"""What can be checked of deploy/ without a container engine."""

import errno
import re
import socket
import sys
from pathlib import Path

import httpx
import pytest
import typer.main
import yaml

from loadgen.cli import app as loadgen_app
from nudge_scheduler.cli.main import app as nudge_app
from nudge_scheduler.settings.declarations import Settings, state_folder
from tests.support.programs import ROOT, program, run

DEPLOY = ROOT / "deploy"
IMAGE = dict(re.findall(r"(NUDGE_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))


def settings_of(variables):
    """Fails on a variable that does not exist, or a value that is rejected."""
    return Settings(
        **{name.removeprefix("NUDGE_").lower(): v for name, v in (IMAGE | variables).items()}
    )


def variables_of(path):
    """Return the scheduler's variables in a manifest, as they would be in the namespace shop."""
    manifest = next(yaml.safe_load_all(path.read_text().replace("$(POD_NAMESPACE)", "shop")))
    if "services" in manifest:
        return manifest["services"]["nudge"]["environment"]
    [container] = manifest["spec"]["template"]["spec"]["containers"]
    variables = {each["name"]: each.get("value", "secret") for each in container["env"]}
    assert next(iter(variables)) == "POD_NAMESPACE"  # Kubernetes expands only earlier variables.
    return {name: value for name, value in variables.items() if name.startswith("NUDGE_")}


def check_flags(name, subcommand, *arguments):
    group = typer.main.get_command({"nudge": nudge_app, "nudge-loadgen": loadgen_app}[name])
    known = {flag for parameter in group.commands[subcommand].params for flag in parameter.opts}
    assert {word.partition("=")[0] for word in arguments if word.startswith("-")} <= known


@pytest.mark.parametrize("path", sorted(DEPLOY.glob("compose*.yml")), ids=lambda path: path.name)
def test_compose_uses_real_flags_variables_and_files(path):
    assert (
        run(
            sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec", path
        ).returncode
        == 0
    )
    services = yaml.safe_load(path.read_text())["services"]
    for service in services.values():
        if "build" in service:
            check_flags(*service["command"])
        for volume in service.get("volumes", []):
            assert not volume.startswith(".") or (DEPLOY / volume.partition(":")[0]).exists()
    settings = settings_of(services["nudge"]["environment"])
    assert int(services["nudge"]["stop_grace_period"][:-1]) > settings.drain_timeout + 5


@pytest.mark.parametrize(
    "path", sorted(DEPLOY.glob("kubernetes/*.yml")), ids=lambda path: path.name
)
def test_kubernetes_leaves_time_to_drain(path):
    pod = next(yaml.safe_load_all(path.read_text()))["spec"]["template"]["spec"]
    [container] = pod["containers"]
    settings = settings_of(variables_of(path))
    assert pod["terminationGracePeriodSeconds"] > settings.drain_delay + settings.drain_timeout + 5
    assert container["readinessProbe"]["httpGet"]["path"] == "/readyz"


@pytest.mark.parametrize(
    "path", sorted(DEPLOY.glob("kubernetes/*.yml")), ids=lambda path: path.name
)
def test_kubernetes_pods_meet_the_restricted_security_level(path):
    pod = next(yaml.safe_load_all(path.read_text()))["spec"]["template"]["spec"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    for container in pod["containers"]:
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}


def test_the_statefulset_has_a_headless_service():
    workload, *services = yaml.safe_load_all((DEPLOY / "kubernetes/single.yml").read_text())
    named = {service["metadata"]["name"]: service["spec"] for service in services}
    assert named[workload["spec"]["serviceName"]]["clusterIP"] == "None"
    assert "clusterIP" not in named["nudge"]  # clients get an address that outlives the pod


def test_the_image_is_not_root_and_copies_files_that_exist():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)
    for sources in re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.MULTILINE):
        assert all((ROOT / source).exists() for source in sources.split())


def test_the_systemd_unit(tmp_path):
    unit = (DEPLOY / "systemd/nudge.service").read_text()
    check_flags(*re.search(r"ExecStart=/opt/nudge/bin/(.*)", unit)[1].split())
    (tmp_path / "nudge.service").write_text(
        unit.replace("/opt/nudge/bin", str(Path(sys.executable).parent))
    )
    result = run(program("systemd-analyze"), "verify", tmp_path / "nudge.service")
    assert result.returncode == 0
    assert "nudge.service" not in result.stderr
    assert "RestartPreventExitStatus" not in unit


@pytest.mark.parametrize("stated", [None, "redis://redis.test"])
def test_the_unit_and_the_image_leave_the_store_to_the_operator(stated, monkeypatch):
    unit = (DEPLOY / "systemd/nudge.service").read_text().replace("%S", "/var/lib")
    for text in (unit, (DEPLOY / "Dockerfile").read_text()):
        assert not re.search("--store|NUDGE_STORE=", text)
        monkeypatch.setenv("XDG_STATE_HOME", re.search(r"XDG_STATE_HOME=(\S+)", text)[1])
        settings = Settings(backend="http://backend.test", store=stated)
        assert (settings.store or str(state_folder())) == (stated or "/var/lib/nudge")


@pytest.mark.slow
async def test_a_flag_that_hides_a_variable_is_warned_of(serve_process, backend):
    nudge = await serve_process("--backend", backend.url, prefix=["env", "NUDGE_STORE=:memory:"])
    assert "--store wins over NUDGE_STORE" in nudge.child.output


@pytest.mark.parametrize(
    "name",
    ["compose.yml", "compose.redis.yml", "kubernetes/single.yml", "kubernetes/replicated.yml"],
)
async def test_the_backend_has_an_absolute_name_and_a_new_name_keeps_the_jobs(
    name, serve, backends, request, tmp_path, monkeypatch
):
    settings = settings_of(variables_of(DEPLOY / name))
    assert re.fullmatch(r"dns\+http://[\w.]+\.:9000", variables_of(DEPLOY / name)["NUDGE_BACKEND"])
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    before = {"store": None}
    if "redis" in name or "replicated" in name:
        before = {"store": request.getfixturevalue("redis").url}
        after = before | settings.model_dump(include={"redis_prefix"}, exclude_unset=True)
    else:
        after = {"store": settings.store.replace("/var/lib", str(tmp_path))}
    old = await serve(**before)
    job = await old.submit("/", delay="1h")
    await old.stop()
    new = await serve(backend=(await backends()).url, **after)
    assert (await new.job(job))["id"] == job


@pytest.mark.parametrize("has_ipv6", [True, False])
async def test_the_image_listens_on_every_family_that_the_host_has(
    serve, backend, monkeypatch, has_ipv6
):
    class WithoutIpv6(socket.socket):
        """A socket of a kernel that was started with ipv6.disable=1."""

        def __init__(self, family=-1, *others, **named):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")
            super().__init__(family, *others, **named)

    if not has_ipv6:
        monkeypatch.setattr(socket, "socket", WithoutIpv6)
    elif not socket.has_dualstack_ipv6():
        pytest.skip("this host has no IPv6")
    nudge = await serve(
        listen=IMAGE["NUDGE_LISTEN"].replace("8080", "0"),
        api_listen=IMAGE["NUDGE_API_LISTEN"].replace("8081", "0"),
        api_token="secret",
    )
    proxy, api = nudge.scheduler.proxy_address.port, nudge.scheduler.api_address.port
    async with httpx.AsyncClient(trust_env=False) as client:
        for host in ["127.0.0.1", "[::1]"][: 1 + has_ipv6]:
            assert (await client.get(f"http://{host}:{api}/healthz")).status_code == 200
            await client.get(f"http://{host}:{proxy}/")
            assert (b"X-Forwarded-For", host.strip("[]").encode()) in backend.calls[-1].fields
