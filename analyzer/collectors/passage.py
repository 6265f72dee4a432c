"""Collector `passage`: the time until a condition first holds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtrik

from analyzer.collectors.base import BuiltIn
from analyzer.collectors.rare_passage import RarePassage
from analyzer.pilot.burn_in import Pilot
from analyzer.replay.block import Block, steps_of
from analyzer.replay.evaluator import Evaluator
from analyzer.stats.intervals import TAIL, Unseen, interval
from analyzer.stats.jackknife import Spread, jackknife, ratio
from schemas.arrays import Floats, Ints
from schemas.results import Caution, Row

# For each block: the condition, the run and the time of each first passage in it.
Passages = list[tuple[int, Ints, Floats]]


@dataclass(eq=False)
class Passage(BuiltIn):
    """Runs that never get there are censored: their time is known only to be past the end."""

    name = "passage"
    times: tuple[float, ...] = ()
    points: int | None = None

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type[BuiltIn]:
        """Only weighted runs give derivatives. For any other option, the runs decide."""
        alone = tuple(options.get("collector", ())) == (cls.name,)
        return RarePassage if alone and "wrt" in options else cls

    def plan(self, pilot: Pilot) -> None:
        self._times = self.context.times
        self._evaluator = Evaluator(pilot.runs.network, self._conditions(pilot, "to wait for"))

    def start(self) -> Passages:
        return []

    def update(self, accumulator: Passages, block: Block) -> Passages:
        for steps in steps_of(block).pieces(self._evaluator.most_rows):
            for k, holds in enumerate(self._evaluator.along(steps)):
                rows = np.append(np.flatnonzero(holds), len(steps))
                first = rows[np.searchsorted(rows, steps.segments.start)]
                inside = first < steps.segments.stop
                accumulator.append((k, steps.segments.run[inside], steps.time[first[inside]]))
        return accumulator

    def merge(self, earlier: Passages, later: Passages) -> Passages:
        earlier.extend(later)
        return earlier

    def finish(self, accumulator: Passages) -> Iterator[Row]:
        times = np.full((len(self.context.of), self.context.runs), np.inf)
        for k, run, time in accumulator:
            np.minimum.at(times[k], run, time)
        ordered = dict(zip(self.context.of, np.sort(times), strict=True))
        for text, own in ordered.items():
            for row in (*self._curve(own, "survival"), self._median(own), self._mean(own)):
                yield {"method": "tf", "observable": text} | row
        for text, own in ordered.items():
            for row in self._curve(own, "probability"):
                yield {"method": "tf", "observable": text} | row

    def _curve(self, ordered: Floats, statistic: str) -> Iterator[Row]:
        runs = len(ordered)
        share = np.searchsorted(ordered, self._times, side="right") / runs
        share = 1 - share if statistic == "survival" else share
        with np.errstate(all="ignore"):
            stderr = np.nan_to_num(np.sqrt(share * (1 - share) / (runs - 1)))
        parts, fewer = np.full_like(share, runs), np.maximum(runs * np.minimum(share, 1 - share), 1)
        spread = Spread(share, stderr, parts - 1, 0 * share, parts, fewer)
        found = interval(spread, runs, probability=True, bounded=True)
        found = found.exactly((self._times == 0) & (stderr == 0))
        for k, time in enumerate(self._times):
            yield {"statistic": statistic, "time": time} | found.row(k)

    def _average(self, times: Floats) -> Row:
        """Runs that all pass at one moment, that of an event, do not show that every run would."""
        spread = jackknife(ratio, np.column_stack([np.ones(len(times)), times]))
        found = interval(spread, len(times), Unseen(step=self.context.t_end))
        return found._replace(low=np.maximum(found.low, 0)).exactly(found.value == 0).row(0)

    def _median(self, ordered: Floats) -> Row:
        """With the interval between two order statistics, which assumes nothing."""
        rank = int(np.nan_to_num(bdtrik(TAIL, len(ordered), 0.5), nan=-1))
        enough = 0.5 ** len(ordered) <= TAIL
        low, high = (ordered[rank], ordered[-1 - rank]) if enough else (0.0, np.inf)
        median, low = np.median(ordered), min(low, self.context.t_end)
        row = {"statistic": "median", "estimate": median, "low": low, "high": high}
        if low == high:
            return row | self._average(np.full(len(ordered), median))
        if high < np.inf:
            return row | {"stderr": (high - low) / (2 * 1.96)}
        reason = Caution.CENSORED_MEDIAN if median == np.inf else Caution.CENSORED_LIMIT
        return row | {"note": (reason if enough else Caution.NO_ERROR_BAR).note()}

    def _mean(self, ordered: Floats) -> Row:
        runs, t_end = len(ordered), self.context.t_end
        row = {"statistic": "mean"} | self._average(np.minimum(ordered, t_end))
        if not (censored := int(np.isinf(ordered).sum())):
            return row
        note = Caution.CENSORED_MEAN.note(censored=censored, runs=runs, t_end=t_end)
        stderr = row["stderr"] if censored < runs else None
        return row | {"stderr": stderr, "high": None, "note": note}
