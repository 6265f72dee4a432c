"""Sum each basis function's martingale along the runs, and subtract the best of their controls.

For any g, its change by reactions minus the integral of Lg has mean zero.
"""

import numpy as np

from analyzer.cells import Pieces, by_time, pieces
from analyzer.methods.base import Carry, DeclinedError, Method, require_constant_rates
from analyzer.methods.cv.fit import Fit
from analyzer.methods.cv.selection import Candidate, choose
from analyzer.methods.tf import bounded
from analyzer.pilot import largest_jumps
from analyzer.question import Question
from analyzer.sample import first_half
from analyzer.statistics import t_quantile
from analyzer.tally import Groups, Tally
from analyzer.time_average import independent_units
from analyzer.upstream import can_be_steady
from schemas.archive.format import CONTINUES
from schemas.archive.steps import Steps
from schemas.arrays import Bools, Floats
from schemas.expressions.trees import names_in, uses_time

_FEWEST_RUNS = 10
_FEW_REACTIONS = 400
_FEW_TARGETS = 20_000
# What one unseen state may add, in independent samples' worth, for a rigid and a flexible basis.
_UNSEEN = {False: 0.25, True: 1.0}
# This many runs have shown so little of a time course that it is one sample's worth more.
_FEW_RUNS = 45
# A term that rarely changes has a small spread. This share of its largest jump stands in for it.
_SHARE_OF_JUMP = 0.3
# The chance of taking one function that is steady for one that is not.
_FALSE_ALARM = 1e-6
# A window is short if its ends make this share of the variance: about ten correlation times.
_SHORT_WINDOW = 0.1


class ControlVariates(Method):
    """Coefficients fitted on one half of the runs correct the other half, so they add no bias."""

    name = "cv"

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        if question.raw:
            raise DeclinedError("it gives no distributions, but one probability, as --of 'X == 3'")
        if uses_time(*question.expressions):
            raise DeclinedError("an observable depends on time itself")
        require_constant_rates(question)
        enough = question.steady or (len(question.runs) >= _FEWEST_RUNS and question.times[-1] > 0)
        species = question.upstream.species if enough else []
        if question.steady:
            species = [name for name in species if can_be_steady(question.network, name)]
        self._fit = fit = Fit(question, species) if species else None
        if fit:
            # At steady state the changes are summed apart from the integrals, after them.
            self._changes_at = fit.levels[-1].size * question.steady
            self.cells, self.width = len(fit.edges) - 1, fit.levels[-1].size + self._changes_at

    @classmethod
    def worthwhile(cls, question: Question) -> bool:
        small = len(question.network.model.reactions) <= _FEW_REACTIONS
        return small and not question.raw and question.cells * len(question.terms) <= _FEW_TARGETS

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        if fit := self._fit:
            for part in bounded(steps, fit.generator, self.cells):
                cut = pieces(part, fit.edges)
                tally.integrate(part, cut, by_time(part, cut), fit.generator)
                self._subtract_changes(fit, tally, part, cut)

    def _subtract_changes(self, fit: Fit, tally: Tally, steps: Steps, cut: Pieces) -> None:
        segments, states = steps.segments, fit.generator.inputs(steps)
        # A segment that goes on ends with a reaction, and the state after that is in no row of it.
        at_end = cut.stop == segments.end_time[cut.segment]
        fires = at_end & (segments.ending[cut.segment] == CONTINUES)
        after = states.take(cut.last, axis=1)
        after[:, fires] += fit.changes[:, steps.reaction[cut.last[fires]]]
        moved = np.flatnonzero(fires | (cut.first < cut.last))
        change = fit.functions.on(after[:, moved]) - fit.functions.on(states[:, cut.first[moved]])
        run, cell = segments.run[cut.segment[moved]], cut.cell[moved]
        tally.add(run, cell, -np.ones(len(moved)), change, at=self._changes_at)

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        if not (fit := self._fit):
            return followed
        with np.errstate(all="ignore"):
            controls = [self._control(fit, tally, level.size) for level in fit.levels]
            corrected = followed.copy()
            corrected[..., 1:] -= self._best(fit, followed, controls)
        return corrected

    def _control(self, fit: Fit, tally: Tally, size: int) -> Floats:
        """By group, cell and term: sums with mean zero that should follow the errors of `tf`."""
        sums, at = -tally.sums, self._changes_at
        control = self._cross_fitted(fit, sums[..., :size], tally.groups)
        if not self.question.steady:
            return control
        # At steady state the change in g has mean zero by itself, and is only noise. It stays in
        # if the runs are not steady, or the window is too short to show whether they are.
        change = self._cross_fitted(fit, sums[..., at : at + size], tally.groups)
        noise, whole = (independent_units(part).var(axis=0) for part in (change, control))
        short = noise * tally.groups.size > _SHORT_WINDOW * whole * len(independent_units(change))
        unsteady = self._drifting(tally).any() or bool(self.question.network.model.events)
        return np.asarray(control + change * (short | unsteady))

    def _drifting(self, tally: Tally) -> Bools:
        """Which functions of the basis end the window elsewhere than they began."""
        changes = tally.sums[..., self._changes_at :]
        units = independent_units(changes)
        limit = t_quantile(len(units) - 1, 1 - _FALSE_ALARM / 2)
        spread = np.sqrt(len(changes) * units.var(axis=0, ddof=1))
        return np.asarray(np.abs(units.sum(axis=0)) > limit * spread)

    def unsettled(self, tally: Tally) -> Bools:
        """Its error bar is so narrow that a species that drifts far upstream still matters."""
        question, fit = self.question, self._fit
        if not (fit and question.steady and (drifts := self._drifting(tally)).any()):
            return super().unsettled(tally)
        used = [names_in(g) for g, moves in zip(fit.basis, drifts, strict=True) if moves]
        moving = {name for names in used if len(names) == 1 for name in names}
        return np.array([not moving.isdisjoint(species) for species in question.causes])

    def _cross_fitted(self, fit: Fit, martingales: Floats, groups: Groups) -> Floats:
        axis, middle = 0, first_half(groups.runs) * groups.size // groups.runs
        if groups.runs == 1:
            axis, middle = 1, self.cells // 2
        first, second = np.split(martingales, [middle], axis)
        try:
            return np.concatenate([fit.controls(1, first), fit.controls(0, second)], axis)
        except np.linalg.LinAlgError:
            return np.zeros((groups.size, self.question.cells, len(self.question.terms) - 1))

    def _best(self, fit: Fit, followed: Floats, controls: list[Floats]) -> Floats:
        """What to subtract from the terms' sums."""
        steady, shape = self.question.steady, controls[0].shape

        def by_unit(sums: Floats) -> Floats:
            return independent_units(sums) if steady else sums.reshape(len(sums), -1)

        weight, terms, axes = followed[..., :1], followed[..., 1:], (0, 1) if steady else 0
        errors = by_unit(terms - weight * terms.sum(axis=axes) / weight.sum(axis=axes))
        worth = self._one_sample(fit, errors, weight.sum(axis=axes)).ravel()
        few = 0 if steady else _FEW_RUNS / len(self.question.runs)
        missed = self._missed(fit, terms.sum(axis=axes), weight.sum(axis=axes)).ravel()
        candidates = [
            Candidate(by_unit(control), (_UNSEEN[level.flexible] + few) * worth + missed)
            for control, level in zip(controls, fit.levels, strict=True)
        ]
        chosen, multiples = choose(errors, candidates)
        if steady:
            multiples = np.repeat(multiples, shape[0] * shape[1] // len(multiples), axis=0)
        which = [chosen.reshape(-1, shape[2]) == k for k in range(len(controls))]
        return multiples.reshape(shape) * np.select(which, controls)

    def _missed(self, fit: Fit, terms: Floats, weight: Floats) -> Floats:
        """What rare firings could add to each sum, if one changed a run by its whole size."""
        size = np.maximum(np.abs(terms / weight), np.sqrt(fit.variances))
        firings = np.tile(fit.unseen_firings, 1 + self.question.squares)
        return np.asarray(firings * size * weight / len(self.question.runs))

    def _one_sample(self, fit: Fit, errors: Floats, weight: Floats) -> Floats:
        """What one independent sample adds to each sum: a run, or two correlation times."""
        question = self.question
        conditions = np.tile(question.conditions, 1 + question.squares)
        per_weight = (errors**2).sum(axis=0).reshape(-1, len(conditions)) / weight
        variance = fit.variances if question.steady else per_weight
        jumps = conditions if question.steady else np.maximum(conditions, largest_jumps(question))
        spread = np.maximum(np.sqrt(variance), _SHARE_OF_JUMP * jumps)
        return np.asarray(spread * per_weight / variance)
