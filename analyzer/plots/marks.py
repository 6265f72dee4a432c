"""How estimates are drawn. Each method has its own colour, dashes and marker."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from analyzer.plots.layout import literal
from schemas.arrays import Floats
from schemas.results import Row, grouped

Style = dict[str, Any]

# After Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#666666", "#D55E00", "#009E73", "#CC79A7", "#0072B2", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^vDPX*<>"
_DASHES = ((0, (4, 2)), (0, (6, 1.5, 1, 1.5)), (0, (1, 1)), (0, (4, 1, 1, 1, 1, 1)), "solid")
_ORDER = ("tf", "aps", "virtual", "lookahead", "cv")
_FEW_POINTS = 8
_MARKERS_ON_A_LINE = 8


def style_of(method: object, others: Sequence[object] = ()) -> Style:
    """A method that a user's collector names gets a style by its place among the `others`."""
    own = [name for name in others if name not in _ORDER]
    k = [*_ORDER, *own, method].index(method)
    label = literal(method or "estimate", 24).lstrip("_")
    return numbered(k) | {"label": label}


def by_method(rows: Sequence[Row]) -> list[tuple[list[Row], Style]]:
    groups = {method: own for (method,), own in grouped(rows, ["method"]).items()}
    return [(own, style_of(method, list(groups))) for method, own in groups.items()]


def numbered(k: int) -> Style:
    return {
        "color": COLORS[k % len(COLORS)],
        "marker": _MARKERS[k % len(_MARKERS)],
        "linestyle": _DASHES[k % len(_DASHES)],
    }


def column(rows: Sequence[Row], name: str) -> Floats:
    """With NaN, which is not drawn, for whatever is no number."""
    return np.array([row[name] if isinstance(row[name], Real) else np.nan for row in rows], float)


def band(axes: Axes, x: Floats, rows: Sequence[Row], style: Style) -> None:
    """A line in its interval; or error bars, where a band would suggest points that are missing."""
    order = np.argsort(x, kind="stable")
    x, rows = x[order], [rows[i] for i in order]
    if len(x) <= _FEW_POINTS:
        bars(axes, x, rows, style, joined=True)
        return
    low, high = column(rows, "low"), column(rows, "high")
    axes.fill_between(x, low, high, color=style["color"], alpha=0.22, linewidth=0)
    every = len(x) // _MARKERS_ON_A_LINE
    # Staggered, so that methods that agree do not hide each other's markers.
    first = _MARKERS.index(style["marker"]) * every // len(_ORDER) % every
    axes.plot(x, column(rows, "estimate"), lw=1.3, ms=3.5, markevery=(first, every), **style)


def bars(
    axes: Axes,
    places: Floats,
    rows: Sequence[Row],
    style: Style,
    *,
    joined: bool = False,
    sideways: bool = False,
) -> None:
    """Points with their intervals, which need not be centred on them."""
    estimate, low, high = (column(rows, name) for name in ("estimate", "low", "high"))
    # Of an interval with one end only, draw the side that is known.
    low, high = (np.where(np.isnan(end), estimate, end) for end in (low, high))
    (axes.hlines if sideways else axes.vlines)(places, low, high, color=style["color"], lw=1.4)
    points = (estimate, places) if sideways else (places, estimate)
    axes.plot(*points, lw=1.1, ms=4, **(style if joined else style | {"linestyle": "none"}))


def dodges(count: int, room: float = 0.6) -> Floats:
    """Offsets that set several methods' points side by side."""
    return np.asarray((np.arange(count) - (count - 1) / 2) * room / count)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label the vertical axis from the top down."""
    axes.set_yticks(range(len(names)), [literal(name, 36, 1) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)


def label_axes(axes: Axes, x: object = "", y: object = "") -> None:
    axes.set_xlabel(literal(x, 44, 2), fontsize=9)
    axes.set_ylabel(literal(y, 30, 2), fontsize=9)
