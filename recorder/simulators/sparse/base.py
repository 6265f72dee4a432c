"""What the methods for large sparse networks share: everything but drawing the next reaction.

Such a method keeps an *index* of the bundles, and gives `simulate` four functions on it:

    reset(tables, index)               forget the past, so that only the registers matter
    notice(tables, index, register)    take account of a register's new value
    draw(tables, index, stay)          the dwell and the reaction; a dwell of NaN if a0 is infinite
    total(tables, index)               a0

The index is reset at fixed step numbers, and a run pauses only there. So its cursor is all that
it needs to go on, wherever it paused.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recorder.simulators.base import Job, Simulator
from recorder.simulators.faults import BAD_PROPENSITY, NONE, OVERFLOW, Fault, fault
from recorder.simulators.philox import uniforms
from recorder.simulators.sparse.bundles import Tables, recompute
from recorder.simulators.sparse.draws import discard
from recorder.simulators.step_log import DONE, ROWS, StepLog, close_segment, has_room, open_segment
from schemas.archive.format import CONTINUES, END, MAX_SEGMENT_STEPS, Cursors
from schemas.arrays import Floats
from schemas.errors import listing
from schemas.kernels.jit import inlined
from schemas.kernels.machine import copy, execute_one
from schemas.model.resolved import MAX_COUNT, ResolvedModel

# The steps between resets. It is part of what a seed means, and the smallest log holds twice this.
STRETCH = 1 << 12
# The `extra` of the draw for the part of a stay that lies past the end time.
_OVERSHOOT_DRAW = 0xFFFFFFFF
# About a second, if every step were the dearest.
_UPDATES_PER_CALL = 1 << 29

Hook = Callable[..., Any]


class Stay(NamedTuple):
    job: Job
    run: int
    step: int
    time: float


class Sparse(Simulator):
    @classmethod
    def objection(cls, model: ResolvedModel) -> str | None:
        if model.events:
            return f"the model has events ({listing(event.name for event in model.events)})"
        if model.timed_reactions:
            return f"the rate of {listing(model.timed_reactions)} depends on time"
        return None

    def advance(self, cursors: Cursors, log: StepLog, raised: Floats) -> Fault | None:
        if log.is_full or len(log.dwell) - log.used[ROWS] < STRETCH:
            return None
        stop = min(len(log.dwell), int(log.used[ROWS]) + self._steps_per_call)
        return Fault(*self.run(self.tables.fresh(), stop, cursors, log, raised))

    @abstractmethod
    def run(
        self, tables: Tables, stop: int, cursors: Cursors, log: StepLog, raised: Floats
    ) -> tuple[int, int, int]:
        """Call `simulate` from a kernel, with an empty index."""

    @cached_property
    def tables(self) -> Tables:
        return Tables.compile(self.network, self.overridden_laws)

    @cached_property
    def _steps_per_call(self) -> int:
        lists = self.tables.bundles.readers, self.tables.laws.instructions
        dearest = 128 + sum(int(np.diff(start).max(initial=0)) for start, _ in lists)
        return max(2 * STRETCH, _UPDATES_PER_CALL // dearest)


@inlined
def simulate(
    reset: Hook,
    notice: Hook,
    draw: Hook,
    total: Hook,
    job: Job,
    tables: Tables,
    index: Any,
    stop: int,
    cursors: Cursors,
    log: StepLog,
    raised: Floats,
) -> tuple[int, int, int]:
    """Fill the log at most up to row `stop`, finishing each run before starting the next."""
    execute_one(tables.laws.code, tables.registers)
    for c in range(len(cursors.run)):
        while cursors.step[c] != DONE and log.used[ROWS] + STRETCH <= stop and has_room(log):
            first = row = log.used[ROWS]
            last = first + min(stop - first, MAX_SEGMENT_STEPS) // STRETCH * STRETCH
            segment = open_segment(log, cursors, c, first)
            kind = _move_to(notice, tables, index, cursors.values[c], raised)
            time, j, u = cursors.time[c], 0, np.nan
            while kind == NONE and j != END and row < last:
                stay = Stay(job, cursors.run[c], cursors.step[c] + row - first, time)
                if stay.step % STRETCH == 0:
                    discard(tables.draws)
                    reset(tables, index)
                dwell, j = draw(tables, index, stay)
                if time + dwell <= job.t_end:
                    time += dwell
                    kind = _fire(notice, tables, index, j, raised)
                elif dwell == dwell:
                    dwell, j, time = job.t_end - time, END, job.t_end
                    u = _uniform_of_cut(stay, total(tables, index))
                else:
                    kind = BAD_PROPENSITY
                log.reaction[row], log.dwell[row] = j, dwell
                row += 1
            log.used[ROWS] = row
            copy(tables.registers, cursors.values[c], cursors.values.shape[1])
            close_segment(log, cursors, c, segment, row, time, min(j, CONTINUES), u)
            if kind != NONE:
                return fault(kind, c, j)
    return fault(NONE, 0, 0)


@inlined
def _uniform_of_cut(stay: Stay, a0: float) -> float:
    """A stay has no memory, so what is left of it at the end time is a new exponential."""
    rest = uniforms(stay.job.seed, stay.run, stay.step, _OVERSHOOT_DRAW)[0]
    return float(math.exp(-a0 * (stay.job.t_end - stay.time)) * rest)


@inlined
def _move_to(notice: Hook, tables: Tables, index: Any, counts: Floats, raised: Floats) -> int:
    """Take up another run. This redoes only what differs, so short runs stay cheap."""
    for s in range(len(counts)):
        if tables.registers[s] != counts[s]:
            tables.registers[s] = counts[s]
            recompute(tables.laws, s, tables.registers)
            notice(tables, index, s)
    kind = NONE
    for k in range(len(tables.laws.outputs)):
        kind = max(kind, _check_output(notice, tables, index, k, raised))
    return kind


@inlined
def _fire(notice: Hook, tables: Tables, index: Any, j: int, raised: Floats) -> int:
    (start, species, amount), laws, kind = tables.changes, tables.laws, NONE
    for i in range(start[j], start[j + 1]):
        tables.registers[species[i]] += amount[i]
        kind = OVERFLOW if tables.registers[species[i]] > MAX_COUNT else kind
        notice(tables, index, species[i])
    if len(laws.outputs):
        for i in range(start[j], start[j + 1]):
            recompute(laws, species[i], tables.registers)
        for i in range(start[j], start[j + 1]):
            for k in range(laws.affected.start[species[i]], laws.affected.start[species[i] + 1]):
                found = _check_output(notice, tables, index, laws.affected.items[k], raised)
                kind = max(kind, found)
    return kind


@inlined
def _check_output(notice: Hook, tables: Tables, index: Any, k: int, raised: Floats) -> int:
    register = tables.laws.outputs[k]
    value = tables.registers[register]
    if k >= tables.laws.propensities:
        if value > 0:
            raised[k - tables.laws.propensities] = 1
    elif 0 <= value < np.inf:
        notice(tables, index, register)
    else:
        return BAD_PROPENSITY
    return NONE
