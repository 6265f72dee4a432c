"""Samples of the states that the first runs are in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.replay.evaluator import Evaluator
from analyzer.replay.occupancy import add_up, occupancy
from analyzer.replay.runs import Runs
from analyzer.replay.time_bins import by_time, instants, overlaps
from schemas.arrays import Floats, Ints

_STEPS = 1 << 19
_LEAST_RUNS = 4
_MOST_STATES = 1 << 14
_MOST_VALUES = 1 << 19
_MOST_SNAPSHOTS, _SNAPSHOT_TIMES = 4096, (32, 256)
# Directions in which the sample varies less than this, relatively, are left out.
_CUTOFF = 1e-12


class Snapshots(NamedTuple):
    """The first runs at some times from zero on, which costs little on any network."""

    times: Floats
    states: Floats  # by value, run and time

    @property
    def flat(self) -> tuple[Floats, Floats]:
        """A column for each state, and its time."""
        values, runs, times = self.states.shape
        return self.states.reshape(values, runs * times), np.tile(self.times, runs)

    def integral(self, curves: Floats) -> Floats:
        """Up to each time, along the last axis."""
        areas = np.diff(self.times) * (curves[..., 1:] + curves[..., :-1]) / 2
        return np.concatenate([0 * curves[..., :1], areas.cumsum(axis=-1)], axis=-1)


def snapshots(runs: Runs, scope: Sequence[int], targets: Floats) -> Snapshots:
    """Of the values in `scope`, at these times and at others evenly before the last."""
    most = min(_MOST_SNAPSHOTS, _MOST_VALUES // len(runs.network.names))
    first = runs.head(_STEPS, most=max(1, most // _SNAPSHOT_TIMES[0]))
    count = int(np.clip(most // len(first), *_SNAPSHOT_TIMES))
    times = np.union1d(targets, np.linspace(0, targets[-1], count))
    parts = [s.values_at(instants(s, times).row)[list(scope)] for s in first.read_at(times)]
    return Snapshots(times, np.hstack(parts).reshape(len(scope), len(first), len(times)))


class Sample(NamedTuple):
    states: Floats  # a column for each
    time_bin: Ints
    weight: Floats  # the time spent there

    @staticmethod
    def join(parts: "list[Sample]") -> "Sample":
        return Sample._make(map(np.hstack, zip(*parts, strict=True)))


def first_half(runs: int) -> int:
    """How many runs the first half has. A single run is halved in time instead."""
    return (runs + 1) // 2


def sample_halves(runs: Runs, evaluator: Evaluator, edges: Floats) -> list[Sample]:
    """The states, as the evaluator's inputs, in each time bin between the edges."""
    if len(runs) == 1:
        middle = (edges[0] + edges[-1]) / 2
        length = min(middle - edges[0], runs.t_end * _LEAST_RUNS * _STEPS / runs.steps)
        return [_sample(runs, evaluator, np.array([t, t + length])) for t in (edges[0], middle)]
    middle = runs.low + first_half(len(runs))
    halves = runs.part(runs.low, middle), runs.part(middle, runs.high)
    least = _LEAST_RUNS if runs.steps < 16 * _STEPS * len(runs) else 1
    return [_sample(half.head(_STEPS, least), evaluator, edges) for half in halves]


def orthonormal(gram: Floats) -> Floats:
    """Columns that combine the functions into orthonormal ones."""
    size = np.sqrt(np.maximum(np.diag(gram), 1e-20))
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    kept = values > _CUTOFF * max(values[-1], 1)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / size[:, None])


def _sample(runs: Runs, evaluator: Evaluator, edges: Floats) -> Sample:
    most = min(_MOST_STATES, _MOST_VALUES // (1 + len(evaluator.indices)))
    expected = runs.steps * (edges[-1] - edges[0]) / runs.t_end
    keys, weights = [], []
    for steps in runs.read(edges[0], edges[-1]):
        for part in steps.pieces(evaluator.most_steps):
            cut, numbered = overlaps(part, edges), evaluator.numbered(part)
            overlap, state, weight = occupancy(numbered, cut, by_time(part, cut))
            kept, weight = _thin(weight, 4 * most * min(1, len(part) / expected))
            keys.append(np.vstack([cut.time_bin[overlap[kept]], numbered.states[:, state[kept]]]))
            weights.append(weight)
    merged, weight = add_up(np.hstack(keys), np.concatenate(weights))
    kept, weight = _thin(weight, most)
    return Sample(merged[1:, kept], merged[0, kept].astype(np.int64), weight)


def _thin(weight: Floats, most: float) -> tuple[Ints, Floats]:
    """About `most` of the weights at most: the heavy ones, and some that stand in for the light."""
    if len(weight) > most and weight.any():
        unit = weight.sum() / max(most, 1)
        light = np.floor(np.cumsum(np.where(weight < unit, weight, 0)) / unit + 0.5)
        weight = np.where(weight >= unit, weight, unit * np.diff(light, prepend=0))
    kept = np.flatnonzero(weight > 0)
    return kept, weight[kept]
