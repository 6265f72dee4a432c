"""Distributions: error bars over one observable, and heat maps over two or over time."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from analyzer.plots import marks, naming
from analyzer.plots.layout import Chart, Panel
from schemas.arrays import Floats
from schemas.results import Archives, Caution, Row, cautions_of, grouped

_MOST_BARS = 50
_MOST_TIMES = 9
_MOST_CELLS = 300  # along each side of a heat map


def distributions(rows: Sequence[Row], archives: Archives) -> Chart:
    if len(grouped(rows, ["time"])) > _MOST_TIMES:
        return _over_time(rows, archives)
    panels = [
        Panel(naming.panel_title(own, archives, "time", "archive"), partial(_histogram, own))
        for own in grouped(
            rows, ["observable", "statistic", "parameter", "time", "archive"]
        ).values()
    ]
    title = naming.chart_title(rows, archives, "95% intervals")
    return Chart(title, panels, naming.remarks(rows))


def _histogram(rows: list[Row], axes: Axes) -> None:
    values = np.unique(marks.column(rows, "value"))
    gap = np.diff(values).min() if len(values) > 1 else 1.0
    # The bound on a value that was never seen would look like a mode.
    rows = [row | {"high": 0.0} if Caution.NEVER_SEEN in cautions_of(row) else row for row in rows]
    by_method = marks.by_method(rows)
    for offset, (own, style) in zip(marks.dodges(len(by_method)), by_method, strict=True):
        x = marks.column(own, "value")
        if len(values) > _MOST_BARS:
            marks.band(axes, x, own, style)
            continue
        heights, width = np.nan_to_num(marks.column(own, "estimate")), 0.6 * gap / len(by_method)
        axes.bar(x + offset * gap, heights, width, color=style["color"], alpha=0.25)
        marks.bars(axes, x + offset * gap, own, style)
    if len(values) < 3:
        axes.set_xlim(values[0] - 1.5 * gap, values[-1] + 1.5 * gap)
    axes.ticklabel_format(axis="x", useOffset=False)
    if not (values % 1).any():
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    marks.label_axes(axes, rows[0].get("axis", "value"), naming.quantity_name(rows[0]))


def _levels(rows: Sequence[Row]) -> Sequence[Row]:
    """Without the derivatives, whose signs a heat map would not show."""
    return [row for row in rows if not row["parameter"]] or rows


def _over_time(rows: Sequence[Row], archives: Archives) -> Chart:
    panels = []
    for own in grouped(_levels(rows), ["observable", "statistic", "archive", "method"]).values():
        points = np.array([marks.column(own, "time"), marks.column(own, "value")])
        draw = partial(_heat_map, points, own, ("time", "value"), False)
        panels.append(Panel(naming.panel_title(own, archives, "archive", "method"), draw))
    return Chart(naming.chart_title(rows, archives, "over time"), panels, naming.remarks(rows))


def joint(rows: Sequence[Row], archives: Archives) -> Chart:
    """Of more than two observables, each pair, summed over the others."""
    panels = []
    for own in grouped(_levels(rows), ["observable", "time", "archive", "method"]).values():
        points = np.array([row["value"] for row in own], float).T
        names = _parts(str(own[0]["observable"]), len(points))
        title = naming.panel_title(own, archives, "time", "archive", "method")
        for i, j in combinations(range(len(points)), 2):
            draw = partial(_heat_map, points[[i, j]], own, (names[i], names[j]), True)
            panels.append(Panel(title, draw))
    title = naming.chart_title(rows, archives, "joint")
    return Chart(title, panels, naming.remarks(rows), height=3.8 if len(panels) < 3 else 0)


def _parts(text: str, count: int) -> list[str]:
    """The expressions that were joined by commas, which may hold commas in brackets."""
    parts: list[str] = []
    for piece in text.split(","):
        inside = parts and parts[-1].count("(") > parts[-1].count(")")
        parts.append(f"{parts.pop()},{piece}" if inside else piece)
    return parts if len(parts) == count else [f"value {k + 1}" for k in range(count)]


def _heat_map(
    points: Floats, rows: list[Row], names: tuple[str, str], joint: bool, axes: Axes
) -> None:
    edges = [_edges(points[0]) if joint else _between(np.unique(points[0])), _edges(points[1])]
    weights = np.nan_to_num(marks.column(rows, "estimate"))
    cells = np.histogram2d(points[0], points[1], edges, weights=weights)[0].T
    # A root scale shows the tails without letting them take over.
    norm = PowerNorm(0.5, vmin=0, vmax=_brightest(cells, joint))
    shown = np.ma.masked_less_equal(cells, 0)
    mesh = axes.pcolormesh(*edges, shown, cmap="viridis_r", norm=norm, rasterized=True)
    bar = axes.figure.colorbar(
        mesh, ax=axes, extend="max" if cells.max() > mesh.norm.vmax else "neither"
    )
    bar.set_label(f"{naming.quantity_name(rows[0])} in a cell", fontsize=9, parse_math=False)
    bar.ax.tick_params(labelsize=8)
    for axis, values in zip((axes.xaxis, axes.yaxis), points, strict=True):
        axis.set_major_locator(MaxNLocator("auto", integer=not (values % 1).any(), min_n_ticks=1))
    marks.label_axes(axes, *names)


def _brightest(cells: Floats, joint: bool) -> float:
    """Over time, a certain start or end must not wash out all that lies between."""
    peaks = cells.max(axis=0)
    spread = peaks[peaks < 0.5]
    return float(peaks.max() if joint or not len(spread) else np.quantile(spread, 0.75)) or 1.0


def _edges(values: Floats) -> Floats:
    """Equal cells, each around the same number of possible values."""
    distinct = np.unique(values)
    gap = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    span = distinct[-1] - distinct[0] + gap
    width = gap * np.ceil(span / gap / _MOST_CELLS)
    return np.asarray(distinct[0] - gap / 2 + width * np.arange(np.ceil(span / width - 1e-9) + 1))


def _between(times: Floats) -> Floats:
    return np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
