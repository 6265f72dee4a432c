"""A distribution by an estimator of means: each common value's probability is a mean."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from analyzer.collectors.by_estimator import Tallies
from analyzer.collectors.moments import Moments
from analyzer.dynamics.observables import Observables
from analyzer.estimators.estimand import Estimand
from analyzer.pilot.burn_in import Pilot
from analyzer.pilot.sample import Sample, sample_halves
from analyzer.replay.evaluator import Evaluator, scope_of
from analyzer.replay.occupancy import add_up
from analyzer.replay.runs import Runs
from schemas.expressions.comparisons import is_exact
from schemas.expressions.trees import ONE, Expr, apply
from schemas.results import Row

_MOST_VALUES, _MOST_TARGETS = 128, 20_000

# A set of observables, by its number, and their values.
Value = tuple[int, tuple[int, ...]]


class CommonValues:
    """`means` is a `steady` or a `course`, not yet planned."""

    def __init__(
        self,
        means: Moments,
        estimand: Estimand,
        runs: Runs,
        sets: list[list[int]],
        values: list[Value],
    ) -> None:
        self.means, self._values = means, values
        formulas = list(estimand.observables.formulas.values())
        conditions = [_all_equal([formulas[k] for k in sets[s]], v) for s, v in self._values]
        pilot = Pilot(runs, float(estimand.times[0]) if estimand.averaged else None)
        indicators = Observables.of(runs.network, conditions)
        means.plan_for(pilot, replace(indicators, given=estimand.observables.given))

    def rows(self, accumulator: Tallies) -> Iterator[tuple[Value, Row]]:
        for row in self.means.finish(accumulator):
            yield self._values[int(row["observable"])], row


def _all_equal(formulas: list[Expr], values: tuple[int, ...]) -> Expr:
    equal = (apply("eq", *pair) for pair in zip(formulas, values, strict=True))
    return reduce(partial(apply, "and"), equal)


def commonest(estimand: Estimand, runs: Runs, sets: list[list[int]]) -> list[Value]:
    """The whole values that the first runs spend most time at, commonest first."""
    expressions = [*estimand.observables.expressions, estimand.observables.condition or ONE]
    times = estimand.times
    scope = scope_of(runs.network, expressions)
    span = np.array([times[0] * estimand.averaged, times[-1] or runs.t_end])
    states, _, weight = Sample.join(sample_halves(runs, scope, span))
    table = Evaluator(runs.network, expressions, scope).on(states, span[1])
    # Others may be whole but for rounding, which the histogram ignores and a comparison would not.
    whole = [is_exact(e, set(runs.network.model.species_names)) for e in expressions]
    weights: dict[Value, float] = {}
    for s, observables in enumerate(sets):
        if not all(whole[k] for k in observables):
            continue
        values, totals = add_up(table[observables], weight * table[-1])
        for k in np.argsort(-totals, kind="stable")[:_MOST_VALUES]:
            weights[s, tuple(map(int, values[:, k]))] = totals[k]
    most = int(np.clip(_MOST_TARGETS // estimand.bins, 1, _MOST_VALUES))
    return sorted(weights, key=weights.__getitem__, reverse=True)[:most]
