"""The direct method from tables, one run at a time, with events and rates that depend on time.

Where the generated loop also applies, the two give the same runs.
"""

import numpy as np

from recorder.simulators.base import Job
from recorder.simulators.direct.thinning import Rates, draw_reaction
from recorder.simulators.events import (
    AT_THIS_INSTANT,
    Events,
    carry_out,
    next_due,
    wait_for_event,
    watch,
)
from recorder.simulators.faults import NONE, OVERFLOW, fault
from recorder.simulators.philox import uniforms
from recorder.simulators.step_log import DONE, ROWS, StepLog, close_segment, has_room, open_segment
from schemas.archive.format import CONTINUES, END, EVENT, MAX_SEGMENT_STEPS, Cursors
from schemas.arrays import Floats
from schemas.kernels.jit import kernel, subkernel
from schemas.model.network import Changes
from schemas.model.resolved import MAX_COUNT

# The `extra` of the draw that settles a tie between events.
_TIE_DRAW = 0xFFFFFFFF


@subkernel
def _stay(
    job: Job, rates: Rates, events: Events, cursors: Cursors, c: int, step: int, time: float
) -> tuple[int, float, float, int, int]:
    """What ends the stay that begins now, its dwell, when it ends; and any fault and culprit."""
    values, memory = cursors.values[c], cursors.memory[c]
    kind, culprit = watch(events, memory, values, time)
    if kind != NONE or next_due(events, memory) <= time:
        return EVENT, 0.0, time, kind, culprit
    memory[AT_THIS_INSTANT] = 0
    dwell, trouble, j = draw_reaction(job, rates, values, time, cursors.run[c], step)
    limit = min(time + dwell, job.t_end)
    due, (kind, culprit) = wait_for_event(events, memory, values, time, limit)
    if due <= limit:
        return EVENT, due - time, due, kind, culprit
    if time + dwell > job.t_end:
        return END, job.t_end - time, job.t_end, NONE, 0
    return j, dwell, time + dwell, trouble, j


@subkernel
def _fire(changes: Changes, j: int, values: Floats) -> int:
    kind = NONE
    for k in range(changes.start[j], changes.start[j + 1]):
        values[changes.species[k]] += changes.amount[k]
        kind = OVERFLOW if values[changes.species[k]] > MAX_COUNT else kind
    return kind


@kernel
def interpreted(
    job: Job,
    rates: Rates,
    events: Events,
    changes: Changes,
    rounded: Floats,
    steps: int,
    cursors: Cursors,
    log: StepLog,
) -> tuple[int, int, int]:
    """Take up to `steps` steps in all, finishing each run before starting the next."""
    last_row = min(len(log.dwell), log.used[ROWS] + steps)
    for c in range(len(cursors.run)):
        run, values = cursors.run[c], cursors.values[c]
        while cursors.step[c] != DONE and log.used[ROWS] < last_row and has_room(log):
            first = row = log.used[ROWS]
            segment = open_segment(log, cursors, c, first)
            time, code, kind, culprit, u = cursors.time[c], 0, NONE, 0, np.nan
            while code >= 0 and kind == NONE and row < min(last_row, first + MAX_SEGMENT_STEPS):
                step = cursors.step[c] + row - first
                code, dwell, time, kind, culprit = _stay(job, rates, events, cursors, c, step, time)
                log.reaction[row], log.dwell[row] = code, dwell
                row += 1
                if code < 0 and not rates.formulas.timed:
                    u = uniforms(job.seed, run, step, 0)[0]
                if kind == NONE and code >= 0:
                    kind = _fire(changes, code, values)
                elif kind == NONE and code == EVENT:
                    pick = uniforms(job.seed, run, step, _TIE_DRAW)[0]
                    kind, culprit = carry_out(
                        events, cursors.memory[c], values, time, pick, rounded
                    )
            log.used[ROWS] = row
            close_segment(log, cursors, c, segment, row, time, min(code, CONTINUES), u)
            if kind != NONE:
                return fault(kind, c, culprit)
    return fault(NONE, 0, 0)
