import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from pytest import approx

from loadgen import mixes
from nudge_scheduler.analytic import Choice, InputError, Workload, read_trace, simulate, tune
from nudge_scheduler.cli.policy_file import write_policy
from nudge_scheduler.settings.sources import Sources
from tests.support.programs import json_of, nudge

LOGS = Path(__file__).parents[1] / "fixtures/logs"


def test_fcfs_is_recommended_if_sizes_cannot_be_predicted():
    workload = Workload.replay(read_trace(LOGS / "unpredictable.csv.gz"))
    assert tune(workload, policy="boost", target="mean").settings == {"policy": "fcfs"}
    assert tune(workload, policy="boost", target="mean", estimates="exact").ratio < 0.9


@pytest.mark.slow
def test_the_questions_come_in_order_with_the_peak_and_the_timeout():
    text = " ".join(nudge("tune", "--trace", LOGS / "peak_overload.csv.gz").stdout.split())
    assert float(re.search(r"peak it is ([\d.]+),", text)[1]) == approx(6, abs=0.5)
    parts = "queue form", "past the queue timeout", "more slots", "too short to tell", "nudge serve"
    assert re.search(".*".join(parts), text)
    assert re.search(r"it would take about [\d,]+", text)


@pytest.mark.slow
def test_a_load_over_one_gets_advice_on_slots():
    result = json_of(
        nudge("tune", "--trace", LOGS / "unpredictable.csv.gz", "--load=2.5", "--json")
    )
    assert "--slots 3 or more" in result["verdict"]
    assert result["queue"]["more"][-1]["p99"] < result["queue"]["now"]["p99"] / 10


@pytest.mark.slow
def test_the_file_and_the_command_include_every_setting_that_was_simulated(tmp_path):
    arrivals, sizes = Workload.poisson("hyperexp:mean=50ms", 0.8, 2).jobs(6000, seed=0)
    with (log := tmp_path / "log").open("w") as file:
        for n, (arrival, size) in enumerate(zip(arrivals, sizes, strict=True)):
            entry = {"arrival": 1.7e9 + arrival, "service_s": size, "path": f"/u/name-{n:x}/run"}
            print(json.dumps(entry | {"features": {"length": 0, "header:N": size}}), file=file)
    flags = "--slots=2", "--route=/u/{name}/run", "--target=mean", f"--output={tmp_path}/n.toml"
    result = json_of(nudge("tune", "--trace", log, *flags, "--json"))
    assert result["ratio"] < result["interval"][1] < 1
    settings = Sources({"backend": ["http://a"]}, tmp_path / "n.toml").load()
    assert (settings.slots, settings.route) == (2, ["/u/{name}/run"])
    assert list(map(str, settings.feature)) == ["header:N"]
    assert {"/u/{name}/run", "header:N", settings.policy} <= set(shlex.split(result["command"]))


@pytest.mark.slow
def test_the_predicted_ratio_is_that_of_the_simulated_server():
    workload = mixes.recording("thumbnails-quiet")
    tuning = tune(workload, policy="boost", target="mean")
    served = simulate(workload, Choice(**tuning.settings), estimates="learned", warm_up=1940)
    assert tuning.ratio == served.ratio("mean").value < 0.8


@pytest.mark.parametrize(
    ("earlier", "total", "slots"),
    [
        ('backend = ["http://a", "http://b"]\nslots = 1', 6, 3),
        ('backend = ["http://a", "http://b"]\nslots = 1', 3, 1),
        ("slots = 4", 1, 4),
        ('[priority]\n"/a" = "low"', 2, 2),
    ],
)
def test_slots_are_written_for_each_backend(tmp_path, earlier, total, slots):
    (file := tmp_path / "n.toml").write_text(earlier)
    write_policy(file, {"policy": "auto", "slots": total})
    assert tomllib.loads(file.read_text()) == tomllib.loads(earlier) | {
        "policy": "auto",
        "slots": slots,
    }


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_table_keeps_keys_that_are_spelled_like_settings(tmp_path, newline):
    earlier = 'x1 = 3\n\n[tenant_weight]\nreserve = 2\npolicy = 3\n"a\u2028b" = 4'
    (file := tmp_path / "n.toml").write_text(earlier, "utf-8", newline=newline)
    write_policy(file, {"policy": "auto"})
    assert tomllib.loads(file.read_text("utf-8")) == {
        "policy": "auto",
        "tenant_weight": {"reserve": 2, "policy": 3, "a\u2028b": 4},
    }


def test_deeply_nested_toml_is_rejected(tmp_path):
    (file := tmp_path / "n.toml").write_text("route = " + "[" * 5000 + "]" * 5000)
    with pytest.raises(InputError, match="nests too deep"):
        Sources({}, file).load()


@pytest.mark.slow
@pytest.mark.parametrize("name", mixes.RECORDINGS)
def test_a_log_too_short_to_show_the_far_tail_gets_nothing_that_looks_far_worse_there(name):
    tuning = tune(mixes.recording(name), policy="auto", target="mean", jobs=3000)
    assert tuning.ratio < 0.9
    assert tuning.policy["p999"] <= 1.25 * tuning.fcfs["p999"]
