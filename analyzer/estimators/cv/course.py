"""Controls for a time course, from the backward equation."""

import numpy as np

from analyzer.estimators.cv.galerkin import Projection, solve_backward, with_shared
from analyzer.estimators.cv.martingales import Martingales
from analyzer.estimators.estimand import TimeCourse
from schemas.arrays import Floats

# One species has a small basis, and can afford four times as many.
_FEWEST_BINS, _MOST_BINS = 32, 128
_MOST_COARSE_BINS, _RUNS_PER_COARSE_BIN = 16, 60


class MartingalesOverTime(Martingales[TimeCourse]):
    def _solve(self, projections: list[Projection], martingales: Floats) -> Floats:
        return solve_backward(
            with_shared(projections),
            np.searchsorted(self.fit.edges, self._edges[:-1], side="right") - 1,
            np.diff(self._edges),
            np.searchsorted(self._edges, self.estimand.times) - 1,
            martingales,
        )

    def _by_replicate(self, sums: Floats) -> Floats:
        return sums.reshape(len(sums), -1)

    def _samples(self, mean_variance: Floats) -> Floats | float:
        return self.estimand.runs


def coarse_edges(estimand: TimeCourse) -> Floats:
    """Of the time bins in which the projection is made anew."""
    count = min(max(estimand.runs // _RUNS_PER_COARSE_BIN, 1), _MOST_COARSE_BINS)
    return np.linspace(0, estimand.times[-1], count + 1)


def fine_edges(estimand: TimeCourse, t_end: float, species: int) -> Floats:
    """Of the time bins in which g is held still. They narrow before each target time."""
    times = estimand.times
    steps = estimand.steps / estimand.runs * times[-1] / t_end
    count = int(np.clip(steps / 2, _FEWEST_BINS, _MOST_BINS * (4 if species == 1 else 1)))
    edges = [np.linspace(0, times[-1], count + 1), times]
    # Down to less than a step, for species that forget their past within a bin.
    halvings = np.log2(max(1.0, steps / count)) + 3
    for k in range(min(int(2 * halvings), 2 * count // len(times))):
        edges.append(times - 2 * times[-1] / count * 2 ** (-k / 2))
    return np.unique(np.clip(np.concatenate(edges), 0, None))
