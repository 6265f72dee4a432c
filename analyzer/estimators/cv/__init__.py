"""Control variates: subtract what the propensities say should have averaged out.

These are the approximating martingales of Henderson and Glynn, Math. Oper. Res. 27, 253 (2002).
"""

import numpy as np

from analyzer.dynamics.upstream import can_be_steady
from analyzer.estimators.base import DeclinedError, Estimator, Interval, Summation
from analyzer.estimators.cv.course import MartingalesOverTime, coarse_edges, fine_edges
from analyzer.estimators.cv.fit import fit
from analyzer.estimators.cv.martingales import Uncorrected
from analyzer.estimators.cv.steady import SteadyMartingales
from analyzer.estimators.estimand import Estimand, SteadyState, TimeCourse
from analyzer.pilot.sums import largest_jumps
from analyzer.replay.runs import Runs
from schemas.archive.invariants import Invariant
from schemas.expressions.trees import uses_time

_FEWEST_RUNS, _RUNS_PER_FUNCTION = 10, 12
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
        return SteadyMartingales(
            estimand, fit(estimand, runs, species, estimand.times[[0, -1]], np.inf)
        )

    def course(self, estimand: TimeCourse, runs: Runs) -> Summation[TimeCourse]:
        if (
            not (species := _species(estimand))
            or len(runs) < _FEWEST_RUNS
            or not estimand.times[-1]
        ):
            plain = Uncorrected(estimand)
            plain.interval = Interval.UNSEEN_STEP
            return plain
        fitted = fit(
            estimand, runs, species, coarse_edges(estimand), len(runs) // _RUNS_PER_FUNCTION
        )
        jumps = largest_jumps(runs, estimand.observables.terms[1:], estimand.times)
        edges = fine_edges(estimand, runs.t_end, len(species))
        return MartingalesOverTime(estimand, fitted, edges, jumps)


def _species(estimand: Estimand) -> list[str]:
    if estimand.distribution:
        raise DeclinedError("it gives no distributions, but one probability, as `of='X == 3'`")
    if uses_time(*estimand.observables.expressions):
        raise DeclinedError("an observable depends on time itself")
    return estimand.observables.upstream.species
