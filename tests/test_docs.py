"""Tables in the docs that must match the code."""

import re
import tomllib

from tests.support.programs import ROOT


def table(page, first_heading):
    """Return the rows of the table whose first column has this heading, as lists of cells."""
    text = (ROOT / "docs" / page).read_text()
    body = text.split(f"\n| {first_heading} |")[1].split("\n\n")[0]
    return [row.split("|")[1:] for row in body.splitlines()[2:]]


async def test_the_table_of_metrics_names_exactly_those_that_are_exported(serve, redis):
    exported = set()
    for store in (":memory:", redis.url):
        nudge = await serve(store=store)
        text = (await nudge.api.get("/metrics")).text
        exported.update(re.findall(r"^# TYPE (nudge_\w+)", text, re.MULTILINE))
    cells = " ".join(row[0] for row in table("monitoring.md", "metric"))
    assert sorted(re.findall(r"`(nudge_\w+)", cells)) == sorted(exported)


def test_the_table_of_packages_matches_the_layers_that_are_enforced():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    [layers] = [each["layers"] for each in contracts["contracts"] if each["type"] == "layers"]
    # The table leaves out the layers that are single modules.
    enforced = [
        {name for name in layer.split(" | ") if (ROOT / "nudge_scheduler" / name).is_dir()}
        for layer in layers
    ]
    rows = table("architecture.md", "package")
    assert [set(re.findall(r"`(\w+)`", row[0])) for row in rows] == list(filter(None, enforced))
