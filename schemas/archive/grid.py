"""Runs on a grid of times, from a simulator's log or from an archive."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from schemas.archive.format import END, Segments
from schemas.arrays import Array, Floats, Ints
from schemas.errors import AllstepsError
from schemas.expressions.trees import TIME, Expr, bind, names_in, symbol
from schemas.kernels.compiler import compile_program
from schemas.kernels.jit import kernel
from schemas.kernels.linking import inlined
from schemas.kernels.machine import Program, execute_one
from schemas.model.network import Changes, Network

DIMENSIONS = ("run", "time")
DEFAULT_POINTS, MAX_POINTS = 51, 100_000
_VALUES_AT_ONCE = 1 << 22
# Counting in several tallies by turns saves waiting for the last count of the same reaction.
_TALLIES = 4


def grid_times(t_end: float, times: Sequence[float] | None, points: int | None) -> Floats:
    """The increasing times that `times` or `points` ask for."""
    if times is None:
        if not 2 <= (points := DEFAULT_POINTS if points is None else points) <= MAX_POINTS:
            raise AllstepsError(f"`points` must be from 2 to {MAX_POINTS:,}, not {points}.")
        # Rounded, so that the time printed as 0.9 is not one float before an event at 0.9.
        inner = [float(f"{time:.14g}") for time in np.linspace(0, t_end, points)[:-1].tolist()]
        return np.array([*inner, t_end])
    if points is not None:
        raise AllstepsError("Give `times` or `points`, not both.")
    if not times or not all(0 <= time < math.inf for time in times):
        raise AllstepsError("`times` must be one or more finite numbers, each zero or more.")
    if (last := max(times)) > t_end * (1 + 1e-12):
        raise AllstepsError(
            f"`times={last:g}` is past the end of the runs, {t_end:g}. Leave it out, or use a "
            "higher `t_end`."
        )
    return np.unique(np.minimum(np.array(times, dtype=float), t_end))


class Batch(NamedTuple):
    """Consecutive runs on a grid."""

    first: int
    values: Floats  # by observable, run and time


class Grid:
    """Observables at some times. A value includes whatever happened at that very time."""

    def __init__(self, network: Network, observables: Mapping[str, Expr], times: Floats) -> None:
        self.network, self.times = network, times
        self.names = [f"[{name}]" if name in DIMENSIONS else name for name in observables]
        bound = bind(list(observables.values()), network.model.constants)
        species = set(map(symbol, network.model.species_names))
        self.dtypes = [np.int64 if formula in species else np.float64 for formula in bound]
        used = sorted(names_in(*bound), key=network.index.__getitem__)
        self._scope = np.array([network.index[name] for name in used], np.int64)
        self._program = compile_program(bound, [*map(symbol, used), TIME])
        self._changes = network.changes
        # So many runs bound the memory of a batch, and of the states behind it.
        self.most_runs = max(1, _VALUES_AT_ONCE // (len(bound) * len(times) + len(network.names)))

    def __getstate__(self) -> dict[str, object]:
        """What a network has worked out is cheaper to work out again than to send."""
        return vars(self) | {"network": Network(self.network.model)}

    def empty(self, runs: range) -> Batch:
        return Batch(runs.start, np.empty((len(self.names), len(runs), len(self.times))))

    def within(self, table: Segments) -> tuple[Ints, Ints]:
        """For each segment, the first of the times that it holds, and the one after the last."""
        beyond = np.where(
            table.ending == END, len(self.times), self.times.searchsorted(table.end_time)
        )
        return self.times.searchsorted(table.time), beyond

    def fill(self, batch: Batch, table: Segments, reaction: Array, dwell: Floats) -> None:
        """Enter the times that these segments hold. They may lie in any order among the rows."""
        low, high = self.within(table)
        if not len(held := np.flatnonzero(low < high)):
            return
        table, network = table.take(held), self.network
        _sample(
            table._replace(run=table.run - batch.first),
            (reaction, dwell),
            (self.times, low[held], high[held]),
            self._changes,
            self._program._replace(registers=self._program.registers.copy()),
            self._scope,
            np.zeros((_TALLIES, len(network.model.reactions)), np.int64),
            np.zeros(len(network.names), np.int64),
            batch.values,
        )


@kernel
def _sample(
    table: Segments,
    rows: tuple[Array, Floats],
    grid: tuple[Floats, Ints, Ints],
    changes: Changes,
    program: Program,
    scope: Ints,
    firings: Ints,
    moved: Ints,
    values: Floats,
) -> None:
    (reaction, dwell), (times, low, high), (code, registers, outputs) = rows, grid, program
    for s in range(len(table.run)):
        # The last step leads out of the segment.
        row, last, now = table.start[s], table.stop[s] - 1, table.time[s]
        for i in range(len(moved)):
            moved[i] = 0
        for k in range(low[s], high[s]):
            steps, now = _walk(dwell[row:last], now, times[k])
            _fire(reaction[row : row + steps], changes, firings, moved)
            row += steps
            for i in range(len(scope)):
                registers[i] = table.values[s, scope[i]] + moved[scope[i]]
            registers[len(scope)] = times[k]
            execute_one(code, registers)
            for i in range(len(outputs)):
                values[i, table.run[s], k] = registers[outputs[i]]


@inlined
def _walk(dwell: Floats, now: float, time: float) -> tuple[int, float]:
    """How many of the stays have ended by `time`, and when. The sum is the recorder's own."""
    for i in range(len(dwell)):
        if now + dwell[i] > time:
            return i, now
        now += dwell[i]
    return len(dwell), now


@inlined
def _fire(reaction: Array, changes: Changes, firings: Ints, moved: Ints) -> None:
    """Add the changes to `moved`. Many steps are counted first, which needs no branch."""
    counted = len(reaction) // _TALLIES if len(reaction) > firings.size else 0
    for i in range(counted):
        for tally in range(_TALLIES):
            firings[tally, np.uint32(reaction[_TALLIES * i + tally])] += 1
    for j in range(firings.shape[1] if counted else 0):
        count = 0
        for tally in range(_TALLIES):
            count, firings[tally, j] = count + firings[tally, j], 0
        _apply(changes, j, count, moved)
    for j in reaction[_TALLIES * counted :]:
        _apply(changes, int(j), 1, moved)


@inlined
def _apply(changes: Changes, j: int, count: int, moved: Ints) -> None:
    for k in range(changes.start[j], changes.start[j + 1]):
        moved[changes.species[k]] += count * int(changes.amount[k])
