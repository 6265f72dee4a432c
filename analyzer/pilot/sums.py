"""Time averages and extremes of observables over the first runs."""

from dataclasses import replace

import numpy as np

from analyzer.dynamics.generator import moves, reaction_effects
from analyzer.dynamics.observables import Observables
from analyzer.replay.evaluator import Evaluator
from analyzer.replay.runs import Runs
from analyzer.replay.tally import RunGroups, Tally
from analyzer.replay.time_bins import instants
from analyzer.replay.visits import bounded, look
from schemas.arrays import Floats
from schemas.expressions.calculus import linear_forms
from schemas.expressions.trees import ZERO, Expr, apply, names_in, substitute

_STEPS, _MOST_RUNS = 1 << 21, 1024
_RUNS_FOR_JUMPS, _MOST_CURVED, _MOST_REACTIONS = 32, 32, 400
_GLANCES = 4


def first_runs(runs: Runs) -> Runs:
    return runs.head(_STEPS, most=_MOST_RUNS)


def integrals(runs: Runs, observables: Observables, edges: Floats, groups: int) -> Floats:
    """Of the terms, by group of runs and time bin."""
    tally = Tally(RunGroups(len(runs), groups), len(edges) - 1, len(observables.terms))
    for steps in runs.read():
        observables.integrator.add(tally, steps, edges)
    return tally.sums


def with_squares(runs: Runs, observables: Observables, times: Floats) -> Observables:
    """About a centre near the first run, so that a count that stays large keeps its variance."""
    evaluator, seen = Evaluator(runs.network, observables.expressions), []
    for time in times[:: max(1, len(times) // _GLANCES)]:
        for steps in runs.head(0).read(time, time):
            rows = instants(steps, np.array([time])).row
            seen.append(evaluator.on(evaluator.inputs_at(steps, rows), time))
    values = np.nan_to_num(np.hstack(seen), posinf=0, neginf=0)
    least = values[np.arange(len(values)), np.abs(values).argmin(axis=1)]
    return replace(observables, centre=np.where(np.abs(least) > 1e3, least, 0.0))


def largest_jumps(runs: Runs, terms: list[Expr], times: Floats) -> Floats:
    """By time and term: the most that one reaction could change it, near the runs.

    This is how far a run that is rarer than all those seen might stand from them.
    """
    network, forms, jumps = runs.network, linear_forms(terms), np.zeros((len(times), len(terms)))
    curved: dict[int, Expr] = {}
    for k, term in enumerate(terms):
        if term in forms:
            jumps[:, k] = np.abs(reaction_effects(network, forms[term].weights)).max(initial=0)
        elif len(curved) < _MOST_CURVED and len(network.model.reactions) <= _MOST_REACTIONS:
            curved[k] = ZERO
            for rate, after in moves(network, names_in(term)):
                step = apply("abs", substitute([term], after)[0] - term)
                curved[k] = (
                    apply("max", curved[k], apply("if", rate, step, ZERO)) if after else curved[k]
                )
    if curved:
        evaluator, largest = Evaluator(network, list(curved.values())), jumps[:, list(curved)]
        for steps in runs.head(_STEPS // 8, most=_RUNS_FOR_JUMPS).read():
            for part in bounded(steps, evaluator, len(times)):
                visits = look(part, times, evaluator)
                np.maximum.at(largest, visits.time_bin, np.nan_to_num(visits.table.T, posinf=0))
        jumps[:, list(curved)] = largest
    return jumps
