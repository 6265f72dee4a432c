"""Where the runs spend their time, separately for two halves of the data."""

from typing import NamedTuple

import numpy as np

from analyzer.cells import by_time, pieces
from analyzer.evaluator import Evaluator
from analyzer.occupancy import add_up, occupancy
from analyzer.question import Question
from analyzer.runs import Runs
from schemas.arrays import Floats, Ints

_STEPS = 1 << 19
_LEAST_RUNS = 4
_MOST_STATES = 1 << 14
_MOST_VALUES = 1 << 22


class Sample(NamedTuple):
    states: Floats  # a column for each
    window: Ints
    weight: Floats  # the time spent there


def first_half(runs: int) -> int:
    """How many runs the first half has. A single run is halved in time instead."""
    return (runs + 1) // 2


def sample_halves(question: Question, evaluator: Evaluator, edges: Floats) -> list[Sample]:
    """The states, as the evaluator's inputs, in each window between the edges."""
    runs = question.runs
    if len(runs) == 1:
        middle = (edges[0] + edges[-1]) / 2
        length = min(middle - edges[0], runs.t_end * _LEAST_RUNS * _STEPS / runs.steps)
        return [_sample(runs, evaluator, np.array([t, t + length])) for t in (edges[0], middle)]
    middle = runs.low + first_half(len(runs))
    halves = runs.part(runs.low, middle), runs.part(middle, runs.high)
    least = _LEAST_RUNS if runs.steps < 16 * _STEPS * len(runs) else 1
    return [_sample(half.head(_STEPS, least), evaluator, edges) for half in halves]


def _sample(runs: Runs, evaluator: Evaluator, edges: Floats) -> Sample:
    most = min(_MOST_STATES, _MOST_VALUES // (1 + len(evaluator.indices)))
    keys, weights = [np.empty((1 + len(evaluator.indices), 0))], [np.empty(0)]
    for steps in runs.read(edges[0], edges[-1]):
        for part in steps.pieces(evaluator.most_steps):
            cut = pieces(part, edges)
            numbered = evaluator.numbered(part)
            piece, state, weight = occupancy(numbered, cut, by_time(part, cut))
            keys.append(np.vstack([cut.cell[piece], numbered.states.take(state, axis=1)]))
            weights.append(weight)
            merged, weight = _merge(np.hstack(keys), np.concatenate(weights), 4 * most)
            keys, weights = [merged], [weight]
    merged, weight = _merge(keys[0], weights[0], most)
    return Sample(merged[1:], merged[0].astype(np.int64), weight)


def _merge(keys: Floats, weight: Floats, most: int) -> tuple[Floats, Floats]:
    """Add up equal columns. If too many are left, thin out the light ones, keeping their total."""
    keys, weight = add_up(keys, np.maximum(weight, 0))
    if len(weight) > most:
        unit = weight.sum() / most
        weight = np.where(weight >= unit, weight, 0) + unit * np.diff(
            np.floor(np.cumsum(np.where(weight < unit, weight, 0)) / unit), prepend=0
        )
    return keys[:, weight > 0], weight[weight > 0]
