"""Turns short declarations of rows and panels into a dashboard, with Grafana's own SDK."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from string import ascii_uppercase
from typing import Self, TypeVar

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models

from deploy.grafana.promql import RATE_INTERVAL

DATASOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
GRID_WIDTH, PANELS_ACROSS, TILE_HEIGHT, GRAPH_HEIGHT = 24, 4, 4, 7
INTERVAL_NOTE = (
    "Rates, percentiles and peaks cover Grafana's rate interval before each point: "
    "at least four scrapes, and more when you zoom out. "
    "If Prometheus scrapes less often than the data source says, rates cover 4 minutes."
)
INSTANT_NOTE = "Each point is the value that was scraped at that time."

Builder = TypeVar("Builder", stat.Panel, timeseries.Panel)


@dataclass
class Panel:
    """What tiles and graphs share. `queries` maps each legend to its PromQL."""

    title: str
    unit: str
    description: str
    queries: dict[str, str] = field(default_factory=dict)

    def show(self, legend: str, expression: str) -> Self:
        if legend in self.queries:
            raise ValueError(f"The panel {self.title!r} already shows {legend!r}.")
        self.queries[legend] = expression
        return self

    def _fill(self, builder: Builder, instant: bool) -> Builder:
        builder.title(self.title).description(self.description)
        builder.unit(self.unit).datasource(DATASOURCE)
        for index, (legend, expression) in enumerate(self.queries.items()):
            query = prometheus.Dataquery().expr(expression).legend_format(legend)
            query.ref_id(ascii_uppercase[index]).datasource(DATASOURCE)
            builder.with_target(query.instant() if instant else query.range())
        return builder


@dataclass
class Tile(Panel):
    """A panel that shows current values. Its title says which window they cover."""

    colors: list[models.Threshold] = field(default_factory=lambda: [models.Threshold(None, "text")])
    names: dict[str, models.ValueMappingResult] = field(default_factory=dict)

    def color(self, lowest: str, **starts: float) -> Self:
        """Set the color of low values, and the value at which each other color starts."""
        steps = [models.Threshold(start, color) for color, start in starts.items()]
        self.colors = [models.Threshold(None, lowest), *steps]
        return self

    def name_values(self, names: Mapping[int, tuple[str, str]]) -> Self:
        """Show a text on a background color in place of each of these values."""
        self.names = {str(code): models.ValueMappingResult(*shown) for code, shown in names.items()}
        return self

    def builder(self) -> stat.Panel:
        # A range query would keep showing the last value of a scheduler that has since died.
        tile = self._fill(stat.Panel(), instant=True).no_value("No data")
        tile.reduce_options(common.ReduceDataOptions().calcs(["last"]))
        tile.graph_mode(styles.BigValueGraphMode.NONE)
        tile.color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.THRESHOLDS))
        absolute = dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE)
        tile.thresholds(absolute.steps(self.colors))
        if len(self.queries) > 1 or any("{{" in legend for legend in self.queries):
            tile.text_mode(styles.BigValueTextMode.VALUE_AND_NAME)
        if self.names:
            tile.color_mode(styles.BigValueColorMode.BACKGROUND)
            return tile.mappings([models.ValueMap(self.names)])
        # A share or a percentile of no requests is NaN.
        blank = models.ValueMappingResult("None counted", "text")
        nan = models.DashboardSpecialValueMapOptions(models.SpecialValueMatch.NA_N, blank)
        return tile.mappings([models.SpecialValueMap(nan)])


class Graph(Panel):
    """A panel that shows values over time. The window of each point is added to its description."""

    def builder(self) -> timeseries.Panel:
        windowed = any(RATE_INTERVAL in expression for expression in self.queries.values())
        graph = self._fill(timeseries.Panel(), instant=False).min(0)
        graph.description(f"{self.description} {INTERVAL_NOTE if windowed else INSTANT_NOTE}")
        legend = common.VizLegendOptions().show_legend(True)
        legend.display_mode(styles.LegendDisplayMode.LIST).placement(styles.LegendPlacement.BOTTOM)
        tooltip = common.VizTooltipOptions().mode(styles.TooltipDisplayMode.MULTI)
        return graph.legend(legend).tooltip(tooltip.sort(styles.SortOrder.DESCENDING))


@dataclass
class Row:
    """A titled group of panels. Their sizes and positions follow from their number and order."""

    title: str
    panels: list[Tile | Graph] = field(default_factory=list)

    def tile(self, title: str, unit: str, description: str) -> Tile:
        self.panels.append(tile := Tile(title, unit, description))
        return tile

    def graph(self, title: str, unit: str, description: str) -> Graph:
        self.panels.append(graph := Graph(title, unit, description))
        return graph

    def builders(self) -> list[stat.Panel | timeseries.Panel]:
        """Size the panels so that they fill the grid's width, in as few even lines as possible."""
        count = len(self.panels)
        if GRID_WIDTH % count == 0 and all(isinstance(panel, Tile) for panel in self.panels):
            lines, height = 1, TILE_HEIGHT
        else:
            lines, height = math.ceil(count / PANELS_ACROSS), GRAPH_HEIGHT
        lengths = [(count + line) // lines for line in reversed(range(lines))]
        widths = [GRID_WIDTH // length for length in lengths for _ in range(length)]
        return [
            panel.builder().span(width).height(height)
            for panel, width in zip(self.panels, widths, strict=True)
        ]


def to_json(expanded: Sequence[Row], collapsed: Sequence[Row]) -> str:
    """Return the dashboard as Grafana imports it."""
    board = dashboard.Dashboard("Nudge Scheduler").uid("nudge-scheduler")
    board.description("Generated from deploy/grafana/dashboard.py by `make dashboard`.")
    board.refresh("10s").time("now-30m", "now").tooltip(models.DashboardCursorSync.CROSSHAIR)
    source = dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
    job = dashboard.QueryVariable("job").label("Job").datasource(DATASOURCE)
    job.query("label_values(nudge_build_info, job)")
    job.refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
    board.with_variable(source).with_variable(job)

    # Grafana expects an expanded row's panels after it, and a collapsed row's panels inside it.
    ids = itertools.count(1)
    for row in expanded:
        board.with_row(dashboard.Row(row.title).id(next(ids)))
        for panel in row.builders():
            board.with_panel(panel.id(next(ids)))
    for row in collapsed:
        header = dashboard.Row(row.title).id(next(ids)).collapsed(True)
        for panel in row.builders():
            header.with_panel(panel.id(next(ids)))
        board.with_row(header)
    return json.dumps(board.build(), cls=JSONEncoder, indent=1, sort_keys=True) + "\n"
