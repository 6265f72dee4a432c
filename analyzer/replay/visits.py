"""The states that runs visit, at given times or between them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from analyzer.replay.evaluator import Evaluator
from analyzer.replay.occupancy import occupancy
from analyzer.replay.time_bins import Overlaps, Weights, by_time, instants, overlaps
from schemas.archive.steps import Steps
from schemas.arrays import Floats, Ints

_INSTANTS_AT_ONCE = 1 << 21


class Visits(NamedTuple):
    """Weights that an estimator gives to states, real or hypothetical, by run and time bin."""

    run: Ints
    time_bin: Ints
    weight: Floats
    table: Floats  # the terms that are summed, a column for each state
    state: Ints


def bounded(steps: Steps, evaluator: Evaluator, bins: int) -> Iterator[Steps]:
    """Parts of the steps with a bounded number of values, at each step and at each time bin."""
    segments, most = steps.segments, max(1, min(evaluator.most_rows, _INSTANTS_AT_ONCE) // bins)
    rows = np.arange(0, len(steps), evaluator.most_steps)
    return steps.split(np.union1d(rows, segments.start[segments.step == 0][::most]).tolist())


def look(steps: Steps, times: Floats, evaluator: Evaluator) -> Visits:
    """The real states at these times."""
    at = instants(steps, times)
    table = evaluator.on(evaluator.inputs_at(steps, at.row), times[at.time_bin])
    count = len(at.row)
    return Visits(
        steps.segments.run[at.segment], at.time_bin, np.ones(count), table, np.arange(count)
    )


def dwell_in(steps: Steps, cut: Overlaps, weights: Weights, evaluator: Evaluator) -> Visits:
    """The real states in these overlaps."""
    numbered = evaluator.numbered(steps)
    overlap, state, weight = occupancy(numbered, cut, weights)
    run = steps.segments.run[cut.segment]
    return Visits(run[overlap], cut.time_bin[overlap], weight, evaluator.on(numbered.states), state)


def time_spent(steps: Steps, edges: Floats, evaluator: Evaluator) -> Visits:
    """The real states between these edges, each weighted by its time there."""
    cut = overlaps(steps, edges)
    return dwell_in(steps, cut, by_time(steps, cut), evaluator)
