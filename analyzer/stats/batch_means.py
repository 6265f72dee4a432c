"""Error bars for an average over a window of time, by batch means.

Sums come by group of runs and by time bin of the window. With enough runs, whole runs are the
independent replicates. With few, neighbouring bins are joined into batches that are long enough.
"""

import numpy as np
from scipy.special import chdtri

from analyzer.stats.intervals import Estimates, Statistic, estimate, influence
from schemas.arrays import Floats
from schemas.results import Caution

ENOUGH_RUNS = 10
BINS, _BINS_OF_FEW_RUNS = 4, 128
# The bins in a batch, once neighbouring bins are correlated by this much.
_BATCHES = ((0.2, 8), (0.4, 16), (0.7, 32))
_SHORTEST_BATCH = 4
_TOO_SHORT = 0.8
# The chances of taking longer batches, or whole runs, when there was no need.
_BATCHES_DIFFER, _RUNS_DIFFER = 0.02, 0.15


def window_edges(runs: int, start: float, stop: float) -> Floats:
    return np.linspace(start, stop, 1 + (BINS if runs >= ENOUGH_RUNS else _BINS_OF_FEW_RUNS))


def batches(sums: Floats, bins: int) -> Floats:
    """The sums of each `bins` neighbouring bins."""
    return np.asarray(sums.reshape(-1, bins, sums.shape[-1]).sum(axis=1))


def replicates_of(sums: Floats) -> Floats:
    return batches(sums, BINS if sums.shape[1] == BINS else _SHORTEST_BATCH)


def time_average(statistic: Statistic, sums: Floats) -> Estimates:
    runs, bins, _ = sums.shape
    if bins == BINS:
        return estimate(statistic, replicates_of(sums), averaged=True)
    correlation = between_bins(statistic, sums)

    def in_batches_of(size: int) -> Estimates:
        # What is left between neighbouring batches falls as one over their length.
        inflation = np.sqrt(1 + 2 * correlation / size)
        return estimate(statistic, batches(sums, size), inflation, averaged=True)

    found, slow = in_batches_of(_SHORTEST_BATCH), correlation > _TOO_SHORT
    for threshold, size in (*_BATCHES, *[(_TOO_SHORT, bins)] * (runs > 1)):
        # Fast noise can hide a slow mode from neighbouring bins, but not from longer batches.
        longer, dof = in_batches_of(size), runs * bins // size - 1
        limit = chdtri(dof, _RUNS_DIFFER if size == bins else _BATCHES_DIFFER) / dof
        found = found.where(
            (correlation > threshold) | (longer.stderr**2 > limit * found.stderr**2), longer
        )
    return found.noting(slow & (runs == 1), Caution.SHORT_RUN)


def between_bins(statistic: Statistic, sums: Floats) -> Floats:
    """The correlation of neighbouring bins of one group, if it is positive."""
    influences = influence(statistic, batches(sums, 1))[1].reshape(*sums.shape[:2], -1)
    with np.errstate(all="ignore"):
        lagged = (influences[:, 1:] * influences[:, :-1]).sum(axis=(0, 1)) / (influences**2).sum(
            axis=(0, 1)
        )
    return np.asarray(np.maximum(np.nan_to_num(lagged), 0))
