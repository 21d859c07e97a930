"""The alerts and the dashboard when one job scrapes every annotated pod, once a minute."""

import json
import re

import pytest

from tests.support.dashboard import TARGETS, health_shows, queries_of
from tests.support.programs import ROOT, program, run

JOB = "kubernetes-pods"
OURS = f'job="{JOB}",namespace="shop",pod="queue-0",instance="10.0.0.1:8081"'
STAGING = f'job="{JOB}",namespace="staging",pod="queue-0",instance="10.0.0.2:8081"'
SUCCESSOR = f'job="{JOB}",namespace="shop",pod="queue-1",instance="10.0.0.3:8081"'
STRANGER = f'job="{JOB}",namespace="shop",pod="mail",instance="10.0.0.4:8081"'
AT_OUR_OLD_ADDRESS = OURS.replace("queue-0", "mail")
ALWAYS, GONE = "1x20", "1x5 stale"


def scheduler(labels, values, up=None):
    return {
        f"up{{{labels}}}": up or values,
        f"nudge_slots{{{labels}}}": values,
        f"nudge_state{{{labels}}}": values.replace("1x", "0x"),
    }


@pytest.fixture
def expect(tmp_path):
    def check(series, expected):
        # Grafana's rate interval is 1m when it assumes a scrape every 15 s.
        cases = [
            {
                "expr": query.replace("$job", JOB).replace("$__rate_interval", "1m"),
                "eval_time": "15m30s",
                "exp_samples": [{"labels": "{}", "value": value}] if value else [],
            }
            for query, value in expected.items()
        ]
        inputs = [{"series": name, "values": values} for name, values in series.items()]
        test = {"interval": "1m", "input_series": inputs, "promql_expr_test": cases}
        file = {"rule_files": [str(ROOT / "deploy/prometheus/rules.yml")], "tests": [test]}
        (tmp_path / "test.yml").write_text(json.dumps(file))
        result = run(program("promtool"), "test", "rules", tmp_path / "test.yml")
        assert result.returncode == 0, result.stdout + result.stderr

    return check


CASES = {
    "a stranger is down": (scheduler(OURS, ALWAYS) | {f"up{{{STRANGER}}}": "0x20"}, 0),
    "ours was replaced": (scheduler(OURS, GONE) | scheduler(SUCCESSOR, ALWAYS), 0),
    "a stranger has our old address": (
        scheduler(OURS, GONE)
        | scheduler(SUCCESSOR, ALWAYS)
        | {f"up{{{AT_OUR_OLD_ADDRESS}}}": "_x7 0x13"},
        0,
    ),
    "ours vanished": (scheduler(OURS, GONE) | {f"up{{{STRANGER}}}": ALWAYS}, 1),
    "only staging is left": (scheduler(OURS, GONE) | scheduler(STAGING, ALWAYS), 1),
    "ours died": (scheduler(OURS, GONE, up="1x5 0x15"), 1),
    "one never started": (scheduler(OURS, ALWAYS) | {f'up{{{SUCCESSOR},app="nudge"}}': "0x20"}, 1),
}


@pytest.mark.parametrize("case", CASES)
def test_only_our_own_pods_count_as_down(expect, case):
    series, down = CASES[case]
    alerts = 'count(ALERTS{alertname="NudgeDown",alertstate="firing",namespace="shop"})'
    shown = health_shows("Down", "red") if down else health_shows("Healthy", "green")
    expect(series, {alerts: down, shown: 1})


def test_another_namespace_does_not_dilute_an_alert(expect):
    series = {
        f'nudge_requests_total{{{OURS},outcome="bad_gateway"}}': "0+10x20",
        f'nudge_requests_total{{{STAGING},outcome="ok"}}': "0+1000x20",
    }
    expect(series, {'count(ALERTS{alertname="NudgeFailing",namespace="shop"})': 1})


def test_a_rate_graph_has_data_and_leaves_out_a_replica_that_is_gone(expect):
    series = {
        f"nudge_backend_requests_total{{{OURS}}}": "0+60x14 stale",
        f"nudge_backend_requests_total{{{SUCCESSOR}}}": "0+120x20",
    }
    expect(series, {f"round({queries_of('Requests by backend')['{{backend}}']})": 2})


def test_no_rate_depends_on_grafanas_interval_alone():
    for expression in (target["expr"] for target in TARGETS):
        assert not re.search(r"rate\([^\[]*\[\$__rate_interval\]\)(?! or \(rate\()", expression)
