"""How some estimates and their errors change with the number of runs."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from analyzer.plots import marks, naming
from analyzer.plots.layout import Chart, Panel
from analyzer.plots.naming import Archives
from analyzer.rows import grouped
from schemas.results import Row


def convergence(rows: Sequence[Row], archives: Archives) -> Chart:
    """The rows are of one estimate, by each method and from each number of runs."""
    first = rows[0]
    title = naming.panel_title(rows[-1:], archives, "time", "archive")
    where = "".join(f" at {n} {first[n]}" for n in ("value", "lag") if first[n] is not None)
    panels = [
        Panel("Estimate, with its 95% interval", partial(_estimates, rows)),
        Panel("Standard error", partial(_errors, rows)),
    ]
    return Chart(f"{naming.quantity_name(first)}{where} of {title}", panels, height=2.6)


def _estimates(rows: Sequence[Row], axes: Axes) -> None:
    by_method = {method: own for (method,), own in grouped(rows, ["method"]).items()}
    offsets = np.exp(marks.dodges(len(by_method), 0.25))
    for offset, (method, own) in zip(offsets, by_method.items(), strict=True):
        style = marks.style_of(method, list(by_method))
        marks.bars(axes, marks.column(own, "runs") * offset, own, style, joined=True)
    axes.set_xscale("log")
    marks.label_axes(axes, "runs")


def _errors(rows: Sequence[Row], axes: Axes) -> None:
    marks.label_axes(axes, "runs")
    rows = [row for row, error in zip(rows, marks.column(rows, "stderr"), strict=True) if error > 0]
    by_method = {method: own for (method,), own in grouped(rows, ["method"]).items()}
    for method, own in by_method.items():
        runs, errors = marks.column(own, "runs"), marks.column(own, "stderr")
        axes.loglog(runs, errors, lw=1.1, ms=4, **marks.style_of(method, list(by_method)))
        guide = errors[-1] * np.sqrt(runs[-1] / runs)
        axes.loglog(runs, guide, color="0.85", lw=3, zorder=0, label="1 / √runs")
