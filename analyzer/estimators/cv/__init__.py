"""Control variates: subtract what the propensities say should have averaged out.

These are the approximating martingales of Henderson and Glynn, Math. Oper. Res. 27, 253 (2002).
"""

import numpy as np

from analyzer.dynamics.upstream import can_be_steady
from analyzer.estimators.base import DeclinedError, Estimator, Summation
from analyzer.estimators.cv.course import MartingalesOverTime, coarse_edges, fine_edges
from analyzer.estimators.cv.fit import fit
from analyzer.estimators.cv.martingales import Uncorrected
from analyzer.estimators.cv.steady import SteadyMartingales
from analyzer.estimators.estimand import Estimand, SteadyState, TimeCourse
from analyzer.replay.runs import Runs
from analyzer.stats.batch_means import ENOUGH_RUNS
from schemas.archive.invariants import Invariant
from schemas.expressions.trees import uses_time

# Fitting q functions to n runs costs about q / n of the variance (Lavenberg and Welch, 1981), and
# each fit has half the runs.
_RUNS_PER_FUNCTION = 12
_FEW_REACTIONS, _FEW_TARGETS = 400, 20_000


class ControlVariates(Estimator):
    name = "cv"
    needs = Estimator.needs - {Invariant.NO_EVENTS}

    def is_default(self, estimand: Estimand) -> bool:
        small = len(estimand.network.model.reactions) <= _FEW_REACTIONS
        targets = estimand.bins * len(estimand.observables.terms)
        return small and not estimand.distribution and targets <= _FEW_TARGETS

    def steady(self, estimand: SteadyState, runs: Runs) -> Summation[SteadyState]:
        species = [name for name in _species(estimand) if can_be_steady(estimand.network, name)]
        if not species:
            return Uncorrected(estimand)
        fitted = fit(estimand, runs, species, estimand.times[[0, -1]], np.inf)
        return SteadyMartingales(
            estimand, fitted, bool((runs.events()[1] > estimand.times[0]).any())
        )

    def course(self, estimand: TimeCourse, runs: Runs) -> Summation[TimeCourse]:
        if not (species := _species(estimand)) or len(runs) < ENOUGH_RUNS or not estimand.times[-1]:
            return Uncorrected(estimand)
        fitted = fit(
            estimand, runs, species, coarse_edges(estimand), len(runs) // _RUNS_PER_FUNCTION
        )
        edges = fine_edges(estimand, runs.t_end, len(species))
        return MartingalesOverTime(estimand, fitted, edges)


def _species(estimand: Estimand) -> list[str]:
    if estimand.distribution:
        raise DeclinedError("it gives no distributions, but one probability, as `of='X == 3'`")
    if uses_time(*estimand.observables.expressions):
        raise DeclinedError("an observable depends on time itself")
    return estimand.observables.upstream.species
