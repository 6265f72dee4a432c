"""Control variates: subtract what the propensities say should have averaged out.

These are the approximating martingales of Henderson and Glynn, Math. Oper. Res. 27, 253 (2002).
"""

import numpy as np

from analyzer.dynamics.upstream import can_be_steady
from analyzer.estimators.base import Differentiation, Estimator, Summation
from analyzer.estimators.cv.controls import Family
from analyzer.estimators.cv.corrected import Corrected
from analyzer.estimators.cv.derivative import CorrectedDerivative
from analyzer.estimators.cv.families import corrected
from analyzer.estimators.cv.galerkin.course import MartingalesOverTime, coarse_edges, fine_edges
from analyzer.estimators.cv.galerkin.fit import fit
from analyzer.estimators.cv.galerkin.steady import SteadyMartingales
from analyzer.estimators.cv.sampled.linear import linear_control
from analyzer.estimators.estimand import Estimand, SteadyState, TimeCourse
from analyzer.estimators.likelihood_ratio.sensitivity import Sensitivity
from analyzer.replay.runs import Runs
from analyzer.stats.batch_means import ENOUGH_RUNS
from schemas.archive.invariants import BASIC, Invariant

# Fitting q functions to n runs costs about q / n of the variance (Lavenberg and Welch, 1981), and
# each fit has half the runs.
_RUNS_PER_FUNCTION = 12
# Limits on cost: of the default, and of the basis, which needs matrices for each time.
_FEW_TARGETS, _MOST_BASIS_TIMES = 20_000, 1100


class ControlVariates(Estimator):
    name = "cv"
    needs = BASIC
    only_means = True

    def is_default(self, estimand: Estimand) -> bool:
        targets = estimand.bins * len(estimand.observables.terms)
        return not estimand.distribution and targets <= _FEW_TARGETS

    def steady(self, estimand: SteadyState, runs: Runs) -> Summation[SteadyState]:
        species = [n for n in _basis_species(estimand, runs) if can_be_steady(runs.network, n)]

        def basis() -> Family:
            fitted = fit(estimand, runs, species, estimand.times[[0, -1]], np.inf)
            has_events = bool((runs.events()[1] > estimand.times[0]).any())
            return SteadyMartingales(estimand, fitted, has_events)

        return corrected(estimand, runs, basis if species else None)

    def course(self, estimand: TimeCourse, runs: Runs) -> Summation[TimeCourse]:
        if len(runs) < ENOUGH_RUNS or not estimand.times[-1]:
            return Corrected(estimand, [])
        species = _basis_species(estimand, runs) if estimand.bins <= _MOST_BASIS_TIMES else []

        def basis() -> Family:
            edges, most = (
                coarse_edges(estimand, runs, len(species)),
                len(runs) // _RUNS_PER_FUNCTION,
            )
            fitted = fit(estimand, runs, species, edges, most)
            edges = fine_edges(estimand, runs.t_end, len(species), edges)
            return MartingalesOverTime(estimand, fitted, edges)

        return corrected(estimand, runs, basis if species else None)

    def derivative(self, estimand: Estimand, runs: Runs, parameter: str) -> Differentiation | None:
        score = Sensitivity(estimand, parameter, memory=np.inf)
        if score.direct or len(runs) < ENOUGH_RUNS or not estimand.times[-1]:
            return None
        linear = linear_control(estimand, runs)
        return CorrectedDerivative(score, linear) if linear else None


def _basis_species(estimand: Estimand, runs: Runs) -> list[str]:
    """None, if rates change within a step, or if it cannot even hold the observed species."""
    upstream = estimand.observables.upstream
    usable = upstream.holds_observed and not runs.unmet({Invariant.CONSTANT_RATES})
    return upstream.species if usable else []
