"""Error bars for an average over a window of time, and whether it is a steady state.

Sums come by group of runs and by cell of the window. With enough runs, whole runs are the
independent units. With few, neighbouring cells are joined into batches that are long enough.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from analyzer.statistics import Estimates, Statistic, estimate, influence, t_quantile
from schemas.arrays import Array, Bools, Floats
from schemas.results import DRIFTING

ENOUGH_RUNS = 10
_CELLS, _CELLS_OF_FEW_RUNS = 4, 128
# The cells in a batch, once neighbouring cells are correlated by this much.
_BATCHES = ((0.2, 8), (0.4, 16), (0.7, 32))
_SHORTEST_BATCH = 4
_TOO_SHORT = 0.8
# The chances of taking longer batches, or whole runs, when there was no need.
_BATCHES_DIFFER, _RUNS_DIFFER = 0.02, 0.15
# The chance that each test calls a steady observable drifting.
_FALSE_ALARM = 2e-4
_FEW_UNITS = 100
# Quarters of the window are this alike once it is under about three correlation times.
_ALIKE = 0.6

DRIFT_NOTE = f"{DRIFTING}: not a steady state"
_SLOW_NOTE = "each run keeps to its own level: it may still depend on how the runs began"


class Doubts(NamedTuple):
    """Why estimates may not be of a steady state."""

    drifts: Bools | bool
    slow: Bools | bool

    def noted_on(self, found: Estimates) -> Estimates:
        only_slow = np.logical_and(self.slow, np.logical_not(self.drifts))
        return found.noting(self.drifts, DRIFT_NOTE).noting(only_slow, _SLOW_NOTE)


def window_edges(runs: int, start: float, stop: float) -> Floats:
    return np.linspace(start, stop, 1 + (_CELLS if runs >= ENOUGH_RUNS else _CELLS_OF_FEW_RUNS))


def batches(sums: Floats, cells: int) -> Floats:
    """The sums of each `cells` neighbouring cells."""
    return np.asarray(sums.reshape(-1, cells, sums.shape[-1]).sum(axis=1))


def independent_units(sums: Floats) -> Floats:
    return batches(sums, _CELLS if sums.shape[1] == _CELLS else _SHORTEST_BATCH)


def time_average(statistic: Statistic, sums: Floats) -> Estimates:
    runs, cells, _ = sums.shape
    if cells == _CELLS:
        return estimate(statistic, independent_units(sums), averaged=True)
    correlation = _between_cells(statistic, sums)

    def in_batches_of(size: int) -> Estimates:
        # What is left between neighbouring batches falls as one over their length.
        inflation = np.sqrt(1 + 2 * correlation / size)
        return estimate(statistic, batches(sums, size), inflation, averaged=True)

    found, slow = in_batches_of(_SHORTEST_BATCH), correlation > _TOO_SHORT
    for threshold, size in (*_BATCHES, *[(_TOO_SHORT, cells)] * (runs > 1)):
        # Fast noise can hide a slow mode from neighbouring cells, but not from longer batches.
        longer, dof = in_batches_of(size), runs * cells // size - 1
        limit = chdtri(dof, _RUNS_DIFFER if size == cells else _BATCHES_DIFFER) / dof
        found = found.where(
            (correlation > threshold) | (longer.stderr**2 > limit * found.stderr**2), longer
        )
    return found.noting(slow & (runs == 1), "the run is too short to trust its error bar")


def _between_cells(statistic: Statistic, sums: Floats) -> Floats:
    """The correlation of neighbouring cells of one group, if it is positive."""
    shares = influence(statistic, batches(sums, 1))[1].reshape(*sums.shape[:2], -1)
    with np.errstate(all="ignore"):
        lagged = (shares[:, 1:] * shares[:, :-1]).sum(axis=(0, 1)) / (shares**2).sum(axis=(0, 1))
    return np.asarray(np.maximum(np.nan_to_num(lagged), 0))


def mixes_slowly(statistic: Statistic, sums: Floats, edges: Floats) -> Bools:
    """Whether runs differ in the same way all through a window that no long burn-in precedes."""
    runs, cells, _ = sums.shape
    if cells != _CELLS or edges[0] >= 3 * (edges[-1] - edges[0]):
        return np.zeros(statistic(sums[:0, 0]).shape[-1], bool)
    alike = _between_cells(statistic, sums) * cells / (cells - 1)
    beyond_chance = alike * np.sqrt(runs * (cells - 1)) > 4
    varies = ~time_average(statistic, sums).still
    return np.asarray((alike > _ALIKE) & beyond_chance & varies)


def drifting(statistic: Statistic, sums: Floats) -> Bools:
    """Whether the window's first quarter or first half differs from the rest."""
    runs, cells, width = sums.shape
    flags = []
    for split in (cells // 4, cells // 2):
        early, late = sums[:, :split], sums[:, split:]
        if cells == _CELLS:
            units = np.stack([early.sum(axis=1), late.sum(axis=1)], axis=1)
        else:
            units = np.zeros((runs * 16, 2, width))
            before = batches(early, cells // 16)
            units[: len(before), 0], units[len(before) :, 1] = before, batches(late, cells // 16)
        flags.append(_differ(statistic, units))
    if cells == _CELLS and runs < _FEW_UNITS:
        # Runs of very different sizes, as in growth, hide a trend that each of them has.
        with np.errstate(all="ignore"):
            early, late = statistic(units[:, 0]), statistic(units[:, 1])
            flags.append(_off_zero(np.nan_to_num((late - early) / (abs(late) + abs(early)))))
    return np.asarray(np.any(flags, axis=0))


def moves_at_all(statistic: Statistic, sums: Floats) -> Bools:
    """Whether the window's two halves differ by more than rounding."""
    with np.errstate(all="ignore"):
        early, late = (statistic(half.sum(axis=(0, 1))) for half in np.split(sums, 2, axis=1))
        return np.asarray(abs(late - early) > 1e-11 * abs(late))


def loses_weight(sums: Floats, followed: Floats) -> bool:
    """Whether a method's total weight is not the time that passed, as at steady state it is."""
    gaps, time = (independent_units(s[..., :1]) for s in (sums - followed, followed))
    return bool(_off_zero(gaps / time.mean())[0])


def _off_zero(units: Floats) -> Bools:
    limit = t_quantile(len(units) - 1, 1 - _FALSE_ALARM / 2) / np.sqrt(len(units))
    return np.asarray(np.abs(units.mean(axis=0)) > limit * units.std(axis=0, ddof=1) + 1e-11)


def _differ(statistic: Statistic, units: Floats) -> Bools:
    def difference(both: Array) -> Array:
        return np.asarray(statistic(both[..., 0, :]) - statistic(both[..., 1, :]))

    value, shares = influence(difference, units)
    with np.errstate(all="ignore"):
        size = np.abs(statistic(units.sum(axis=(0, 1))))
        dof = min(len(units) - 1, 2 * int((units[:, 0, 0] != 0).sum()))
        limit = t_quantile(dof, 1 - _FALSE_ALARM / 2) * np.sqrt((shares**2).sum(axis=0))
        return np.asarray(np.abs(value) > limit + 1e-11 * size)
