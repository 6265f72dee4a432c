"""How some estimates and their errors change with the number of runs."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from analyzer.plots import marks, naming
from analyzer.plots.layout import Chart, Panel
from schemas.results import Archives, Row


def convergence(rows: Sequence[Row], archives: Archives) -> Chart:
    """The rows are of one estimate, by each method and from each number of runs."""
    first = rows[0]
    title = naming.panel_title(rows[-1:], archives, "time", "archive")
    where = "".join(f" at {n} {first[n]}" for n in ("value", "lag") if first[n] is not None)
    panels = [
        Panel("Estimate, with its 95% interval", partial(_estimates, rows)),
        Panel("Standard error", partial(_errors, rows)),
    ]
    return Chart(f"{title}: {naming.quantity_name(first)}{where}", panels, height=2.6)


def _estimates(rows: Sequence[Row], axes: Axes) -> None:
    by_method = marks.by_method(rows)
    offsets = np.exp(marks.dodges(len(by_method), 0.25))
    for offset, (own, style) in zip(offsets, by_method, strict=True):
        marks.bars(axes, marks.column(own, "runs") * offset, own, style, joined=True)
    _runs_axis(axes, rows)


def _errors(rows: Sequence[Row], axes: Axes) -> None:
    for own, style in marks.by_method(rows):
        runs, errors = marks.column(own, "runs"), marks.column(own, "stderr")
        axes.loglog(runs, errors, lw=1.1, ms=4, **style)
        guide = errors[-1] * np.sqrt(runs[-1] / runs)
        axes.loglog(runs, guide, color="0.85", lw=3, zorder=0, label="1 / √runs")
    _runs_axis(axes, rows)


def _runs_axis(axes: Axes, rows: Sequence[Row]) -> None:
    counts = np.unique(marks.column(rows, "runs"))
    axes.set_xscale("log")
    axes.set_xticks(counts, [f"{count:,.0f}" for count in counts])
    axes.set_xticks([], minor=True)
    axes.tick_params(which="minor", labelsize=7.5)
    marks.label_axes(axes, "runs")
