"""The part of the runs that meets a condition. Only it carries a conditional estimate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from analyzer.stats.intervals import Estimates, round_up
from analyzer.stats.jackknife import Spread
from schemas.arrays import Bools, Floats
from schemas.results import Caution

# The fewest runs at which `benchmarks.intervals` tests the intervals.
_ENOUGH = 30


class Subpopulation(NamedTuple):
    """The arrays broadcast against the estimates."""

    runs: int  # all of them
    replicates: int
    effective: Floats  # Kish's number of the replicates, by their weight that meets the condition
    size: Floats  # in independent samples, at least
    most: int  # the size, if the condition always held
    certain: Bools  # where more runs would meet it just as these do

    @staticmethod
    def in_window(weights: Floats, runs: int, certain: Bools) -> Subpopulation:
        """`weights` has a row for each replicate."""
        effective = _kish(weights)
        return Subpopulation(runs, len(weights), effective, effective, len(weights), certain)

    @staticmethod
    def at_instants(weights: Floats, runs: int, count: Floats, certain: Bools) -> Subpopulation:
        """So many of the runs meet it, though a replicate may hold several."""
        return Subpopulation(runs, len(weights), _kish(weights), count, runs, certain)

    @property
    def empty(self) -> Bools:
        return np.asarray(self.effective == 0)

    @property
    def few(self) -> Bools:
        return np.asarray((self.size < min(_ENOUGH, self.most / 2)) & ~self.certain)

    @property
    def at_any_size(self) -> Subpopulation:
        """For an interval that is exact however few meet the condition."""
        return self._replace(most=0)

    def narrowed(self, spread: Spread) -> Spread:
        """A replicate that never meets the condition is no degree of freedom."""
        dof = np.clip(np.round(self.effective) - 1, 0, spread.dof)
        parts = spread.parts * self.effective / self.replicates
        return spread._replace(dof=dof, parts=np.maximum(parts, 1))

    def noted_on(self, found: Estimates) -> Estimates:
        needed = round_up(self.runs * 2 * _ENOUGH / np.maximum(self.size, 1))
        found = found.where(self.few & (self.size < 2), found.without_error_bars())
        found = found.noting(self.few, Caution.SELDOM_MET, runs=needed)
        found = found.withheld(self.empty & ~self.certain, Caution.NEVER_MET)
        return found.withheld(self.empty & self.certain, Caution.CANNOT_BE_MET)


def _kish(weights: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)))
