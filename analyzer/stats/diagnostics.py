"""Whether an average over a window of time is a steady state."""

from typing import NamedTuple

import numpy as np

from analyzer.stats.batch_means import BINS, batches, between_bins, replicates_of, time_average
from analyzer.stats.intervals import Estimates, Statistic, influence, t_quantile
from schemas.arrays import Array, Bools, Floats
from schemas.results import Caution

# The chance that each test calls a steady observable drifting.
_FALSE_ALARM = 2e-4
_FEW_REPLICATES = 100
# Quarters of the window are this alike once it is under about three correlation times.
_ALIKE = 0.6


class Diagnostics(NamedTuple):
    """Why estimates may not be of a steady state."""

    drifts: Bools | bool
    slow: Bools | bool

    def noted_on(self, found: Estimates) -> Estimates:
        only_slow = np.logical_and(self.slow, np.logical_not(self.drifts))
        return found.noting(self.drifts, Caution.DRIFTING).noting(only_slow, Caution.SLOW_MIXING)


def mixes_slowly(statistic: Statistic, sums: Floats, edges: Floats) -> Bools:
    """Whether runs differ in the same way all through a window that no long burn-in precedes."""
    runs, bins, _ = sums.shape
    if bins != BINS or edges[0] >= 3 * (edges[-1] - edges[0]):
        return np.zeros(statistic(sums[:0, 0]).shape[-1], bool)
    alike = between_bins(statistic, sums) * bins / (bins - 1)
    beyond_chance = alike * np.sqrt(runs * (bins - 1)) > 4
    varies = ~time_average(statistic, sums).zero_variance
    return np.asarray((alike > _ALIKE) & beyond_chance & varies)


def drifting(statistic: Statistic, sums: Floats) -> Bools:
    """Whether the window's first quarter or first half differs from the rest."""
    runs, bins, width = sums.shape
    flags = []
    for split in (bins // 4, bins // 2):
        early, late = sums[:, :split], sums[:, split:]
        if bins == BINS:
            replicates = np.stack([early.sum(axis=1), late.sum(axis=1)], axis=1)
        else:
            replicates = np.zeros((runs * 16, 2, width))
            before = batches(early, bins // 16)
            replicates[: len(before), 0], replicates[len(before) :, 1] = (
                before,
                batches(late, bins // 16),
            )
        flags.append(_differ(statistic, replicates))
    if bins == BINS and runs < _FEW_REPLICATES:
        # Runs of very different sizes, as in growth, hide a trend that each of them has.
        with np.errstate(all="ignore"):
            early, late = statistic(replicates[:, 0]), statistic(replicates[:, 1])
            flags.append(_off_zero(np.nan_to_num((late - early) / (abs(late) + abs(early)))))
    return np.asarray(np.any(flags, axis=0))


def moves_at_all(statistic: Statistic, sums: Floats) -> Bools:
    """Whether the window's two halves differ by more than rounding."""
    with np.errstate(all="ignore"):
        early, late = (statistic(half.sum(axis=(0, 1))) for half in np.split(sums, 2, axis=1))
        return np.asarray(abs(late - early) > 1e-11 * abs(late))


def loses_weight(sums: Floats, followed: Floats) -> bool:
    """Whether a method's total weight is not the time that passed, as at steady state it is."""
    gaps, time = (replicates_of(s[..., :1]) for s in (sums - followed, followed))
    return bool(_off_zero(gaps / time.mean())[0])


def _off_zero(replicates: Floats) -> Bools:
    limit = t_quantile(len(replicates) - 1, 1 - _FALSE_ALARM / 2) / np.sqrt(len(replicates))
    return np.asarray(
        np.abs(replicates.mean(axis=0)) > limit * replicates.std(axis=0, ddof=1) + 1e-11
    )


def _differ(statistic: Statistic, replicates: Floats) -> Bools:
    def difference(both: Array) -> Array:
        return np.asarray(statistic(both[..., 0, :]) - statistic(both[..., 1, :]))

    value, influences = influence(difference, replicates)
    with np.errstate(all="ignore"):
        size = np.abs(statistic(replicates.sum(axis=(0, 1))))
        dof = min(len(replicates) - 1, 2 * int((replicates[:, 0, 0] != 0).sum()))
        limit = t_quantile(dof, 1 - _FALSE_ALARM / 2) * np.sqrt((influences**2).sum(axis=0))
        return np.asarray(np.abs(value) > limit + 1e-11 * size)
