"""One task of a recording: advance some runs, and write their steps as one shard."""

import threading
import time
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recorder.simulators import SIMULATORS
from recorder.simulators.base import Simulator
from recorder.simulators.faults import NONE, RunError, explain
from recorder.simulators.step_log import DONE, SortedLog, StepLog
from recorder.writing.shard_writer import ShardWriter
from schemas.archive.format import Cursors, Segments, Settings, row_bytes
from schemas.model.network import Network

# A kill loses at most this much simulating, and the writing of it.
_SECONDS_PER_SHARD = 10.0
_MOST_ROWS = 1 << 23
_MOST_BYTES = 1 << 30  # before compression


class Outcome(NamedTuple):
    draft: Path
    runs: list[int]  # the first and last that the shard holds steps of
    unfinished: Cursors
    steps: int
    warnings: list[str]


class Worker:
    """Shared by threads. It pickles as its arguments, and rebuilds the rest where it lands."""

    def __init__(
        self, network: Network, settings: Settings, max_steps: int, continues: bool
    ) -> None:
        self.network, self.settings, self.max_steps = network, settings, max_steps
        size = row_bytes(network.model, settings.layout)
        self.rows = max(1 << 13, min(_MOST_ROWS, _MOST_BYTES // size))
        self.writer = ShardWriter(network, settings, continues)
        self.stop = threading.Event()
        self._logs: list[StepLog] = []

    def __reduce__(self) -> tuple[Any, ...]:
        network = Network(self.network.model)
        return Worker, (network, self.settings, self.max_steps, self.writer.continues)

    @cached_property
    def simulator(self) -> Simulator:
        assert self.settings.seed is not None
        return SIMULATORS[self.settings.method](
            self.network, self.settings.seed, self.settings.t_end
        )

    def __call__(self, given: Cursors, draft: Path, requested: int) -> Outcome:
        cursors = Cursors._make(column.copy() for column in given)
        # Logs are reused, because the first touch of fresh memory costs more than simulating.
        try:
            log = self._logs.pop()
        except IndexError:
            log = StepLog.empty(self.network, self.rows)
        log.used[:] = 0
        warnings = self._simulate(cursors, log)
        source = SortedLog(log)
        table = source.table
        if (over := table.run[table.step + table.stop - table.start > self.max_steps]).size:
            raise self._too_long(table.take(np.flatnonzero(table.run == over[0])[-1:]))
        unfinished = cursors.take(np.flatnonzero(cursors.step != DONE))
        started = unfinished.take(np.flatnonzero(unfinished.step > 0))
        self.writer.write(draft, source, requested, self.simulator.to_store(started))
        self._logs.append(log)
        runs = [int(table.run[0]), int(table.run[-1])]
        return Outcome(draft, runs, unfinished, int(source.bounds[-1]), warnings)

    def _simulate(self, cursors: Cursors, log: StepLog) -> list[str]:
        raised = np.zeros(len(self.simulator.warnings))
        deadline = time.monotonic() + _SECONDS_PER_SHARD
        while (found := self.simulator.advance(cursors, log, raised)) is not None:
            if found.kind != NONE:
                run, _, when, values, _ = (column[found.cursor] for column in cursors)
                raise explain(self.network, found, int(run), float(when), values)
            finished = not DONE < cursors.step.max() <= self.max_steps
            if finished or self.stop.is_set() or time.monotonic() > deadline:
                break
        return [self.simulator.warnings[i] for i in np.flatnonzero(raised)]

    def _too_long(self, last: Segments) -> RunError:
        run, steps = int(last.run[0]), int((last.step + last.stop - last.start)[0])
        return RunError(
            f"Run {run} passed the step limit of {self.max_steps:,} steps, with {steps:,} by time "
            f"{last.end_time[0]:.6g} of {self.settings.t_end:.6g}, so it may be exploding. Lower "
            "`t_end`, or repeat the command with a higher `max_steps` to go on.",
            run,
        )
