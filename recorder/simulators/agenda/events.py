"""SBML events: watch the triggers, queue what they set off, and carry it out."""

from typing import Any, NamedTuple

import numpy as np

from recorder.simulators.agenda.queue import ASSIGNED, DUE, NUMBER, WHICH, pop, push, swap
from recorder.simulators.agenda.registers import (
    CASCADE,
    CLOCK,
    PENDING,
    QUEUED,
    SERIAL,
    VALUES,
    Assembler,
    named,
    run,
)
from recorder.simulators.agenda.switches import Switches
from recorder.simulators.faults import (
    BAD_ASSIGNMENT,
    BAD_DELAY,
    ENDLESS_EVENTS,
    MAX_EVENTS_AT_ONCE,
    MAX_PENDING_EVENTS,
    NO_ROOM,
    NONE,
    QUEUE_FULL,
)
from schemas.arrays import Array, Floats, Indices, Ints
from schemas.expressions.trees import ZERO, Expr, apply, bind_used, number, substitute, symbol, walk
from schemas.kernels.linking import inlined, subkernel
from schemas.kernels.machine import copy
from schemas.model.resolved import MAX_COUNT

# An event's registers: its trigger's last value; how many of its entries are pending; and the
# serial number below which they are cancelled.
LAST, WAITING, CANCELLED = range(3)

EVENT_ROW = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("registers", "persistent", "values_from_trigger_time"),
            *("first", "count"),  # its part of `targets`
            *("delay", "priority", "values"),  # routines
        )
    ]
)

# A fault's kind, and the event at fault.
EventFault = tuple[int, int]


class Events(NamedTuple):
    table: Array
    targets: Ints  # registers
    triggers: int  # a routine for them all
    prioritized: bool
    counts_end: int  # the register after the last count


def compile_events(assembler: Assembler, switches: Switches) -> tuple[Events, list[Expr]]:
    """Also gives the conditions under which a reaction has turned a trigger."""
    events, rows, alarms = assembler.model.events, [], []
    constants = assembler.model.constants
    targets: list[int] = []
    written = bind_used([event.trigger for event in events], constants)
    triggers = [switches.replace(trigger, e) for e, trigger in enumerate(written)]
    for event, trigger in zip(events, triggers, strict=True):
        registers = assembler.allocate([float(event.initial_value), 0.0, 0.0])
        if not assembler.reacting.isdisjoint(walk([trigger])):
            alarms.append(apply("ne", trigger, named(registers + LAST)))
        given = [
            event.delay or ZERO,
            event.priority or number(-np.inf),
            *event.assignments.values(),
        ]
        # What they have in common with a trigger must agree with it.
        delay, priority, *values = substitute(bind_used(given, constants), switches.timeless)
        flags = event.persistent, event.values_from_trigger_time
        routines = map(assembler.routine, ([delay], [priority], values))
        rows.append((registers, *flags, len(targets), len(values), *routines))
        targets += [assembler.place[symbol(name)] for name in event.assignments]
    compiled = Events(
        np.array(rows, EVENT_ROW),
        np.array(targets, np.int64),
        assembler.routine(triggers),
        any(event.priority is not None for event in events),
        VALUES + len(assembler.model.species),
    )
    return compiled, alarms


@inlined
def _is_pending(table: Array, r: Floats, queue: Floats, row: int) -> bool:
    return bool(queue[row, NUMBER] >= r[table[int(queue[row, WHICH])].registers + CANCELLED])


@inlined
def _note_values(code: Indices, event: Any, r: Floats, entry: Floats) -> None:
    copy(r[run(code, event.values, r) :], entry[ASSIGNED:], event.count)


@inlined
def _enqueue(code: Indices, table: Array, e: int, r: Floats, queue: Floats) -> int:
    event, size = table[e], int(r[QUEUED])
    delay = r[run(code, event.delay, r)]
    due = r[CLOCK] + delay
    r[CASCADE] += due == r[CLOCK]
    if not delay >= 0:
        return BAD_DELAY
    if r[CASCADE] >= MAX_EVENTS_AT_ONCE:
        return ENDLESS_EVENTS
    if r[PENDING] >= MAX_PENDING_EVENTS:
        return QUEUE_FULL
    if size == len(queue):
        if 2 * r[PENDING] > size:
            return NO_ROOM
        size = 0
        for row in range(len(queue)):
            if _is_pending(table, r, queue, row):
                swap(queue, row, size)
                size = push(queue, size)
    queue[size, DUE], queue[size, NUMBER], queue[size, WHICH] = due, r[SERIAL], e
    _note_values(code, event, r, queue[size])
    r[QUEUED] = push(queue, size)
    r[SERIAL] += 1
    r[PENDING] += 1
    r[event.registers + WAITING] += 1
    return NONE


@inlined
def watch(code: Indices, events: Events, r: Floats, queue: Floats) -> EventFault:
    """Queue the events whose triggers have become true, and cancel those that do not persist."""
    triggers = run(code, events.triggers, r)
    for e in range(len(events.table)):
        own = events.table[e].registers
        before, r[own + LAST] = r[own + LAST], r[triggers + e]
        if r[own + LAST] > before:
            kind = _enqueue(code, events.table, e, r, queue)
            if kind != NONE:
                return kind, e
        elif r[own + LAST] < before and not events.table[e].persistent:
            r[PENDING] -= r[own + WAITING]
            r[own + WAITING], r[own + CANCELLED] = 0, r[SERIAL]
    return NONE, 0


@inlined
def next_due(events: Events, r: Floats, queue: Floats) -> float:
    while r[QUEUED] and not _is_pending(events.table, r, queue, 0):
        r[QUEUED] = pop(queue, int(r[QUEUED]))
    return float(queue[0, DUE]) if r[QUEUED] else np.inf


@inlined
def _take_most_urgent(code: Indices, events: Events, r: Floats, queue: Floats, pick: float) -> int:
    """Take the due entry of highest priority out of the heap, and return its row.

    Equal priorities draw lots; none at all go in turn.
    """
    last = chosen = size = pop(queue, int(r[QUEUED]))
    if events.prioritized:
        while size and queue[0, DUE] <= r[CLOCK]:
            size = pop(queue, size)
        best, ties = np.nan, 0
        for row in range(last, size - 1, -1):
            if not _is_pending(events.table, r, queue, row):
                continue
            priority = r[run(code, events.table[int(queue[row, WHICH])].priority, r)]
            if not ties or priority > best:
                best, chosen, ties = priority, row, 1
            elif priority == best > -np.inf:
                # The newcomer wins with chance 1/ties, and the rest of the draw is uniform again.
                ties += 1
                pick *= ties
                chosen, pick = (row, pick) if pick < 1 else (chosen, (pick - 1) / (ties - 1))
        swap(queue, chosen, last)
        while size < last:
            size = push(queue, size)
    r[QUEUED] = last
    return last


@subkernel
def carry_out(
    code: Indices, events: Events, r: Floats, queue: Floats, pick: float, rounded: Floats
) -> EventFault:
    """Make the assignments of one due event. `rounded[e]` is set if a count was not whole."""
    entry = queue[_take_most_urgent(code, events, r, queue, pick)]
    e = int(entry[WHICH])
    event = events.table[e]
    r[PENDING] -= 1
    r[event.registers + WAITING] -= 1
    if not event.values_from_trigger_time:
        _note_values(code, event, r, entry)
    for k in range(event.count):
        target, value = events.targets[event.first + k], entry[ASSIGNED + k]
        if target < events.counts_end:
            value = np.floor(value + 0.5)
            if not 0 <= value <= MAX_COUNT:
                return BAD_ASSIGNMENT, e
            if abs(value - entry[ASSIGNED + k]) > 1e-9 * max(value, 1):
                rounded[e] = 1
        elif value != value:
            return BAD_ASSIGNMENT, e
        r[target] = value
    return NONE, 0
