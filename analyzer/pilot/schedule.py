"""When the model changes by the clock. A window that holds such a time is no steady state."""

import math

import numpy as np

from analyzer.dynamics.observables import Observables
from analyzer.replay.evaluator import Evaluator, scope_of
from analyzer.replay.runs import Runs
from schemas.arrays import Floats
from schemas.expressions.trees import names_in, uses_time
from schemas.model.resolved import ResolvedModel

_PROBES = 1 << 14


def last_changes(runs: Runs, observables: Observables) -> Floats:
    """For each observable, the last time before the end at which the clock acts on it, or zero."""
    network, model = runs.network, runs.network.model
    last = np.zeros(len(observables))
    if not (model.events or model.timed_reactions):
        return last
    targets, event_time, rate_times = _timed_targets(model), _last_event(runs), _rate_changes(runs)
    for k, (expression, causes) in enumerate(
        zip(observables.expressions, observables.causes, strict=True)
    ):
        changes = network.dense_changes(network.index[name] for name in causes)
        reactions = np.flatnonzero(changes.any(axis=0)).tolist()
        if targets & (names_in(expression) | network.read_by(reactions)):
            last[k] = event_time
        last[k] = max([last[k], *(rate_times.get(j, 0) for j in reactions)])
    return last


def last_change(runs: Runs) -> float:
    """The same for the model as a whole."""
    event_time = _last_event(runs) if _timed_targets(runs.network.model) else 0.0
    return max([event_time, *_rate_changes(runs).values()])


def _timed_targets(model: ResolvedModel) -> set[str]:
    """What is assigned by the events that the clock may set off."""
    assigned = {name for event in model.events for name in event.assignments}
    return {
        name
        for event in model.events
        if uses_time(event.trigger)
        or event.delay
        or names_in(event.trigger) & assigned - set(model.species_names)
        for name in event.assignments
    }


def _rate_changes(runs: Runs) -> dict[int, float]:
    """A rate is left out if it follows each run's own clock, which events keep setting back."""
    network, model = runs.network, runs.network.model
    late = runs.events()[1]
    own_times = not np.isin(
        late[late > runs.t_end / 2], [*shared_event_times(runs), runs.t_end]
    ).all()
    assigned = {name for event in model.events for name in event.assignments}
    clocks = assigned - set(model.species_names) if own_times else set()
    timed = map(model.reaction_names.index, model.timed_reactions)
    return {j: _last_rate_change(runs, j) for j in timed if not clocks & network.read_by([j])}


def shared_event_times(runs: Runs) -> Floats:
    """Before the end, in order. Only the clock makes events of different runs coincide."""
    run, time = runs.events()
    order = np.lexsort((run, time))
    run, time = run[order], time[order]
    shared = time if len(runs) == 1 else time[1:][(np.diff(time) == 0) & (np.diff(run) != 0)]
    return np.unique(shared[shared < runs.t_end])


def _last_event(runs: Runs) -> float:
    return float(shared_event_times(runs).max(initial=0))


def _last_rate_change(runs: Runs, reaction: int) -> float:
    network, times = runs.network, np.linspace(0, runs.t_end, _PROBES + 1)
    laws = [network.model.reactions[reaction].law]
    # With every species present, so that no factor of zero hides the change.
    state = network.initial + math.e * (np.arange(len(network.names)) < len(network.model.species))
    evaluator = Evaluator(network, laws, scope_of(network, laws))
    rates = evaluator.on(np.tile(state[list(evaluator.indices), None], _PROBES), times[:-1])[0]
    return float(times[1:][~np.isclose(rates, rates[-1], rtol=1e-9, atol=0)].max(initial=0))
