"""Take up runs that were recorded to an earlier end time, from a step that they stored."""

import numpy as np

from recorder.simulators import SIMULATORS
from recorder.simulators.base import Simulator
from recorder.simulators.step_log import SortedLog, StepLog
from schemas.archive.catalog import TOLERANCE, Catalog, read_steps
from schemas.archive.format import END, Cursors
from schemas.archive.steps import Steps
from schemas.arrays import Array, Floats, Ints
from schemas.errors import AllstepsError

_TRIAL_RUNS, _TRIAL_ROWS = 64, 1 << 17


class EarlierRuns:
    """Those of a catalog that have no step yet for the simulator's end time."""

    def __init__(self, catalog: Catalog, simulator: Simulator) -> None:
        self._catalog, self._simulator = catalog, simulator
        table, last = catalog.table, catalog.last_segments
        last = last[catalog.end_times[last] < simulator.job.t_end]
        self.runs: Ints = table.run[last]
        # The last stay was cut short, and so is drawn again.
        self._steps = simulator.restart_at(table.steps_taken[last] - 1)

    def steps_kept(self, first: int) -> int:
        """How many steps the runs from this one on need not take again."""
        return int(self._steps[self.runs >= first].sum())

    def start(self, runs: Ints) -> Cursors:
        """Cursors for these increasing runs. Those that the catalog lacks begin at step 0."""
        cursors = self._simulator.start(runs)
        _, ours, theirs = np.intersect1d(runs, self.runs, assume_unique=True, return_indices=True)
        cursors.step[ours] = self._steps[theirs]
        if not cursors.step.any():
            return cursors
        part = self._catalog.runs(runs[0], runs[-1] + 1)
        table, c = part.table, np.searchsorted(runs, part.table.run)
        into = cursors.step[c] - table.step
        holds = (runs[c] == table.run) & (into >= 0) & (into < table.stop - table.start)
        for steps in part.select(np.flatnonzero(holds & (cursors.step[c] > 0))).read():
            c = np.searchsorted(runs, steps.segments.run)
            rows = steps.segments.start + cursors.step[c] - steps.segments.step
            cursors.time[c], cursors.values[c] = steps.time[rows], steps.values_at(rows).T
        return cursors


def check_reproducible(catalog: Catalog) -> None:
    """Simulate the start of the first runs again. Going on with other draws would bias them all."""
    settings, network = catalog.settings, catalog.network
    assert settings.seed is not None
    if settings.method in SIMULATORS:
        simulator = SIMULATORS[settings.method](network, settings.seed, settings.t_end)
        cursors = simulator.start(catalog.table.run[catalog.last_segments[:_TRIAL_RUNS]])
        log = StepLog.empty(network, _TRIAL_ROWS)
        simulator.advance(cursors, log, np.zeros(len(simulator.warnings)))
        again = read_steps(source := SortedLog(log), network, 0, len(source.table.run))
        if all(_agree(catalog, again, run) for run in np.unique(source.table.run).tolist()):
            return
    raise AllstepsError(
        f"{catalog.path} cannot be continued to a later time: this version of allsteps does not "
        "reproduce its steps, since it simulates this model in another way. Record to another "
        "output, or pass `overwrite=True` to replace it."
    )


def _agree(catalog: Catalog, again: Steps, run: int) -> bool:
    """As far as both go. Another processor may round a rate differently."""
    own = again.per_row(again.segments.run) == run
    reaction, dwell = again.reaction[own], again.dwell[own]
    stored, stored_dwell = _first_steps(catalog.runs(run, run + 1), len(dwell))
    count = len(stored)
    return np.array_equal(stored, reaction[:count]) and np.allclose(
        stored_dwell.cumsum(), dwell[:count].cumsum(), rtol=TOLERANCE, atol=0
    )


def _first_steps(run: Catalog, most: int) -> tuple[Array, Floats]:
    """Without the end of a run that is itself still to be continued."""
    outdated = run.table.ending[-1] == END and not len(run.finished)
    reaction, dwell = run.rows(0, min(most, run.steps))
    return reaction[: run.steps - outdated], dwell[: run.steps - outdated]
