"""Controls for a steady state, from the Poisson equation."""

from itertools import compress

import numpy as np

from analyzer.estimators.cv.fit import Fit
from analyzer.estimators.cv.galerkin import Projection, solve_poisson
from analyzer.estimators.cv.martingales import Martingales
from analyzer.estimators.estimand import SteadyState
from analyzer.replay.tally import Tally
from analyzer.stats.batch_means import replicates_of
from analyzer.stats.intervals import t_quantile
from schemas.arrays import Bools, Floats
from schemas.expressions.trees import names_in

# The chance of taking one function that is steady for one that is not.
_FALSE_ALARM = 1e-6
# A window is short if its ends make this share of the variance: about ten correlation times.
_SHORT_WINDOW = 0.1


class SteadyMartingales(Martingales[SteadyState]):
    def __init__(self, estimand: SteadyState, fit: Fit) -> None:
        super().__init__(estimand, fit, estimand.times, np.zeros(1))
        # The changes are summed apart from the integrals, after them.
        self._changes_at, self.width = self.width, 2 * self.width

    def _solve(self, projections: list[Projection], martingales: Floats) -> Floats:
        return martingales @ solve_poisson(projections[0])

    def _by_replicate(self, sums: Floats) -> Floats:
        return replicates_of(sums)

    def _variance(self, per_weight: Floats) -> Floats:
        return self.fit.variances

    def _control(self, tally: Tally, size: int) -> Floats:
        # The change in g has mean zero by itself, and is only noise. It stays in if the runs are
        # not steady, or the window is too short to show whether they are.
        control, changes = super()._control(tally, size), -tally.sums[..., self._changes_at :]
        change = self._cross_fitted(changes[..., :size], tally.groups)
        noise, whole = (replicates_of(part).var(axis=0) for part in (change, control))
        short = noise * tally.groups.size > _SHORT_WINDOW * whole * len(replicates_of(change))
        unsteady = self._drifting(tally).any() or bool(self.estimand.network.model.events)
        return np.asarray(control + change * (short | unsteady))

    def _drifting(self, tally: Tally) -> Bools:
        """Which functions of the basis end the window elsewhere than they began."""
        changes = tally.sums[..., self._changes_at :]
        replicates = replicates_of(changes)
        limit = t_quantile(len(replicates) - 1, 1 - _FALSE_ALARM / 2)
        spread = np.sqrt(len(changes) * replicates.var(axis=0, ddof=1))
        return np.asarray(np.abs(replicates.sum(axis=0)) > limit * spread)

    def nonstationary(self, tally: Tally) -> Bools:
        """Its error bar is so narrow that a species that drifts far upstream still matters."""
        used = map(names_in, compress(self.fit.basis.functions, self._drifting(tally)))
        if not (moving := {name for names in used if len(names) == 1 for name in names}):
            return super().nonstationary(tally)
        return np.array([not moving.isdisjoint(species) for species in self.observables.causes])
