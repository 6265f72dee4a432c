"""All that is settled before the pass: the basis, and the generator's projections onto it."""

from typing import NamedTuple

import numpy as np

from analyzer.dynamics.channels import Channels
from analyzer.dynamics.generator import generator
from analyzer.estimators.cv.galerkin.basis import Basis
from analyzer.estimators.cv.galerkin.projection import Projection
from analyzer.estimators.estimand import Estimand
from analyzer.pilot.sample import Sample, sample_halves
from analyzer.replay.evaluator import Evaluator
from analyzer.replay.runs import Runs
from schemas.arrays import Floats
from schemas.expressions.trees import Expr


class Fit(NamedTuple):
    basis: Basis
    drifts: list[Expr]  # L of each function
    functions: Evaluator
    generator: Evaluator
    changes: Floats  # what each reaction adds to their inputs
    edges: Floats  # of the coarse time bins, each of which has its own projection
    projections: list[list[Projection]]  # by half of the runs and coarse time bin
    variances: Floats  # of each observable, over all the time that was sampled

    def first(self, levels: int) -> "Fit":
        """With only so many levels of the basis."""
        basis, whole = self.basis.first(levels), self.functions
        functions, drift = (
            Evaluator(whole.network, expressions[: len(basis.functions)], whole.indices)
            for expressions in (basis.functions, self.drifts)
        )
        return self._replace(basis=basis, functions=functions, generator=drift)


def fit(
    estimand: Estimand, runs: Runs, species: list[str], edges: Floats, most_bounded: float
) -> Fit:
    network, observables = estimand.network, estimand.observables
    scope = Channels(observables).scope
    samples = sample_halves(runs, scope, edges)
    basis = Basis(observables, species, scope, samples, most_bounded)
    drifts = generator(network, basis.functions, partial=observables.terms)
    functions, drift, terms = (
        Evaluator(network, expressions, scope)
        for expressions in (basis.functions, drifts, observables.terms[1:])
    )

    middles = (edges[:-1] + edges[1:]) / 2

    def project(sample: Sample) -> list[Projection]:
        constant = np.ones(len(sample.weight))
        own = _finite(terms.on(sample.states, middles[sample.time_bin]))
        g = _finite(np.vstack([constant, functions.on(sample.states)]))
        lg = _finite(np.vstack([0 * constant, drift.on(sample.states)]))
        inside = [sample.time_bin == k for k in range(len(edges) - 1)]
        return [Projection.of(g[:, i], lg[:, i], own[:, i], sample.weight[i]) for i in inside]

    states, _, weight = Sample.join(samples)
    values = _finite(terms.on(states, middles[0])[: len(observables)])
    centred = values - np.average(values, axis=1, weights=weight, keepdims=True)
    variances = np.average(centred**2, axis=1, weights=weight)
    changes, projections = network.dense_changes(scope), list(map(project, samples))
    return Fit(basis, drifts, functions, drift, changes, edges, projections, variances)


def _finite(table: Floats) -> Floats:
    """A poor fit costs only variance, so values that are no numbers are simply left out."""
    return np.nan_to_num(table, posinf=0, neginf=0)
