"""The generated Grafana dashboard, as tests read it."""

import json

from tests.support.programs import ROOT

DASHBOARD = json.loads((ROOT / "deploy/grafana/nudge.json").read_text())
# A collapsed row keeps its panels inside itself.
PANELS = [
    panel
    for entry in DASHBOARD["panels"]
    for panel in (entry["panels"] if entry["type"] == "row" else [entry])
]
TARGETS = [target for panel in PANELS for target in panel["targets"]]


def queries_of(title):
    """Return a panel's queries by their legends."""
    [panel] = [each for each in PANELS if each["title"] == title]
    return {target["legendFormat"]: target["expr"] for target in panel["targets"]}


def interpolate(expression):
    """Fill in the variables, as Grafana would."""
    for name, value in {"$job": "nudge", "$__rate_interval": "5m", "$__range": "5m"}.items():
        expression = expression.replace(name, value)
    return expression


def health_shows(text, color):
    """Return a query that has a result only while the health tile shows this text and color."""
    [mapping] = PANELS[0]["fieldConfig"]["defaults"]["mappings"]
    codes = {(each["text"], each["color"]): code for code, each in mapping["options"].items()}
    return f"count(({queries_of('Health, now')['health']}) == {codes[text, color]})"
