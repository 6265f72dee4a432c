"""Single runs over time."""

from collections.abc import Mapping, Sequence
from functools import partial

from matplotlib.axes import Axes

from analyzer.plots import marks
from analyzer.plots.layout import Chart, Panel
from analyzer.single_runs import Trajectory

_COLORS = [marks.COLORS[k] for k in (4, 1, 2, 3, 5, 7, 6, 0)]


def trajectories(
    title: str, names: Sequence[str], paths: Mapping[str, Mapping[int, Trajectory]]
) -> Chart:
    """`paths` are by method and run, with a row of values for each of the `names`."""
    panels = [Panel(name, partial(_draw, paths, k)) for k, name in enumerate(names)]
    both = "Steps are the real counts, and smooth curves the virtual population."
    return Chart(title, panels, [both] if len(paths) > 1 else [])


def _draw(paths: Mapping[str, Mapping[int, Trajectory]], row: int, axes: Axes) -> None:
    for method, own in paths.items():
        for k, (run, path) in enumerate(own.items()):
            named = len(own) <= len(_COLORS)
            axes.plot(
                path.time,
                path.values[row],
                drawstyle="steps-post" if method == "tf" else "default",
                color=_COLORS[k if named else 0],
                lw=0.8 if method == "tf" else 1.8,
                alpha=0.8 if named else max(0.1, 4 / len(own)),
                label=f"run {run}" if named else None,
            )
    marks.label_axes(axes, "time")
