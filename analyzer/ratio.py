"""The usual kind of collector, which gets its error bars for free."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analyzer.block import Block, blocks_between, steps_of
from analyzer.collector import Collector
from analyzer.statistics import bound_the_unseen, ratio
from analyzer.tally import Groups, Tally
from analyzer.time_average import ENOUGH_RUNS, time_average, window_edges
from schemas.errors import AllstepsError
from schemas.results import Row


@dataclass
class Sums:
    tallies: dict[str, Tally] = field(default_factory=dict)
    memory: dict[str, Any] = field(default_factory=dict)


class Ratio(Collector):
    """Estimates one sum over another, both taken over all runs. Define `sums`."""

    #: For the `statistic` column.
    statistic = "mean"

    @abstractmethod
    def sums(
        self, block: Block, memory: dict[str, Any]
    ) -> Mapping[str, tuple[ArrayLike, ArrayLike]]:
        """For each observable, what the block adds to its numerator and to its denominator.

        Arrays are added up. A block holds steps of one run, after any burn-in. `memory` starts
        empty with each run and passes from one of its blocks to the next.
        """

    def start(self) -> Sums:
        if self.many_runs:
            raise AllstepsError("A Ratio takes one run at a time, so it cannot set `many_runs`.")
        return Sums()

    def update(self, accumulator: Sums, block: Block) -> Sums:
        context, segments = self.context, steps_of(block).segments
        if segments.step[0] == 0:
            accumulator.memory = {}
        # Few runs are cut into cells of time, for batch means.
        edges = window_edges(context.runs, context.burn_in or 0, context.t_end)
        for cell, part in blocks_between(block, edges[: -1 if context.runs < ENOUGH_RUNS else 1]):
            for name, (top, bottom) in _checked(self.sums(part, accumulator.memory)).items():
                if name not in accumulator.tallies:
                    groups = Groups.fitting(context.runs, 2 * len(edges))
                    accumulator.tallies[name] = Tally(groups, len(edges) - 1, 2)
                table, slot = accumulator.tallies[name].slots(segments.run[:1], np.array([cell]))
                table[slot[0]] += float(np.sum(bottom)), float(np.sum(top))
        return accumulator

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        for name, tally in later.tallies.items():
            if earlier.tallies.setdefault(name, tally) is not tally:
                earlier.tallies[name].merge(tally)
        return earlier

    def finish(self, accumulator: Sums) -> Iterator[Row]:
        for name, tally in accumulator.tallies.items():
            found = time_average(ratio, tally.sums)
            found = bound_the_unseen(found, np.maximum(found.units, self.context.runs), False)
            found = found.noting_undefined()
            yield {"method": "tf", "observable": name, "statistic": self.statistic} | found.row(0)


def _checked(sums: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(sums, Mapping) or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in sums.values()
    ):
        raise AllstepsError("`sums` must return {'name': (numerator, denominator), ...}.")
    return sums
