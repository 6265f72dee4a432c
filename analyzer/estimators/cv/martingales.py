"""Sum each basis function's martingale along the runs, and subtract the best of their controls.

By Dynkin's formula, the change of any g by reactions minus the integral of Lg has mean zero.
Coefficients fitted on one half of the runs correct the other half, so they add no bias.
"""

from abc import ABC, abstractmethod

import numpy as np

from analyzer.estimators.base import Carry, E, Summation
from analyzer.estimators.cv.fit import Fit
from analyzer.estimators.cv.galerkin import Projection
from analyzer.estimators.cv.selection import Candidate, choose
from analyzer.pilot.sample import first_half
from analyzer.replay.tally import RunGroups, Tally
from analyzer.replay.time_bins import Overlaps, by_time, overlaps
from analyzer.replay.visits import bounded
from schemas.archive.format import CONTINUES
from schemas.archive.steps import Steps
from schemas.arrays import Array, Floats

# What one unseen state may add, in independent samples, for a rigid and a flexible basis.
_UNSEEN = {False: 0.25, True: 1.0}
# A term that rarely changes has a small spread. This share of its largest jump stands in for it.
_SHARE_OF_JUMP = 0.3


class Martingales(Summation[E], ABC):
    """Its tally has the integrals of Lg, less the changes of g from column `_changes_at` on."""

    _changes_at = 0
    # What is added to `_UNSEEN`.
    _more_unseen = 0.0

    def __init__(self, estimand: E, fit: Fit, edges: Floats, jumps: Array) -> None:
        super().__init__(estimand)
        self.fit, self._edges, self._jumps = fit, edges, jumps
        self.bins, self.width = len(edges) - 1, len(fit.basis.functions)

    @abstractmethod
    def _solve(self, projections: list[Projection], martingales: Floats) -> Floats:
        """Turn sums for the functions, in the last axis, into sums for the terms."""

    @abstractmethod
    def _by_replicate(self, sums: Floats) -> Floats:
        """A row for each replicate, and a column for each estimate."""

    def _variance(self, per_weight: Floats) -> Floats:
        """Of each term."""
        return per_weight

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        for part in bounded(steps, self.fit.generator, self.bins):
            cut = overlaps(part, self._edges)
            tally.integrate(part, cut, by_time(part, cut), self.fit.generator)
            self._subtract_changes(tally, part, cut)

    def _subtract_changes(self, tally: Tally, steps: Steps, cut: Overlaps) -> None:
        fit, segments = self.fit, steps.segments
        states = fit.generator.inputs(steps)
        # A segment that goes on ends with a reaction, and the state after that is in no row of it.
        at_end = cut.stop == segments.end_time[cut.segment]
        fires = at_end & (segments.ending[cut.segment] == CONTINUES)
        after = states.take(cut.last, axis=1)
        after[:, fires] += fit.changes[:, steps.reaction[cut.last[fires]]]
        moved = np.flatnonzero(fires | (cut.first < cut.last))
        change = fit.functions.on(after[:, moved]) - fit.functions.on(states[:, cut.first[moved]])
        run, time_bin = segments.run[cut.segment[moved]], cut.time_bin[moved]
        tally.add(run, time_bin, -np.ones(len(moved)), change, at=self._changes_at)

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        with np.errstate(all="ignore"):
            controls = [self._control(tally, level.size) for level in self.fit.basis.levels]
            corrected = followed.copy()
            corrected[..., 1:] -= self._best(followed, controls)
        return corrected

    def _control(self, tally: Tally, size: int) -> Floats:
        """By group, time bin and term: sums of mean zero that should follow the errors of `tf`."""
        return self._cross_fitted(-tally.sums[..., :size], tally.groups)

    def _cross_fitted(self, martingales: Floats, groups: RunGroups) -> Floats:
        axis, middle = 0, first_half(groups.runs) * groups.size // groups.runs
        if groups.runs == 1:
            axis, middle = 1, self.bins // 2
        halves = zip(self.fit.projections[::-1], np.split(martingales, [middle], axis), strict=True)
        size = martingales.shape[-1]
        try:
            parts = [self._solve([p.level(size) for p in other], own) for other, own in halves]
        except np.linalg.LinAlgError:
            return np.zeros((groups.size, self.estimand.bins, len(self.observables.terms) - 1))
        return np.concatenate(parts, axis)

    def _best(self, followed: Floats, controls: list[Floats]) -> Floats:
        """What to subtract from the terms' sums."""
        shape, weights, terms = controls[0].shape, followed[..., :1], followed[..., 1:]
        weight, total = self.estimand.total(weights), self.estimand.total(terms)
        errors = self._by_replicate(terms - weights * total / weight)
        one, missed = self._one_sample(errors, weight).ravel(), self._missed(total, weight).ravel()
        candidates = [
            Candidate(
                self._by_replicate(c), (_UNSEEN[level.flexible] + self._more_unseen) * one + missed
            )
            for c, level in zip(controls, self.fit.basis.levels, strict=True)
        ]
        chosen, multiples = choose(errors, candidates)
        # A replicate may span several time bins.
        multiples = np.repeat(multiples, controls[0].size // multiples.size, axis=0)
        which = [chosen.reshape(-1, shape[2]) == k for k in range(len(controls))]
        return multiples.reshape(shape) * np.select(which, controls)

    def _missed(self, total: Floats, weight: Floats) -> Floats:
        """What rare firings could add to each sum, if one changed a run by its whole size."""
        size = np.maximum(np.abs(total / weight), np.sqrt(self.fit.variances))
        firings = np.tile(self.fit.unseen_firings, 1 + self.observables.squares)
        return np.asarray(firings * size * weight / self.estimand.runs)

    def _one_sample(self, errors: Floats, weight: Floats) -> Floats:
        """What one independent sample adds to each sum: a run, or two correlation times."""
        conditions = np.tile(self.observables.conditions, 1 + self.observables.squares)
        per_weight = (errors**2).sum(axis=0).reshape(-1, len(conditions)) / weight
        variance, jumps = self._variance(per_weight), np.maximum(conditions, self._jumps)
        spread = np.maximum(np.sqrt(variance), _SHARE_OF_JUMP * jumps)
        return np.asarray(spread * per_weight / variance)


class Uncorrected(Summation[E]):
    """Where there is nothing to fit, the sums of `tf` stand."""

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        """They are summed already."""

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        return followed
