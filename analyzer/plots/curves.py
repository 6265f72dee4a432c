"""Estimates along an axis: time courses, survival, autocorrelation and sweeps."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from analyzer.plots import marks, naming
from analyzer.plots.layout import Chart, Panel, literal
from schemas.results import Archives, Row, grouped

_QUANTITY = ("observable", "statistic", "parameter")
_WIDE_RANGE = 30


def curves(rows: Sequence[Row], archives: Archives, axis: str) -> Chart:
    labels = [label for (label,) in grouped(rows, ["archive"])]
    panels = [
        Panel(naming.panel_title(own, archives), partial(_curves, own, archives, axis, labels))
        for own in grouped(rows, _QUANTITY).values()
    ]
    title = naming.chart_title(rows, archives, "95% intervals")
    return Chart(title, panels, naming.remarks(rows))


def _curves(rows: list[Row], archives: Archives, axis: str, labels: list[str], axes: Axes) -> None:
    methods = [method for (method,) in grouped(rows, ["method"])]
    for (label, method), own in grouped(rows, ["archive", "method"]).items():
        style = marks.style_of(method, methods)
        if len(labels) > 1:
            # Dashes still tell the methods apart, and markers now tell the archives.
            name = literal(f"{method}, {naming.archive_name(label, archives)}", 28, 2)
            style = marks.numbered(labels.index(label)) | {"linestyle": style["linestyle"]}
            style["label"] = name
        marks.band(axes, marks.column(own, axis), own, style)
    first = rows[0]
    if first["statistic"] == "survival":
        axes.set_ylim(-0.02, 1.02)
    if first["statistic"] == "probability" and first["parameter"] is None:
        _logarithmic(axes, rows)
    if first["statistic"] == "autocorrelation" or first["parameter"] is not None:
        axes.axhline(0, color="0.8", lw=0.8, zorder=0)
    marks.label_axes(axes, axis, naming.quantity_name(first))


def _logarithmic(axes: Axes, rows: list[Row]) -> None:
    """An interval that reaches zero runs off the bottom."""
    estimates = marks.column(rows, "estimate")
    if len(seen := estimates[estimates > 0]):
        axes.set_yscale("log")
        axes.set_ylim(seen.min() / 3, seen.max() * 3)


def swept_parameter(rows: Sequence[Row], archives: Archives) -> str | None:
    """The one value in which the archives differ, if there is one."""
    own = [archives.get(label, {}).get("differs", {}) for (label,) in grouped(rows, ["archive"])]
    if any(len(values) != 1 for values in own):
        return None
    names, values = zip(*(item for values in own for item in values.items()), strict=True)
    return str(names[0]) if len(set(names)) == 1 and len(set(values)) == len(own) else None


def sweep(rows: Sequence[Row], archives: Archives, parameter: str) -> Chart:
    panels = [
        Panel(naming.panel_title(own, archives, "time"), partial(_sweep, own, archives, parameter))
        for own in grouped(rows, _QUANTITY).values()
    ]
    title = naming.chart_title(rows, archives, f"sweep of {parameter}, 95% intervals")
    return Chart(title, panels, naming.remarks(rows))


def _sweep(rows: list[Row], archives: Archives, parameter: str, axes: Axes) -> None:
    def places(own: list[Row]) -> np.ndarray:
        return np.array([archives[row["archive"]]["differs"][parameter] for row in own])

    for own, style in marks.by_method(rows):
        marks.band(axes, places(own), own, style)
    if 0 < _WIDE_RANGE * places(rows).min() < places(rows).max():
        axes.set_xscale("log")
    marks.label_axes(axes, parameter, naming.quantity_name(rows[0]))
