"""The docs: tables that must match the code, links, and terms."""

import re
import tomllib

from tests.support.programs import ROOT


def table(page, first_heading):
    """Return the rows of the table whose first column has this heading, as lists of cells."""
    text = (ROOT / "docs" / page).read_text()
    body = text.split(f"\n| {first_heading} |")[1].split("\n\n")[0]
    return [row.split("|")[1:] for row in body.splitlines()[2:]]


def documented_metrics():
    """Return each metric's name and type. Each type has its own table."""
    return [
        (name, kind)
        for kind in ("histogram", "counter", "gauge")
        for row in table("monitoring.md", kind)
        for name in re.findall(r"`(nudge_\w+)", row[0])
    ]


async def test_the_tables_of_metrics_name_exactly_those_that_are_exported(serve, redis):
    exported = set()
    for store in (":memory:", redis.url):
        nudge = await serve(store=store)
        text = (await nudge.api.get("/metrics")).text
        exported.update(re.findall(r"^# TYPE (nudge_\w+) (\w+)", text, re.MULTILINE))
    assert sorted(documented_metrics()) == sorted(exported)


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


def anchors(page):
    """Return the anchors that GitHub gives a page's headings."""
    prose = re.sub(r"(?s)```.*?```", "", page.read_text())
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert broken == []


def test_only_the_reference_pages_name_the_parameters_of_policies():
    reference = {"policies", "tuning", "settings", "architecture", "benchmarks"}
    term = re.compile(r"\b(x[123]|gamma|boost)\b", re.IGNORECASE)
    naming = {page.stem for page in ROOT.glob("docs/*.md") if term.search(page.read_text())}
    assert naming <= reference
