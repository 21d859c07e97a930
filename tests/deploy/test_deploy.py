"""What can be checked of deploy/ without a container engine."""

import re
import sys
from pathlib import Path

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
    settings = settings_of({each["name"]: each.get("value", "secret") for each in container["env"]})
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
