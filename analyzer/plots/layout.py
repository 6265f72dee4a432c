"""Lay panels out as a figure, and save it."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

MOST_PANELS = 60
_LEAST_WIDTH = 6.4
_LINE = 0.19  # inches, for a line of small text
_LETTERS_PER_INCH = 12


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], object]


@dataclass
class Chart:
    """Panels of one kind, with one legend. A panel for each species keeps many readable."""

    title: str
    panels: Sequence[Panel]
    remarks: Sequence[str] = ()
    height: float = 0.0  # of a panel in inches, if the usual one will not do

    @property
    def columns(self) -> int:
        count = len(self.panels)
        return count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else 5

    @property
    def rows(self) -> int:
        return math.ceil(min(len(self.panels), MOST_PANELS) / self.columns)

    @property
    def panel_size(self) -> tuple[float, float]:
        width, height = {1: (7.2, 3.8), 2: (4.8, 3.2), 3: (3.8, 2.7), 5: (2.8, 2.0)}[self.columns]
        return width, self.height or height


class NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=100)


def literal(text: object, width: int = 60, lines: int = 3) -> str:
    """Users' text, wrapped, and safe from being read as mathtext."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    wrapped = textwrap.wrap(printable, width, break_on_hyphens=False)
    if len(wrapped) > lines:
        wrapped = [*wrapped[: lines - 1], wrapped[lines - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def compose(charts: Sequence[Chart]) -> Figure:
    """The charts, one below the other."""
    width = max(_LEAST_WIDTH, *(chart.columns * chart.panel_size[0] for chart in charts))
    captions = [_caption(chart, width) for chart in charts]
    heights = [
        chart.rows * chart.panel_size[1] + 0.45 + _LINE * len(caption.splitlines())
        for chart, caption in zip(charts, captions, strict=True)
    ]
    figure = NotebookFigure(figsize=(width, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(charts), squeeze=False, height_ratios=heights)[:, 0]
    for part, chart, caption in zip(parts, charts, captions, strict=True):
        _fill(part, chart, width)
        if caption:
            part.supxlabel(caption, x=0.01, ha="left", fontsize=8.5, color="0.25")
    return figure


def _caption(chart: Chart, width: float) -> str:
    remarks = list(chart.remarks)
    if len(chart.panels) > MOST_PANELS:
        remarks.append(
            f"The first {MOST_PANELS} of {len(chart.panels):,} panels. Ask for fewer observables."
        )
    return "\n".join(literal(remark, int(width * 15)) for remark in remarks)


def _fill(part: SubFigure, chart: Chart, width: float) -> None:
    grid = part.add_gridspec(chart.rows, chart.columns)
    legend: dict[str, Artist] = {}
    letters = int(width / chart.columns * _LETTERS_PER_INCH * 0.8)
    for k, panel in enumerate(chart.panels[:MOST_PANELS]):
        axes = part.add_subplot(grid[k])
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8.5)
        axes.set_title(literal(panel.title, letters), fontsize=10)
        panel.draw(axes)
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    part.suptitle(literal(chart.title, int(width * 9), 1), x=0.01, ha="left", fontweight="bold")
    if legend:
        part.legend(
            list(legend.values()),
            list(legend),
            loc="outside right center",
            frameon=False,
            fontsize=9,
            handlelength=3,
        )


def render(figure: Figure, form: str, creator: str = "allsteps", dpi: int = 150) -> bytes:
    """The file's bytes. They hold no date, so the same figure gives the same PNG or PDF."""
    metadata: dict[str, dict[str, Any]] = {
        "png": {"Software": creator},
        "svg": {"Creator": creator, "Date": None},
        "pdf": {"Creator": creator, "CreationDate": None},
    }
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A letter that the font lacks shows as a box, which is warning enough.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format=form, dpi=dpi, metadata=metadata[form])
    return stream.getvalue()
