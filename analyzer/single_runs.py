"""What each run gives alone: its path, or its own sums by some method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.evaluator import Evaluator
from analyzer.methods import METHODS
from analyzer.options import Options
from analyzer.question import Question
from analyzer.runs import Runs
from analyzer.tally import Groups, Tally
from schemas.archive.steps import Steps
from schemas.arrays import Floats
from schemas.expressions.trees import Expr

# A long run is reduced to this many stretches of time, which is more than a figure has pixels.
STRETCHES = 2000


class Path(NamedTuple):
    time: Floats
    values: Floats  # a row for each observable


def path_of(run: Runs, evaluator: Evaluator) -> Path:
    """The values as each stay begins, and at the end. Of a long run, only their outline."""
    edges = np.linspace(0, run.t_end, STRETCHES + 1)
    parts = []
    for steps in run.read():
        for piece in steps.pieces(evaluator.most_rows):
            part = _along(piece, evaluator, edges)
            parts.append(_outline(part, edges) if run.steps > 3 * STRETCHES else part)
    parts.append(Path(edges[-1:], parts[-1].values[:, -1:]))
    return Path(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))


def _along(steps: Steps, evaluator: Evaluator, edges: Floats) -> Path:
    if not evaluator.timed:
        return Path(steps.time, evaluator.along(steps))
    # An observable that holds time itself changes during a stay too.
    inside = edges[(edges > steps.time[0]) & (edges <= steps.segments.end_time[-1])]
    time = np.union1d(steps.time, inside)
    rows = np.searchsorted(steps.time, time, side="right") - 1
    return Path(time, evaluator.on(evaluator.inputs_at(steps, rows), time))


def _outline(path: Path, edges: Floats) -> Path:
    """The least, greatest and last value in each stretch, so that no spike is lost."""
    first = np.unique(np.searchsorted(path.time, edges[edges <= path.time[-1]]))
    last = np.append(first[1:], len(path.time)) - 1
    extremes = [extreme.reduceat(path.values, first, axis=1) for extreme in (np.fmin, np.fmax)]
    values = np.stack([*extremes, path.values[:, last]], axis=-1)
    return Path(np.repeat(path.time[first], 3), values.reshape(len(values), -1))


def virtual_path_of(run: Runs, observables: dict[str, Expr]) -> Path:
    """The virtual population of inert products, at evenly spaced times."""
    times = np.linspace(0, run.t_end, STRETCHES + 1)
    options = Options(methods=("virtual",), of=tuple(observables))
    question = Question(run, observables, False, times, options)
    sums = sums_by_run(question, ["virtual"])["virtual"]
    return Path(times, question.statistic("mean", sums[0]).T)


def sums_by_run(question: Question, methods: Sequence[str]) -> dict[str, Floats]:
    """For each method, the sums of the question's terms by run and cell."""
    runs = question.runs
    chosen = {name: METHODS[name](question) for name in dict.fromkeys(["tf", *methods])}
    groups = Groups(len(runs), len(runs))
    tallies = {name: Tally(groups, m.cells, m.width) for name, m in chosen.items()}
    carries: dict[str, dict[str, object]] = {name: {} for name in chosen}
    for read in runs.read():
        # Tallies count their runs from zero.
        segments = read.segments._replace(run=read.segments.run - runs.low)
        steps = Steps(read.network, segments, read.reaction, read.dwell)
        for name, method in chosen.items():
            method.add(tallies[name], steps, carries[name])
    followed = tallies["tf"].sums
    return {name: chosen[name].sums(tallies[name], followed) for name in methods}
