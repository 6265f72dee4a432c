"""All that is settled before the pass: the basis, and the generator's projections onto it."""

from typing import NamedTuple

import numpy as np

from analyzer.dynamics.channels import Channels
from analyzer.dynamics.generator import generator
from analyzer.estimators.cv.basis import Basis
from analyzer.estimators.cv.galerkin import Projection
from analyzer.estimators.estimand import Estimand
from analyzer.pilot.sample import Sample, sample_halves
from analyzer.replay.evaluator import Evaluator
from analyzer.replay.runs import Runs
from schemas.arrays import Floats


class Fit(NamedTuple):
    basis: Basis
    functions: Evaluator
    generator: Evaluator  # L of each function
    changes: Floats  # what each reaction adds to their inputs
    edges: Floats  # of the coarse time bins, each of which has its own projection
    projections: list[list[Projection]]  # by half of the runs and coarse time bin
    variances: Floats  # of each term, over all the time that was sampled


def fit(
    estimand: Estimand, runs: Runs, species: list[str], edges: Floats, most_bounded: float
) -> Fit:
    network, observables = estimand.network, estimand.observables
    scope = Channels(observables).scope
    samples = sample_halves(runs, Evaluator(network, [], scope), edges)
    basis = Basis(observables, species, scope, samples, most_bounded)
    drifts = generator(network, basis.functions, partial=observables.terms)
    functions, drift, terms = (
        Evaluator(network, expressions, scope)
        for expressions in (basis.functions, drifts, observables.terms[1:])
    )

    def project(sample: Sample) -> list[Projection]:
        constant, own = np.ones(len(sample.weight)), _finite(terms.on(sample.states))
        g = _finite(np.vstack([constant, functions.on(sample.states)]))
        lg = _finite(np.vstack([0 * constant, drift.on(sample.states)]))
        inside = [sample.time_bin == k for k in range(len(edges) - 1)]
        return [Projection.of(g[:, i], lg[:, i], own[:, i], sample.weight[i]) for i in inside]

    states, _, weight = Sample.join(samples)
    values = _finite(terms.on(states))
    centred = values - np.average(values, axis=1, weights=weight, keepdims=True)
    variances = np.average(centred**2, axis=1, weights=weight)
    changes, projections = network.dense_changes(scope), list(map(project, samples))
    return Fit(basis, functions, drift, changes, edges, projections, variances)


def _finite(table: Floats) -> Floats:
    """A poor fit costs only variance, so values that are no numbers are simply left out."""
    return np.nan_to_num(table, posinf=0, neginf=0)
