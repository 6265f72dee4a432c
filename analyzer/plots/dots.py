"""Single estimates, each a dot on its interval: steady states and ranked sensitivities."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from analyzer.plots import marks, naming
from analyzer.plots.layout import Chart, Panel
from schemas.results import Archives, Row, about, grouped

_MOST_PANELS = 12
_MOST_RANKED = 60
_WIDE_RANGE = 300

# Each line of a panel: its name, and an estimate by each method.
Lines = list[tuple[str, list[Row]]]


def dots(rows: Sequence[Row], archives: Archives) -> Chart:
    """A few quantities each get their own scale. Many are ranked on a common one."""
    title = naming.chart_title(rows, archives, "95% intervals")
    quantities = grouped(rows, ["observable", "statistic", "parameter"]).values()
    if len(quantities) > _MOST_PANELS:
        return _ranked_observables(title, rows, archives)
    panels, longest = [], 0
    for own in quantities:
        lines = [
            (naming.archive_name(label, archives) if label else str(method or ""), alike)
            for (label, method), alike in _by_archive_or_method(own).items()
        ]
        draw = partial(_draw, lines, naming.quantity_name(own[0]))
        panels.append(Panel(naming.panel_title(own, archives, "time"), draw))
        longest = max(longest, len(own))
    return Chart(title, panels, naming.remarks(rows), _height(longest))


def _by_archive_or_method(rows: list[Row]) -> dict[tuple[str | None, object], list[Row]]:
    if len(by_archive := grouped(rows, ["archive"])) > 1:
        return {(label, None): own for (label,), own in by_archive.items()}
    return {(None, method): own for (method,), own in grouped(rows, ["method"]).items()}


def _ranked_observables(title: str, rows: Sequence[Row], archives: Archives) -> Chart:
    panels, remarks, longest = [], naming.remarks(rows), 0
    for own in grouped(rows, ["statistic", "parameter", "archive"]).values():
        by_observable = grouped(own, ["observable"]).values()
        lines = _largest([(naming.panel_title(r, archives), r) for r in by_observable], remarks)
        label = naming.archive_name(own[0]["archive"] or "", archives)
        label += "" if own[0]["time"] is None else f" t = {own[0]['time']:g}"
        panels.append(Panel(label, partial(_draw_wide, lines, naming.quantity_name(own[0]))))
        longest = max(longest, len(lines))
    return Chart(title, panels, remarks, _height(longest))


def sensitivities(rows: Sequence[Row], archives: Archives) -> Chart:
    """Each derivative times its parameter, which makes parameters of any units comparable."""
    values = [about(row, archives).get("parameters", {}).get(row["parameter"]) for row in rows]
    scaled = all(values)
    if scaled:
        rows = [_times(row, value) for row, value in zip(rows, values, strict=True)]
    panels, remarks, longest = [], naming.remarks(rows), 0
    for course in grouped(rows, ["observable", "statistic", "archive"]).values():
        # Of a time course, the time at which the parameters matter most.
        own = max(grouped(course, ["time"]).values(), key=_total_size)
        lines = _largest([(str(p), r) for (p,), r in grouped(own, ["parameter"]).items()], remarks)
        quantity = "p \N{MULTIPLICATION SIGN} " * scaled + f"d {own[0]['statistic']} / d p"
        title = naming.panel_title(own, archives, "time", "archive")
        panels.append(Panel(title, partial(_draw_from_zero, lines, quantity)))
        longest = max(longest, len(lines))
    if not scaled:
        remarks.append("Derivatives are in each parameter's own units, so compare them with care.")
    title = naming.chart_title(rows, archives, "ranked sensitivities, 95% intervals")
    return Chart(title, panels, remarks, _height(longest))


def _total_size(rows: list[Row]) -> float:
    return float(np.nansum(np.abs(marks.column(rows, "estimate"))))


def _times(row: Row, factor: float) -> Row:
    names = ("estimate", "low", "high")
    return row | {name: float(marks.column([row], name)[0]) * factor for name in names}


def _largest(lines: Lines, remarks: list[str]) -> Lines:
    remark = f"The {_MOST_RANKED} largest of {len(lines):,}."
    if len(lines) > _MOST_RANKED and remark not in remarks:
        remarks.append(remark)
    sizes = np.abs(marks.column([rows[0] for _, rows in lines], "estimate"))
    return [lines[i] for i in np.argsort(-sizes, kind="stable")[:_MOST_RANKED]]


def _height(lines: int) -> float:
    return 1.2 + 0.19 * max(lines, 3)


def _draw(lines: Lines, quantity: str, axes: Axes) -> None:
    placed = [row | {"place": k} for k, (_, rows) in enumerate(lines) for row in rows]
    by_method = marks.by_method(placed)
    offsets = marks.dodges(len(by_method)) * (len(placed) > len(lines))
    for offset, (own, style) in zip(offsets, by_method, strict=True):
        marks.bars(axes, marks.column(own, "place") + offset, own, style, sideways=True)
    marks.name_rows(axes, [name for name, _ in lines])
    marks.label_axes(axes, quantity)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=4)


def _draw_wide(lines: Lines, quantity: str, axes: Axes) -> None:
    _draw(lines, quantity, axes)
    sizes = np.abs(marks.column([rows[0] for _, rows in lines], "estimate"))
    sizes = sizes[sizes > 0]
    if len(sizes) and sizes.max() > _WIDE_RANGE * sizes.min():
        least = max(sizes.min(), 1e-6 * sizes.max())
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
        axes.autoscale(axis="x")


def _draw_from_zero(lines: Lines, quantity: str, axes: Axes) -> None:
    estimates = np.nan_to_num(marks.column([rows[0] for _, rows in lines], "estimate"))
    axes.use_sticky_edges = False
    axes.barh(range(len(lines)), estimates, height=0.6, color="#c9dcea")
    axes.axvline(0, color="0.4", lw=0.8)
    _draw(lines, quantity, axes)
