"""The weight of each run of an archive that was recorded with `rare`, and when it got there."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from analyzer.replay.block import Block, steps_of
from analyzer.replay.collector import Collector
from analyzer.replay.runs import Runs
from analyzer.replay.tasks import replay
from schemas.archive.likelihood import Likelihood
from schemas.arrays import Floats, Ints
from schemas.expressions.trees import Expr
from schemas.model.network import Network
from schemas.model.stopping import STOPPED
from schemas.parallel import Pool
from schemas.results import Row

# For each block, and by segment: the run; the time of the event; and the sums, a row for each.
Parts = list[tuple[Ints, Floats, Floats]]


class Score(NamedTuple):
    """The derivative of a run's log-likelihood in a parameter."""

    total: Expr  # the derivative of the total rate
    by_reaction: dict[int, Expr]  # that of each rate that changes


class WeightedRuns(NamedTuple):
    """Each has a column for each run."""

    weight: Floats
    time: Floats  # of the event, or infinity
    scores: Floats


class Weighing(Collector):
    """With several tilts, a run is weighted against their mixture (Veach and Guibas, 1995)."""

    columns = ()
    many_runs = True

    def __init__(self, network: Network, scores: Sequence[Score] = ()) -> None:
        self._tilts, self._jumps = len(network.model.tilts), []
        outputs = [network.model.parse(STOPPED), *(score.total for score in scores)]
        for score in scores:
            # By a step's code plus 2, the output that it adds, or 0 for none.
            jump = np.zeros(2 + len(network.propensities), np.int64)
            for j, slope in score.by_reaction.items():
                jump[2 + j] = len(outputs)
                outputs.append(slope / network.propensities[j])
            self._jumps.append(jump)
        self._likelihood = Likelihood(network, outputs)

    def start(self) -> Parts:
        return []

    def update(self, accumulator: Parts, block: Block) -> Parts:
        likelihood = self._likelihood
        for steps in steps_of(block).pieces(likelihood.most_steps):
            stays, starts = (
                likelihood.stays(steps.values(), steps.time, steps.dwell),
                steps.segments.start,
            )
            rows = steps.reaction, steps.dwell
            terms = [likelihood.log_ratio(stays, k, *rows) for k in range(self._tilts)]
            for k, jump in enumerate(self._jumps, 1):
                output = jump[steps.reaction.astype(np.int64) + 2]
                fired = np.where(output > 0, stays.others[output, np.arange(len(steps))], 0)
                terms.append(fired - np.where(steps.dwell > 0, stays.others[k], 0) * steps.dwell)
            time = np.minimum.reduceat(np.where(stays.others[0], steps.time, np.inf), starts)
            accumulator.append((steps.segments.run, time, np.add.reduceat(terms, starts, axis=1)))
        return accumulator

    def merge(self, earlier: Parts, later: Parts) -> Parts:
        earlier.extend(later)
        return earlier

    def finish(self, accumulator: Parts) -> list[Row]:
        return []

    def by_run(self, accumulator: Parts) -> WeightedRuns:
        run, time, sums = (np.concatenate(c, axis=-1) for c in zip(*accumulator, strict=True))
        firsts = np.flatnonzero(np.diff(run, prepend=-1))
        ratios, scores = np.split(np.add.reduceat(sums, firsts, axis=1), [self._tilts])
        with np.errstate(over="ignore"):
            weight = np.exp(math.log(self._tilts) - np.logaddexp.reduce(ratios))
        return WeightedRuns(weight, np.minimum.reduceat(time, firsts), scores)


def weighted_runs(
    runs: Runs, pool: Pool | None = None, on_progress: Callable[[float], None] = lambda share: None
) -> WeightedRuns:
    """By a pass of its own."""
    (parts,) = replay(runs, [weighing := Weighing(runs.network)], pool, on_progress=on_progress)
    return weighing.by_run(parts)
