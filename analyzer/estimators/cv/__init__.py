"""Control variates: subtract what the propensities say should have averaged out.

These are the approximating martingales of Henderson and Glynn, Math. Oper. Res. 27, 253 (2002).
"""

from collections.abc import Callable
from dataclasses import replace
from math import comb

import numpy as np

from analyzer.dynamics.upstream import can_be_steady
from analyzer.estimators.base import Asked, Differentiation, Estimator, Summation
from analyzer.estimators.cv.controls import Family
from analyzer.estimators.cv.corrected import Corrected
from analyzer.estimators.cv.derivative import CorrectedDerivative
from analyzer.estimators.cv.galerkin.basis import MOST_FUNCTIONS
from analyzer.estimators.cv.galerkin.course import MartingalesOverTime, coarse_edges, fine_edges
from analyzer.estimators.cv.galerkin.fit import fit
from analyzer.estimators.cv.galerkin.steady import SteadyMartingales
from analyzer.estimators.cv.sampled import features
from analyzer.estimators.cv.sampled.linear import LinearControl, linear_control
from analyzer.estimators.cv.sampled.paths import Sampler
from analyzer.estimators.cv.sampled.squares import squares_control
from analyzer.estimators.cv.trial import FEWEST_RUNS, Trial
from analyzer.estimators.estimand import Estimand, SteadyState, TimeCourse
from analyzer.estimators.likelihood_ratio.sensitivity import Sensitivity
from analyzer.pilot.switches import with_switches
from analyzer.replay.runs import Runs
from analyzer.stats.batch_means import ENOUGH_RUNS
from schemas.archive.invariants import BASIC, Invariant
from schemas.expressions.trees import uses_time

# Fitting q functions to n runs costs about q / n of the variance (Lavenberg and Welch, 1981), and
# each fit has half the runs.
_RUNS_PER_FUNCTION = 12
# On a course, a gain of this much for each run leaves a basis too little to add: if it has few
# enough species to be nearly exact, and if not.
_ENOUGH_GAIN, _FEW_SPECIES = {True: 2.0, False: 0.5}, 6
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

        return _corrected(estimand, runs, basis if species else None)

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

        return _corrected(estimand, runs, basis if species else None)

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


def _corrected(estimand: Asked, runs: Runs, basis: Callable[[], Family] | None) -> Corrected[Asked]:
    if not estimand.observables.upstream.species:
        return Corrected(estimand, [])
    choose = _paying if len(runs) >= FEWEST_RUNS else _untried
    if families := choose(estimand, runs, basis):
        unseen = with_switches(estimand.unseen, runs, estimand.observables, estimand.times[-1])
        estimand = replace(estimand, unseen=unseen)
    return Corrected(estimand, families)


def _linearised(linear: LinearControl | None, runs: Runs) -> list[Family]:
    squares = squares_control(linear, runs) if linear else None
    return [family for family in (linear, squares) if family]


def _untried(estimand: Estimand, runs: Runs, basis: Callable[[], Family] | None) -> list[Family]:
    """A basis with every count and every product of two holds all that the linear control does."""
    species, complete, _ = estimand.observables.upstream
    fits = complete and comb(len(species) + 2, 2) <= MOST_FUNCTIONS
    changes = runs.network.model.events or uses_time(*estimand.observables.expressions)
    if basis and fits and not changes:
        return [basis()]
    return [*([basis()] if basis else []), *_linearised(linear_control(estimand, runs), runs)]


def _paying(estimand: Estimand, runs: Runs, basis: Callable[[], Family] | None) -> list[Family]:
    """The cheapest are tried first, and the others only if they could still pay."""
    trial, linear = Trial(estimand, runs), linear_control(estimand, runs)
    trial.run(_linearised(linear, runs))
    species = len(estimand.observables.upstream.species)
    enough = _ENOUGH_GAIN[species <= _FEW_SPECIES] * len(runs)
    if basis and (estimand.averaged or trial.might_pay(0, enough)):
        trial.run([fitted := basis()])
        if linear and linear.spiky:
            # The trial flatters the linear control.
            trial.keep_if_useful(fitted)
    if linear and species <= features.MOST_SPECIES and not estimand.averaged:
        sampler = Sampler(runs, features.feature_edges(estimand), linear.sampler.equations)
        if trial.might_pay(sampler.cost + features.COST, features.MOST_GAIN):
            trial.run([features.FeatureControl(estimand, runs, sampler)])
    return trial.paying()
