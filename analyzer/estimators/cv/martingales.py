"""Sum each basis function's martingale along the runs, and subtract the best of their controls.

By Dynkin's formula, the change of any g by reactions minus the integral of Lg has mean zero.
Coefficients fitted on one half of the runs correct the other half, so they add no bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from analyzer.estimators.base import Carry, E, Summation
from analyzer.estimators.cv.fit import Fit
from analyzer.estimators.cv.galerkin import Projection
from analyzer.estimators.cv.selection import Candidate, choose
from analyzer.pilot.sample import first_half
from analyzer.replay.tally import RunGroups, Tally
from analyzer.replay.time_bins import Overlaps, by_time, overlaps
from analyzer.replay.visits import bounded
from analyzer.stats.intervals import COMMON
from analyzer.stats.jackknife import Spread, derivative
from schemas.archive.format import CONTINUES
from schemas.archive.steps import Steps
from schemas.arrays import Floats
from schemas.errors import log

# In a state that no run has shown, a control may err by this many times what one independent sample
# adds: for a rigid basis, and for a flexible one. Both were fixed with `benchmarks.intervals`.
_UNSEEN = {False: 0.25, True: 1.0}
# A bias from a rare turn stays within half of the error bar.
_TURNS = 4.0


class Martingales(Summation[E], ABC):
    """Its tally has the integrals of Lg, less the changes of g from column `_changes_at` on."""

    _changes_at = 0

    def __init__(self, estimand: E, fit: Fit, edges: Floats) -> None:
        super().__init__(estimand)
        self.fit, self._edges = fit, edges
        self._carriers: dict[str, Floats] = {}  # by statistic, once its sums are known
        self.bins, self.width = len(edges) - 1, len(fit.basis.functions)

    @abstractmethod
    def _solve(self, projections: list[Projection], martingales: Floats) -> Floats:
        """Turn sums for the functions, in the last axis, into sums for the terms."""

    @abstractmethod
    def _by_replicate(self, sums: Floats) -> Floats:
        """A row for each replicate, and a column for each estimate."""

    @abstractmethod
    def _samples(self, mean_variance: Floats) -> Floats | float:
        """How many independent samples the runs hold, given the variance of `tf`."""

    def _martingales(self, tally: Tally) -> Floats:
        return -tally.sums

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

    def sums_for(self, stats: Sequence[str], tally: Tally, followed: Floats) -> dict[str, Floats]:
        with np.errstate(all="ignore"):
            martingales, sizes = (
                self._martingales(tally),
                [level.size for level in self.fit.basis.levels],
            )
            controls = [self._cross_fitted(martingales[..., :size], tally.groups) for size in sizes]
            # They leave the weight, which is the first term, alone.
            controls = [np.insert(control, 0, 0, axis=-1) for control in controls]
            return {stat: followed - self._best(stat, followed, controls) for stat in stats}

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

    def _best(self, stat: str, followed: Floats, controls: list[Floats]) -> Floats:
        """What to subtract from the sums.

        All the terms of one estimate get the same multiple, since their errors may cancel in it, as
        those of a mean and a mean square do in a variance.
        """
        estimand, total = self.estimand, self.estimand.total(followed)
        mean, statistic = (partial(self.observables.statistic, name) for name in ("mean", stat))
        plain = estimand.spread(statistic, followed)
        samples = self._samples(
            (plain if stat == "mean" else estimand.spread(mean, followed)).stderr ** 2
        )
        # No basis can be trusted to follow a heavy tail beyond the runs.
        one_sample, tail = plain.stderr**2 / samples, plain.stderr**2 * plain.outlying_share
        unseen = estimand.unseen_in(stat, followed)
        turns = _TURNS * unseen.variance

        def influences(sums: Floats) -> Floats:
            return self._by_replicate(derivative(statistic, total, sums))

        candidates = [
            Candidate(
                influences(control),
                np.ravel(_UNSEEN[level.flexible] ** 2 * one_sample + tail + turns),
            )
            for control, level in zip(controls, self.fit.basis.levels, strict=True)
        ]
        chosen, multiples = choose(influences(followed), candidates)
        # Where few runs carry `tf`, the fit rests on those few too.
        chosen = np.where(plain.shortfall > 1, -1, chosen.reshape(plain.value.shape))
        if (limited := (chosen >= 0) & (turns > one_sample + tail)).any():
            turn = np.broadcast_to(unseen.turn, limited.shape)[limited][0]
            log.warning(
                f"cv allows for {turn} that the runs may not have shown, which limits its gain on "
                f"the {stat}. More runs would raise it."
            )
        # A replicate may span several time bins.
        shape = (*followed.shape[:2], len(self.observables))
        multiples = np.repeat(multiples, np.prod(shape) // multiples.size, axis=0).reshape(shape)
        observable = np.maximum(np.arange(followed.shape[-1]) - 1, 0) % len(self.observables)
        which = [chosen[..., observable] == k for k in range(len(controls))]
        control = np.select(which, controls)
        best = np.asarray(multiples[..., observable] * control)
        # What the control misses may be a few stray samples, which are allowed for. If it is more,
        # and few excursions carry it, there are larger ones that no run has made.
        left = estimand.spread(statistic, followed - control)
        own = np.where(left.stderr**2 > COMMON * one_sample, left.carriers, np.inf)
        self._carriers[stat] = np.fmin(plain.carriers, own)
        return best

    def judged(self, stat: str, spread: Spread, plain: Spread) -> Spread:
        # It is `tf` less a part of its error, so it keeps the heavy tail that no run reached.
        inherits = (plain.outlying_share > 0) & (abs(plain.skewness) > abs(spread.skewness))
        skewness = np.where(inherits, plain.skewness, spread.skewness)
        return spread._replace(carriers=self._carriers[stat], skewness=skewness)


class Uncorrected(Summation[E]):
    """Where there is nothing to fit, the sums of `tf` stand."""

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        """They are summed already."""

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        return followed
