"""What the methods for large sparse networks share: everything but drawing the next reaction.

Such a method keeps an *index* of the bundles, and gives `simulate` four functions on it:

    reset(tables, index)               forget the past, so that only the registers matter
    notice(tables, index, register)    take account of a register's new value
    draw(tables, index, stay)          the dwell and the reaction; a dwell of NaN if a0 is infinite
    total(tables, index)               a0

The index is reset at fixed step numbers and after each event, and a run pauses only there. So its
cursor is all that it needs to go on, wherever it paused.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recorder.simulators.agenda.agenda import Agenda, Verdict, attend, take_up
from recorder.simulators.agenda.registers import STOP, TRIAL, VALUES, WAITED, WASTE, WINDOW_END
from recorder.simulators.agenda.windows import TOLERATED, Rate, Windows
from recorder.simulators.base import Job, Simulator
from recorder.simulators.faults import BAD_PROPENSITY, NONE, OVERFLOW, Fault, fault
from recorder.simulators.philox import PAST_END_DRAW, PAST_EVENT_DRAW, TEST_DRAW, uniforms
from recorder.simulators.sparse.bundles import Tables, recompute
from recorder.simulators.sparse.draws import discard
from recorder.simulators.sparse.terms import Terms
from recorder.simulators.sparse.thinning import Factors, chance_of_keeping
from recorder.simulators.step_log import DONE, ROWS, StepLog, close_segment, has_room, open_segment
from schemas.archive.format import CONTINUES, END, MAX_SEGMENT_STEPS, Cursors
from schemas.arrays import Floats
from schemas.bulk import in_bulk
from schemas.expressions.trees import ZERO
from schemas.kernels.linking import inlined
from schemas.kernels.machine import copy, execute_one
from schemas.model.resolved import MAX_COUNT

# The steps between resets. It is part of what a seed means, and the smallest log holds twice this.
STRETCH = 1 << 12
# About a second, if every step were the dearest.
_UPDATES_PER_CALL = 1 << 29

Hook = Callable[..., Any]


class Stay(NamedTuple):
    """What is left of a stay. A draw need not say when it ends, if that is after `limit`."""

    seed: int
    run: int
    number: int  # of its step, or with thinning, of its candidate
    time: float
    limit: float


class Call(NamedTuple):
    """What every method's kernel passes on to `simulate`."""

    job: Job
    tables: Tables
    stop: int  # the row that the log may be filled up to
    cursors: Cursors
    log: StepLog
    raised: Floats


class Sparse(Simulator):
    def lanes_for(self, cursors: Cursors, log: StepLog) -> int:
        return 0 if log.is_full or len(log.dwell) - log.used[ROWS] < STRETCH else 1

    def simulate(
        self, lanes: int, agenda: Agenda | None, cursors: Cursors, log: StepLog, overridden: Floats
    ) -> Fault:
        stop = min(len(log.dwell), int(log.used[ROWS]) + self._steps_per_call)
        call = Call(self.job, self.tables.fresh(), stop, cursors, log, overridden)
        windows = self.plan.windows if self.plan else None
        return Fault(*self.run(call, agenda, windows, self._factors.fresh() if windows else None))

    @abstractmethod
    def run(
        self, call: Call, agenda: Agenda | None, windows: Windows | None, factors: Factors | None
    ) -> tuple[int, int, int]:
        """Call `simulate` from a kernel, with an empty index."""

    @property
    def rates(self) -> list[Rate]:
        return self._terms.rates

    @cached_property
    def guarded(self) -> list[int]:
        # An elementary product is zero where its reactants are lacking.
        whole = set(self._terms.whole)
        return [j for j in super().guarded if j in whole]

    @cached_property
    def tables(self) -> Tables:
        if plan := self.plan:
            inputs, outputs = plan.inputs, [*plan.rates, *plan.overridden, plan.alarm]
        else:
            inputs = self.network.inputs[:-1]
            outputs = [*(rate.factor for rate in self.rates), *self.overridden_laws, ZERO]
        return Tables.compile(self.network, self._terms, inputs, outputs)

    @cached_property
    def _terms(self) -> Terms:
        with in_bulk():
            return Terms.of(self.network)

    @cached_property
    def _factors(self) -> Factors:
        assert self.plan is not None
        return Factors.compile(self.network, self._terms, self.plan.timed, self.tables.laws.outputs)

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
    index: Any,
    call: Call,
    agenda: Agenda | None,
    windows: Windows | None,
    factors: Factors | None,
) -> tuple[int, int, int]:
    """Fill the log, finishing each run before starting the next."""
    job, tables, stop, cursors, log, _ = call
    execute_one(tables.laws.code, tables.registers)
    for c in range(len(cursors.run)):
        while cursors.step[c] != DONE and log.used[ROWS] + STRETCH <= stop and has_room(log):
            values, step = cursors.values[c], cursors.step[c]
            if agenda is not None and not take_up(agenda, 0, c, step, values):
                break
            segment = open_segment(log, cursors, c, log.used[ROWS])
            time, verdict = _react(reset, notice, draw, index, call, agenda, windows, factors, c)
            row, u = log.used[ROWS], np.nan
            if verdict.ending != CONTINUES:
                log.reaction[row], log.dwell[row] = verdict.ending, verdict.time - time
                log.used[ROWS] += 1
            if verdict.ending != CONTINUES and windows is None:
                # A stay has no memory, so what is left of it is a new exponential.
                extra = PAST_END_DRAW if verdict.ending == END else PAST_EVENT_DRAW
                step += row - log.segments.start[segment]
                u = uniforms(job.seed, cursors.run[c], step, extra)[0]
                u *= math.exp(-total(tables, index) * log.dwell[row]) if log.dwell[row] else 1.0
            close_segment(log, cursors, c, segment, log.used[ROWS], verdict.time, verdict.ending, u)
            if verdict.kind != NONE:
                return fault(verdict.kind, c, verdict.culprit)
    return fault(NONE, 0, 0)


@inlined
def _react(
    reset: Hook,
    notice: Hook,
    draw: Hook,
    index: Any,
    call: Call,
    agenda: Agenda | None,
    windows: Windows | None,
    factors: Factors | None,
    c: int,
) -> tuple[float, Verdict]:
    """Log the reactions of one segment, and set the values of cursor `c`.

    Returns when the last stay began, and what ended that.
    """
    job, tables, stop, cursors, log, raised = call
    run, step, time, values = cursors.run[c], cursors.step[c], cursors.time[c], cursors.values[c]
    row, reset_at = log.used[ROWS], step
    last = (step + min(stop - row, MAX_SEGMENT_STEPS)) // STRETCH * STRETCH
    # While the agenda is to be consulted, `arrival` is that of a candidate, or NaN for none.
    arrival, dwell, j, ending, consult = np.nan, 0.0, 0, CONTINUES, agenda is not None
    kind = NONE if agenda is not None else _move_to(notice, tables, index, values, raised)
    next_stop, limit = np.nextafter(job.t_end, np.inf), job.t_end
    while kind == NONE and step < last:
        if agenda is not None and consult:
            r, consult = agenda.registers[0], False
            if reset_at > cursors.step[c]:
                copy(tables.registers, r[VALUES:], len(values))
            expired = windows is not None and arrival >= r[WINDOW_END]
            verdict = attend(agenda, windows, 0, run, step, time, arrival)
            if verdict.ending != CONTINUES or verdict.kind != NONE:
                log.used[ROWS] = row
                copy(r[VALUES:], values, len(values))
                return time, verdict
            for k in range(len(agenda.inputs)):
                tables.inputs[k] = r[agenda.inputs[k]]
            kind, next_stop = _move_to(notice, tables, index, tables.inputs, raised), r[STOP]
            arrival = np.nan if expired else arrival
            continue
        if agenda is None or arrival != arrival:
            if step == reset_at:
                discard(tables.draws)
                reset(tables, index)
                reset_at = (step // STRETCH + 1) * STRETCH
            count, waited = step, 0.0
            if windows is not None and agenda is not None:
                r = agenda.registers[0]
                count, waited, limit = int(r[TRIAL]), r[WAITED], min(r[WINDOW_END], job.t_end)
            dwell, j = draw(tables, index, Stay(job.seed, run, count, time + waited, limit))
            dwell += waited
            arrival = time + dwell
        if not arrival < next_stop:
            if agenda is not None and dwell == dwell:
                consult = True
                continue
            kind, ending = (NONE, END) if dwell == dwell else (BAD_PROPENSITY, CONTINUES)
            break
        if factors is not None and windows is not None and agenda is not None:
            kept = _test(job.seed, run, agenda.registers[0], factors, tables, j, dwell, arrival)
            if kept != 1:
                kind, time = (NONE, time) if kept == 0 else (BAD_PROPENSITY, arrival)
                arrival, consult = np.nan, agenda.registers[0, WASTE] > windows.patience
                continue
        log.reaction[row], log.dwell[row] = j, dwell
        row, step, time, arrival = row + 1, step + 1, arrival, np.nan
        kind = _fire(notice, tables, index, j, raised)
        if agenda is not None and kind != OVERFLOW:
            # A rate is not judged if an event is about to change it.
            consult, kind = kind != NONE or tables.registers[tables.laws.alarm] != 0, NONE
    log.used[ROWS] = row
    copy(tables.registers, values, len(values))
    return time, Verdict(ending, job.t_end if ending == END else time, kind, j)


@inlined
def _test(
    seed: int,
    run: int,
    r: Floats,
    factors: Factors,
    tables: Tables,
    j: int,
    dwell: float,
    at: float,
) -> float:
    """Whether thinning keeps a candidate of reaction `j`, as 1 or 0; NaN for a bad rate."""
    kept, k = 1.0, factors.of_reaction[j]
    if k >= 0:
        chance = chance_of_keeping(factors, k, tables.registers, at)
        draw = uniforms(seed, run, int(r[TRIAL]), TEST_DRAW)[0]
        kept = 1.0 if draw < chance else chance * 0
    r[TRIAL] += 1
    r[WAITED], r[WASTE] = (0.0, max(r[WASTE] - TOLERATED, 0.0)) if kept else (dwell, r[WASTE] + 1)
    return kept


@inlined
def _move_to(notice: Hook, tables: Tables, index: Any, inputs: Floats, raised: Floats) -> int:
    """Take up another state. This redoes only what differs, so short runs stay cheap."""
    for s in range(len(inputs)):
        if tables.registers[s] != inputs[s]:
            tables.registers[s] = inputs[s]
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
    if len(laws.code) or len(laws.outputs):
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
    if k >= tables.laws.factors:
        if value > 0:
            raised[k - tables.laws.factors] = 1
    elif 0 <= value < np.inf:
        notice(tables, index, register)
    else:
        return BAD_PROPENSITY
    return NONE
