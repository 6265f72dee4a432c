"""One pass over the runs that feeds every collector."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from analyzer.replay.block import WEIGHT, Block
from analyzer.replay.collector import Collector
from analyzer.replay.evaluator import Evaluator
from analyzer.replay.runs import Runs
from schemas.archive.steps import Steps
from schemas.errors import AllstepsError
from schemas.parallel import Pool, heartbeat

# Tasks depend on the runs alone, so the number of workers changes no bit of a result.
_TASKS = 32
_TASK_STEPS = (1 << 19, 1 << 23)
_VALUES_PER_BLOCK = 1 << 22


@contextmanager
def blaming(collector: Collector | str) -> Iterator[None]:
    """Name a user's collector, and the line, in whatever it raises."""
    try:
        yield
    except Exception as error:
        if type(collector).__module__.startswith("analyzer."):
            raise
        name = collector if isinstance(collector, str) else type(collector).__name__
        ours = Path(__file__).parents[1]
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [f for f in frames if ours not in Path(f.filename).parents]
        theirs = [
            f for f in theirs if "contextlib" not in f.filename and "importlib" not in f.filename
        ]
        where = f" at {Path(theirs[0].filename).name}, line {theirs[0].lineno}" if theirs else ""
        kind = "" if isinstance(error, AllstepsError) else f"{type(error).__name__}: "
        raise AllstepsError(f"The collector {name} failed{where}. {kind}{error}") from error


class _Task:
    def __init__(self, runs: Runs, collectors: Sequence[Collector], block_size: int | None) -> None:
        self.runs, self.collectors, self.block_size = runs, collectors, block_size
        self.evaluators: dict[str, Evaluator] = {}

    def __call__(self, span: tuple[int, int]) -> list[Any]:
        accumulators = []
        for collector in self.collectors:
            with blaming(collector):
                accumulators.append(collector.start())
        for steps in self.runs.part(*span).read():
            for k, collector in enumerate(self.collectors):
                weights = collector.context._weights if WEIGHT in collector.columns else None
                for part in self._parts(steps, collector):
                    heartbeat()
                    with blaming(collector):
                        block = Block(part, collector.columns, self.evaluators, weights)
                        updated = collector.update(accumulators[k], block)
                    accumulators[k] = accumulators[k] if updated is None else updated
        return accumulators

    def _parts(self, steps: Steps, collector: Collector) -> Iterator[Steps]:
        network = steps.network
        wide = {"state", "propensity"} & set(collector.columns)
        width = len(network.names) + len(network.model.reactions) if wide else 1
        rows = self.block_size or max(1, _VALUES_PER_BLOCK // width)
        cuts = np.arange(rows, len(steps), rows)
        if not collector.many_runs:
            cuts = np.union1d(cuts, steps.segments.start[steps.segments.step == 0])
        return steps.split(cuts.tolist())


def _spans(runs: Runs) -> list[tuple[int, int]]:
    size = int(np.clip(runs.steps // _TASKS, *_TASK_STEPS))
    cuts = np.searchsorted(runs.cumulative_steps, np.arange(0, runs.steps, size))
    return list(pairwise((np.union1d(cuts, [len(runs)]) + runs.low).tolist()))


def replay(
    runs: Runs,
    collectors: Sequence[Collector],
    pool: Pool | None = None,
    block_size: int | None = None,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> list[Any]:
    """Each prepared collector's accumulator over all the runs."""
    task, spans = _Task(runs, collectors, block_size), _spans(runs)
    merged: list[Any] = []
    for done, accumulators in enumerate(pool.map(task, spans) if pool else map(task, spans)):
        for k, collector in enumerate(collectors if done else ()):
            with blaming(collector):
                both = collector.merge(merged[k], accumulators[k])
            accumulators[k] = merged[k] if both is None else both
        merged = accumulators
        on_progress((done + 1) / len(spans))
    return merged
