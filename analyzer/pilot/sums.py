"""Time averages of observables over the first runs."""

from dataclasses import replace

import numpy as np

from analyzer.dynamics.observables import Observables
from analyzer.replay.evaluator import Evaluator
from analyzer.replay.runs import Runs
from analyzer.replay.tally import RunGroups, Tally
from analyzer.replay.time_bins import instants
from schemas.arrays import Floats

_STEPS, _MOST_RUNS = 1 << 21, 1024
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
