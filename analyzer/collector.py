"""The interface between replay and a question. Built-in collectors and users' own both use it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from analyzer.block import COLUMNS, Block
from analyzer.options import Options
from analyzer.runs import Runs
from schemas.arrays import Floats

DEFAULT_POINTS = 51


class Context:
    """What a collector may know before it sees any steps."""

    def __init__(self, runs: Runs, options: Options) -> None:
        self._runs, self._options = runs, options
        self.species = runs.network.model.species_names
        self.reactions = runs.network.model.reaction_names
        self.runs = len(runs)
        self.t_end = runs.t_end
        self.of = options.of
        self.burn_in = options.burn_in
        options.check_within(self.t_end)

    @property
    def times(self) -> Floats:
        """The increasing times of `--times` or `--points`."""
        if not self._options.times:
            grid = np.linspace(0, self.t_end, self._options.points or DEFAULT_POINTS)
            # Rounded, so that the time printed as 0.9 is not one float before an event at 0.9.
            return np.array([*(float(f"{time:.14g}") for time in grid[:-1]), self.t_end])
        return np.unique(np.minimum(np.array(self._options.times, dtype=float), self.t_end))


def internals(context: Context) -> tuple[Runs, Options]:
    """For the built-in collectors, which may look at some runs first."""
    return context._runs, context._options


class Collector(ABC):
    """One question, answered in one pass over the steps.

    Replay cuts the runs into tasks of whole runs. Each task starts an accumulator and updates it
    with every block, in order. The accumulators are merged in the order of their runs and finished
    into rows. Tasks run side by side, so whatever changes belongs in the accumulator.
    """

    #: The columns of a `Block` that `update` reads.
    columns: Sequence[str] = COLUMNS
    #: Whether a block may hold steps of several runs, which is faster when runs are short.
    many_runs = False
    #: Set before `prepare`.
    context: Context

    @property
    def name(self) -> str:
        """For the `collector` column."""
        return type(self).__name__

    def prepare(self, context: Context) -> None:  # noqa: B027 (optional)
        """Called once, on a copy of the collector, before anything else."""

    @abstractmethod
    def start(self) -> Any:
        """An empty accumulator."""

    @abstractmethod
    def update(self, accumulator: Any, block: Block) -> Any:
        """The accumulator with this block added. It may be changed in place."""

    @abstractmethod
    def merge(self, earlier: Any, later: Any) -> Any:
        """One accumulator for the runs of both."""

    @abstractmethod
    def finish(self, accumulator: Any) -> Iterable[Mapping[str, Any]]:
        """The rows of the result table. Columns that are left out stay empty."""
