"""Keep the lanes of a generated step loop supplied with runs, and file what they log."""

from typing import NamedTuple

import numpy as np

from recorder.simulators.base import Job
from recorder.simulators.direct.step_loop import (
    ACTIVE,
    COUNTS,
    ENDED,
    GOING,
    INVALID,
    ROW,
    RUN,
    STATUS,
    STEP,
    TIME,
    UNIFORM,
)
from recorder.simulators.faults import BAD_PROPENSITY, NONE, fault
from recorder.simulators.step_log import DONE, ROWS, SEGMENTS, StepLog, close_segment, open_segment
from schemas.archive.format import CONTINUES, END, Cursors
from schemas.arrays import Floats, Ints
from schemas.kernels.jit import kernel, subkernel
from schemas.kernels.machine import aligned
from schemas.kernels.native import run_native

# Further rows of the integer table.
_CURSOR, _SEGMENT, _LAST_ROW = range(3, 6)
# Keeps the lanes' rows from competing for the same cache sets.
PADDING = 72


class Loop(NamedTuple):
    address: int
    call: int
    constants: Floats
    fewest: int  # it stops when fewer lanes than this have a run


class Lanes(NamedTuple):
    """Tables with a column for each lane."""

    ints: Ints
    floats: Floats

    @staticmethod
    def empty(lanes: int, species: int, guarded: int) -> "Lanes":
        return Lanes(aligned(6, lanes).view(np.int64), aligned(COUNTS + species + guarded, lanes))


@subkernel
def _load(lanes: Lanes, i: int, cursors: Cursors, c: int, log: StepLog) -> int:
    """Give lane `i` the first waiting run from cursor `c` on. Returns where to look next time."""
    ints, floats = lanes
    while c < len(cursors.run) and cursors.step[c] == DONE:
        c += 1
    if c == len(cursors.run) or log.used[SEGMENTS] == len(log.segments.run):
        return c
    ints[_CURSOR, i], ints[RUN, i], ints[STEP, i] = c, cursors.run[c], cursors.step[c]
    ints[_SEGMENT, i] = open_segment(log, cursors, c, ints[ROW, i])
    floats[ACTIVE, i], floats[TIME, i] = 1, cursors.time[c]
    for s in range(cursors.values.shape[1]):
        floats[COUNTS + s, i] = cursors.values[c, s]
    return c + 1


@subkernel
def _unload(lanes: Lanes, i: int, cursors: Cursors, log: StepLog, t_end: float) -> None:
    """Close the segment of lane `i`, with a last stay if its run has ended."""
    ints, floats = lanes
    c, time, ending, u = ints[_CURSOR, i], floats[TIME, i], CONTINUES, np.nan
    if floats[STATUS, i] == ENDED:
        log.reaction[ints[ROW, i]], log.dwell[ints[ROW, i]] = END, t_end - time
        ints[ROW, i] += 1
        time, ending, u = t_end, END, floats[UNIFORM, i]
    close_segment(log, cursors, c, ints[_SEGMENT, i], ints[ROW, i], time, ending, u)
    for s in range(cursors.values.shape[1]):
        cursors.values[c, s] = floats[COUNTS + s, i]
    floats[ACTIVE, i], floats[STATUS, i] = 0, GOING


@kernel
def lockstep(
    job: Job, loop: Loop, lanes: Lanes, rows: int, cursors: Cursors, log: StepLog
) -> tuple[int, int, int]:
    """Log up to `rows` steps in each lane. A lane whose run ends takes the next waiting one."""
    ints, floats = lanes
    width, waiting = ints.shape[1], 0
    for i in range(width):
        ints[ROW, i], ints[_LAST_ROW, i] = log.used[ROWS], log.used[ROWS] + rows
        log.used[ROWS] += rows + PADDING
    while True:
        ticks, active = rows, 0
        for i in range(width):
            if not floats[ACTIVE, i]:
                waiting = _load(lanes, i, cursors, waiting, log)
            ticks = min(ticks, ints[_LAST_ROW, i] - ints[ROW, i])
            active += int(floats[ACTIVE, i])
        if ticks == 0 or active < loop.fewest:
            break
        arrays = (loop.constants, ints, floats, log.reaction, log.dwell)
        taken = run_native(loop.address, arrays, (loop.call, job.seed, ticks, job.t_end))
        for i in range(width):
            if floats[ACTIVE, i]:
                ints[ROW, i] += taken
                ints[STEP, i] += taken
            status = floats[STATUS, i]
            if status != GOING:
                _unload(lanes, i, cursors, log, job.t_end)
            if status == INVALID:
                return fault(BAD_PROPENSITY, ints[_CURSOR, i], 0)
    for i in range(width):
        if floats[ACTIVE, i]:
            _unload(lanes, i, cursors, log, job.t_end)
    return fault(NONE, 0, 0)
