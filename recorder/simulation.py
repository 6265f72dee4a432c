"""Simulate runs onto a grid. A small log is filled, sampled and emptied, over and over."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from recorder.simulators import SIMULATORS
from recorder.simulators.base import Simulator
from recorder.simulators.faults import NONE, RunError, explain
from recorder.simulators.step_log import DONE, SEGMENTS, StepLog
from schemas.archive.format import Cursors, Segments, Settings
from schemas.archive.grid import Batch, Grid
from schemas.arrays import Floats, Ints
from schemas.errors import log
from schemas.parallel import Pool, heartbeat

# Few enough to stay in the processor's cache, and enough to hide the cost of a call.
_ROWS = 1 << 19
_MOST_RUNS = 1 << 14


class Simulation:
    """Shared by threads. It pickles as its arguments, and rebuilds the rest where it lands."""

    def __init__(self, grid: Grid, settings: Settings, max_steps: int) -> None:
        self.grid, self.settings, self.max_steps = grid, settings, max_steps
        # Told a batch's first run and how many of its runs are done, if that is in this process.
        self._report: Callable[[int, float], None] = lambda first, done: None

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, (self.grid, self.settings, self.max_steps)

    @cached_property
    def simulator(self) -> Simulator:
        seed, t_end = self.settings.seed, self.settings.t_end
        assert seed is not None
        return SIMULATORS[self.settings.method](self.grid.network, seed, t_end)

    def batches(
        self, runs: int, pool: Pool, on_progress: Callable[[float], None]
    ) -> Iterator[Batch]:
        """All the runs, in order. Only a few batches are in memory at a time."""
        under_way: dict[int, float] = {}
        finished, said = 0, set[str]()

        def report(first: int, done: float) -> None:
            under_way[first] = done
            on_progress((finished + sum(under_way.copy().values())) / runs)

        self._report = report
        for batch, warnings in pool.map(self, self.spans(runs, lambda: pool.workers)):
            under_way.pop(batch.first, None)
            finished += batch.values.shape[1]
            on_progress((finished + sum(under_way.copy().values())) / runs)
            for warning in warnings:
                if warning not in said:
                    said.add(warning)
                    log.warning(warning)
            yield batch

    def spans(self, runs: int, count_workers: Callable[[], int]) -> Iterator[range]:
        """Batches shrink towards the end, so that the workers finish together."""
        first, lanes, most = 0, self.simulator.lanes, min(self.grid.most_runs, _MOST_RUNS)
        while first < runs:
            workers, left = count_workers(), runs - first
            share = left if workers == 1 else lanes * math.ceil(left / (2 * workers * lanes))
            size = min(share, most, math.ceil(runs / workers), left)
            yield range(first, first := first + size)

    def __call__(self, runs: range) -> tuple[Batch, list[str]]:
        simulator, batch = self.simulator, self.grid.empty(runs)
        numbers, raised = np.arange(runs.start, runs.stop), np.zeros(len(simulator.warnings))
        for steps, cursors in filled_logs(simulator, numbers, self.max_steps, raised):
            table = steps.segments.take(slice(steps.used[SEGMENTS]))
            self.grid.fill(batch, table, steps.reaction, steps.dwell)
            self._report(runs.start, float(cursors.time.sum()) / self.settings.t_end)
        return batch, [simulator.warnings[i] for i in np.flatnonzero(raised)]


def filled_logs(
    simulator: Simulator, runs: Ints, max_steps: int, raised: Floats
) -> Iterator[tuple[StepLog, Cursors]]:
    """One small log, filled anew each time, until all these runs have ended."""
    cursors, steps = simulator.start(runs), StepLog.empty(simulator.network, _ROWS)
    while cursors.step.max() > DONE:
        steps.used[:] = 0
        found = simulator.advance(cursors, steps, raised)
        assert found is not None, "an empty log has room"
        if found.kind != NONE:
            run, _, when, values, _ = (column[found.cursor] for column in cursors)
            raise explain(simulator.network, found, int(run), float(when), values)
        table = steps.segments.take(slice(steps.used[SEGMENTS]))
        _check_length(table, max_steps, simulator.job.t_end)
        yield steps, cursors
        heartbeat()


def _check_length(table: Segments, max_steps: int, t_end: float) -> None:
    steps = table.step + table.stop - table.start
    if steps.max(initial=0) > max_steps:
        run, time = int(table.run[steps.argmax()]), table.end_time[steps.argmax()]
        raise RunError(
            f"Run {run} passed the step limit of {max_steps:,} steps by time {time:.6g} of "
            f"{t_end:.6g}, so it may be exploding. Lower `t_end`, or raise `max_steps`.",
            run,
        )
