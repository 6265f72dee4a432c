"""SBML events: watch the triggers, queue what they set off, and carry it out.

A run's `memory` holds two counters, then each trigger's last value, then the queue. An entry of
the queue is the event, when it is due, and the values that it will assign.
"""

from typing import NamedTuple

import numpy as np

from recorder.simulators.faults import (
    BAD_ASSIGNMENT,
    BAD_DELAY,
    ENDLESS_EVENTS,
    MAX_EVENTS_AT_ONCE,
    MAX_PENDING_EVENTS,
    NONE,
    QUEUE_FULL,
    UNDECIDED_TRIGGER,
)
from recorder.simulators.formulas import Formulas, bounds, evaluate_at, evaluate_over, result
from schemas.arrays import Bools, Floats, Ints
from schemas.expressions.trees import ZERO, apply, number
from schemas.kernels.jit import inlined, subkernel
from schemas.model.network import Network
from schemas.model.resolved import MAX_COUNT

AT_THIS_INSTANT, _PENDING, _TRIGGERS = range(3)
_EVENT, _DUE, _VALUES = range(3)
_MOST_BISECTIONS = 1_000_000

# A fault's kind, and the event at fault.
EventFault = tuple[int, int]


class Events(NamedTuple):
    triggers: Formulas
    details: Formulas  # every delay, every priority, then every assigned value
    first: Ints  # event e makes the assignments from first[e] to first[e + 1]
    target: Ints
    persistent: Bools
    values_from_trigger_time: Bools
    entry: int  # the size of one entry of the queue
    species: int

    @staticmethod
    def compile(network: Network) -> "Events":
        events = network.model.events
        details = [
            *(e.delay or ZERO for e in events),
            *(e.priority or number(-np.inf) for e in events),
            *(value for e in events for value in e.assignments.values()),
        ]
        return Events(
            Formulas.compile(network, [apply("ne", e.trigger, 0) for e in events]),
            Formulas.compile(network, details),
            np.cumsum([0, *(len(e.assignments) for e in events)]),
            np.array([network.index[name] for e in events for name in e.assignments], np.int64),
            np.array([e.persistent for e in events], bool),
            np.array([e.values_from_trigger_time for e in events], bool),
            _VALUES + max((len(e.assignments) for e in events), default=0),
            len(network.model.species),
        )

    def fresh(self) -> "Events":
        return self._replace(triggers=self.triggers.fresh(), details=self.details.fresh())

    def initial_memory(self, network: Network) -> Floats:
        events = network.model.events
        # Only delays let many wait at once, and every run in a batch carries its own queue.
        room = MAX_PENDING_EVENTS if any(e.delay not in (None, ZERO) for e in events) else 0
        queue = np.zeros((room + 8 * len(events)) * self.entry)
        return np.concatenate([np.zeros(_TRIGGERS), [e.initial_value for e in events], queue])


@inlined
def _entry(events: Events, k: int) -> int:
    """Where the queue's entry `k` starts."""
    return _TRIGGERS + len(events.persistent) + k * events.entry


@subkernel
def _remove(events: Events, memory: Floats, k: int) -> None:
    memory[_PENDING] -= 1
    for i in range(_entry(events, k), _entry(events, int(memory[_PENDING]))):
        memory[i] = memory[i + events.entry]


@subkernel
def _note_values(events: Events, e: int, entry: Floats) -> None:
    for k in range(events.first[e], events.first[e + 1]):
        entry[_VALUES + k - events.first[e]] = result(
            events.details, 2 * len(events.persistent) + k
        )


@subkernel
def watch(events: Events, memory: Floats, values: Floats, time: float) -> EventFault:
    """Queue the events whose triggers have become true, and drop those that no longer persist."""
    evaluate_at(events.triggers, values, time)
    for e in range(len(events.persistent)):
        before, now = memory[_TRIGGERS + e], result(events.triggers, e)
        memory[_TRIGGERS + e] = now
        if now > before:
            evaluate_at(events.details, values, time)
            entry = memory[_entry(events, int(memory[_PENDING])) :]
            if not result(events.details, e) >= 0:
                return BAD_DELAY, e
            if len(entry) < events.entry:
                return QUEUE_FULL, e
            memory[_PENDING] += 1
            entry[_EVENT], entry[_DUE] = e, time + result(events.details, e)
            _note_values(events, e, entry)
        elif now < before and not events.persistent[e]:
            for k in range(int(memory[_PENDING]) - 1, -1, -1):
                if memory[_entry(events, k) + _EVENT] == e:
                    _remove(events, memory, k)
    return NONE, 0


@subkernel
def next_due(events: Events, memory: Floats) -> float:
    due = np.inf
    for k in range(int(memory[_PENDING])):
        due = min(due, memory[_entry(events, k) + _DUE])
    return due


@subkernel
def wait_for_event(
    events: Events, memory: Floats, values: Floats, time: float, limit: float
) -> tuple[float, EventFault]:
    """Let time pass, up to `limit`, and return when the next event is due.

    A span in which no trigger can turn is skipped whole; any other is halved, down to one float.
    """
    span, tries = limit - time, 0
    while events.triggers.timed and time < min(limit, next_due(events, memory)):
        following = np.nextafter(time, np.inf)
        stop = max(min(time + span, limit, next_due(events, memory)), following)
        evaluate_over(events.triggers, values, time, stop)
        turning = -1
        for e in range(len(events.persistent)):
            low, high = bounds(events.triggers, e)
            if low != high or low != memory[_TRIGGERS + e]:
                turning = e
        tries += 1
        if turning < 0:
            time, span = stop, 2 * (stop - time)
        elif tries > _MOST_BISECTIONS:
            return time, (UNDECIDED_TRIGGER, turning)
        elif stop > following:
            span = (stop - time) / 2
        else:
            time, outcome = stop, watch(events, memory, values, stop)
            if outcome[0] != NONE:
                return time, outcome
    return next_due(events, memory), (NONE, 0)


@subkernel
def _most_urgent(events: Events, memory: Floats, time: float, pick: float) -> int:
    """The due entry of highest priority. Equal priorities draw lots; none at all go in turn."""
    best, chosen, ties = -np.inf, -1, 0
    for k in range(int(memory[_PENDING])):
        entry = memory[_entry(events, k) :]
        if entry[_DUE] > time:
            continue
        priority = result(events.details, len(events.persistent) + int(entry[_EVENT]))
        if chosen < 0 or priority > best:
            best, chosen, ties = priority, k, 1
        elif priority == best > -np.inf:
            # The newcomer wins with chance 1/ties, and what is left of the draw is uniform again.
            ties += 1
            pick *= ties
            chosen, pick = (k, pick) if pick < 1 else (chosen, (pick - 1) / (ties - 1))
    return chosen


@subkernel
def carry_out(
    events: Events, memory: Floats, values: Floats, time: float, pick: float, rounded: Floats
) -> EventFault:
    """Make the assignments of one due event. `rounded[e]` is set if a count was not whole."""
    evaluate_at(events.details, values, time)
    place = _most_urgent(events, memory, time, pick)
    entry = memory[_entry(events, place) :]
    e = int(entry[_EVENT])
    memory[AT_THIS_INSTANT] += 1
    if memory[AT_THIS_INSTANT] >= MAX_EVENTS_AT_ONCE:
        return ENDLESS_EVENTS, e
    if not events.values_from_trigger_time[e]:
        _note_values(events, e, entry)
    for k in range(events.first[e], events.first[e + 1]):
        value = exact = entry[_VALUES + k - events.first[e]]
        if events.target[k] < events.species:
            value = np.floor(exact + 0.5)
            if not 0 <= value <= MAX_COUNT:
                return BAD_ASSIGNMENT, e
            if abs(value - exact) > 1e-9 * max(value, 1):
                rounded[e] = 1
        elif value != value:
            return BAD_ASSIGNMENT, e
        values[events.target[k]] = value
    _remove(events, memory, place)
    return NONE, 0
