"""The dashboard's file and layout. tests/telemetry/test_prometheus.py runs it on live metrics."""

import json
import re
from collections import Counter

import pytest
import yaml

from deploy.grafana import dashboard, names
from deploy.grafana.layout import INSTANT_NOTE, INTERVAL_NOTE, Row, to_json
from deploy.grafana.promql import REMEMBERED, SLOW_RATE_INTERVAL, select
from tests.support.dashboard import (
    DASHBOARD,
    PANELS,
    TARGETS,
    health_shows,
    interpolate,
    queries_of,
)
from tests.support.programs import ROOT, program, run
from tests.test_docs import documented_metrics, table


@pytest.fixture
def expect(tmp_path):
    """Checks with promtool what queries return after an hour of these series. None is no data."""

    def check(series, expected):
        inputs = [
            {"series": select(name).replace('=~"$job"', '="nudge"'), "values": values}
            for name, values in series.items()
        ]
        cases = [
            {
                "expr": interpolate(query),
                "eval_time": "60m",
                "exp_samples": [] if value is None else [{"labels": "{}", "value": value}],
            }
            for query, value in expected.items()
        ]
        test = {"interval": "1m", "input_series": inputs, "promql_expr_test": cases}
        (tmp_path / "test.yml").write_text(json.dumps({"tests": [test]}))
        result = run(program("promtool"), "test", "rules", tmp_path / "test.yml")
        assert result.returncode == 0, result.stdout + result.stderr

    return check


def test_the_generated_file_is_current():
    is_current = dashboard.PATH.read_text() == dashboard.render()
    assert is_current, "Run `make dashboard`."


def test_links_to_the_released_dashboard_keep_working():
    assert DASHBOARD["uid"] == "nudge-scheduler"
    assert [each["name"] for each in DASHBOARD["templating"]["list"]] == ["datasource", "job"]


def test_every_metric_has_a_panel():
    queried = re.findall(r"(nudge_\w+?)(?:_bucket|_sum|_count)?\{", json.dumps(TARGETS))
    assert set(queried) == {name for name, _ in documented_metrics()}


def test_the_table_of_alerts_matches_the_rules():
    groups = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"]
    alerts = [rule for group in groups for rule in group["rules"] if "alert" in rule]
    documented = {row[0].strip(" `"): row[1].strip() for row in table("monitoring.md", "alert")}
    assert documented == {rule["alert"]: rule["labels"]["severity"] for rule in alerts}


def test_the_three_questions_fit_on_one_screen():
    visible = [each for each in DASHBOARD["panels"] if not each.get("collapsed")]
    assert [each["title"].partition("?")[0] for each in visible if each["type"] == "row"] == [
        "Is something wrong now",
        "Where does the time go",
        "Am I better off",
    ]
    # A grid unit is 38 pixels high, so this is about 800 pixels.
    assert max(each["gridPos"]["y"] + each["gridPos"]["h"] for each in visible) <= 21


@pytest.mark.parametrize("count", range(1, 12))
def test_any_number_of_panels_fills_a_row_without_overlap(count):
    row = Row("row")
    for _ in range(count):
        row.graph("graph", "s", "description").show("up", "up")
    [header] = json.loads(to_json([], [row]))["panels"]
    cells = Counter(
        (box["x"] + right, box["y"] + down)
        for box in (panel["gridPos"] for panel in header["panels"])
        for right in range(box["w"])
        for down in range(box["h"])
    )
    assert len(header["panels"]) == count
    assert cells == Counter((x, y) for x in range(24) for y in {y for _, y in cells})


def test_every_window_is_labelled():
    labels = {"$__range": ["selected range"], "5m": ["last 5 min"], None: ["now", "last minute"]}
    for panel in PANELS:
        queries = " ".join(target["expr"] for target in panel["targets"])
        windows = set(re.findall(r"\[(.*?)\]", queries)) - {REMEMBERED}
        assert SLOW_RATE_INTERVAL not in windows or "4 minutes" in panel["description"]
        [window] = windows - {SLOW_RATE_INTERVAL} or {None}
        if panel["type"] == "stat":
            assert panel["title"].rpartition(", ")[2] in labels[window]
            assert all(target["instant"] for target in panel["targets"])
        else:
            note = {"$__rate_interval": INTERVAL_NOTE, None: INSTANT_NOTE}[window]
            assert panel["description"].endswith(note)


def test_a_stall_after_an_hour_of_light_traffic_is_red(expect):
    series = {
        "up": "1x60",
        'nudge_requests_total{outcome="ok"}': "0+60x59 3540",
        "nudge_backend_up": "1x60",
        "nudge_queue_depth": "0x59 262",
        "nudge_oldest_wait_seconds": "0x59 25",
        "nudge_state": "0x59 2",
    }
    expected = {
        health_shows("Critical", "red"): 1,
        queries_of("Waiting, now")["waiting"]: 262,
        queries_of("Longest wait, now")["longest wait"]: 25,
    }
    expect(series, expected)


@pytest.mark.parametrize(
    ("values", "text", "color"),
    [
        ({"nudge_state": 0}, "Healthy", "green"),
        ({"nudge_state": 1}, "Warning", "orange"),
        ({"nudge_state": 1, "nudge_paused": 1}, "Paused", "orange"),
        ({"nudge_state": 1, "nudge_backend_up": 0}, "Backend down", "orange"),
        ({"nudge_state": 0, "nudge_discovered_addresses": 0}, "No addresses found", "orange"),
        ({"nudge_state": 2, "nudge_backend_up": 0}, "Critical", "red"),
        ({'nudge_state{instance="1"}': 0, 'nudge_state{instance="2"}': 2}, "Critical", "red"),
        ({"nudge_state": 2, "nudge_paused": 1}, "Critical (paused)", "red"),
        ({"nudge_state": 2, "nudge_line_held": 1}, "Circuit open", "red"),
        ({"nudge_state": 2, "nudge_redis_up": 0}, "Redis unreachable", "red"),
        ({"nudge_state": 0, 'up{instance="2"}': 0}, "Down", "red"),
    ],
)
def test_the_health_tile_shows_the_most_serious_problem(expect, values, text, color):
    series = {name: f"{value}x60" for name, value in ({"up": 1} | values).items()}
    expect(series, {health_shows(text, color): 1})


def test_the_health_tile_is_red_when_every_target_has_vanished(expect):
    expect({"up": "1x58 stale", "nudge_state": "0x58 stale"}, {health_shows("Down", "red"): 1})


@pytest.mark.parametrize("estimated", [True, False])
def test_the_comparison_names_its_one_baseline(expect, estimated):
    series = {}
    for histogram, count, seconds in [
        (names.RESPONSE, 60, 60),
        (names.FCFS, 60, 120),
        (names.NO_PROXY, 60 * estimated, 30 * estimated),
    ]:
        series |= {f"{histogram}_count": f"0+{count}x60", f"{histogram}_sum": f"0+{seconds}x60"}
    tile = queries_of("Time vs baseline, selected range")
    expected = {
        tile["mean vs no proxy"]: 2 if estimated else None,
        tile["mean vs first-come queue"]: None if estimated else 0.5,
    }
    expect(series, expected)
