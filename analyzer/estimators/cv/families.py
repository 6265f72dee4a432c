"""Which families of controls an analysis sums."""

from collections.abc import Callable
from dataclasses import replace
from math import comb

from analyzer.estimators.base import Asked
from analyzer.estimators.cv.controls import Family
from analyzer.estimators.cv.corrected import Corrected
from analyzer.estimators.cv.galerkin.basis import MOST_FUNCTIONS
from analyzer.estimators.cv.sampled import features
from analyzer.estimators.cv.sampled.linear import LinearControl, linear_control
from analyzer.estimators.cv.sampled.paths import Sampler
from analyzer.estimators.cv.sampled.squares import squares_control
from analyzer.estimators.cv.trial import FEWEST_RUNS, Trial
from analyzer.estimators.estimand import Estimand
from analyzer.pilot.switches import with_switches
from analyzer.replay.runs import Runs
from schemas.expressions.trees import uses_time

# The most that a basis gains on a course, for each run. With few species it is nearly exact, and
# only the share that the selection leaves in limits it. They were fixed on the published models.
_FEW_SPECIES, _BASIS_GAIN_OF_FEW, _BASIS_GAIN_OF_MANY = 6, 2.0, 0.5

# Fitting a basis is costly, so it is put off until it is known to be wanted.
FitBasis = Callable[[], Family] | None


def corrected(estimand: Asked, runs: Runs, basis: FitBasis) -> Corrected[Asked]:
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


def _untried(estimand: Estimand, runs: Runs, basis: FitBasis) -> list[Family]:
    """A basis with every count and every product of two holds all that the linear control does."""
    species, complete, _ = estimand.observables.upstream
    fits = complete and comb(len(species) + 2, 2) <= MOST_FUNCTIONS
    changes = runs.network.model.events or uses_time(*estimand.observables.expressions)
    if basis and fits and not changes:
        return [basis()]
    return [*([basis()] if basis else []), *_linearised(linear_control(estimand, runs), runs)]


def _paying(estimand: Estimand, runs: Runs, basis: FitBasis) -> list[Family]:
    """The cheapest are tried first, and the others only if they could still pay."""
    trial, linear = Trial(estimand, runs), linear_control(estimand, runs)
    trial.run(_linearised(linear, runs))
    species = len(estimand.observables.upstream.species)
    most_gain = len(runs) * (_BASIS_GAIN_OF_FEW if species <= _FEW_SPECIES else _BASIS_GAIN_OF_MANY)
    if basis and (estimand.averaged or trial.might_pay(0, most_gain)):
        trial.run([fitted := basis()])
        if linear and linear.spiky:
            # The trial flatters the linear control.
            trial.keep_if_useful(fitted)
    if linear and species <= features.MOST_SPECIES and not estimand.averaged:
        sampler = Sampler(runs, features.feature_edges(estimand), linear.sampler.equations)
        if trial.might_pay(sampler.cost + features.COST, features.MOST_GAIN):
            trial.run([features.FeatureControl(estimand, runs, sampler)])
    return trial.paying()
