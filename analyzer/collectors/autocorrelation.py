"""Collector `autocorrelation`: how fast an observable forgets its value at steady state."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from analyzer.collectors.lagged import LaggedCorrelation, Products
from analyzer.pilot.burn_in import Pilot
from analyzer.stats.batch_means import correlation_time
from analyzer.stats.intervals import Unseen, interval
from analyzer.stats.jackknife import ratio
from analyzer.stats.stationarity import Diagnostics, drifting
from schemas.archive.grid import DEFAULT_POINTS
from schemas.results import Caution, Row

# The correlation time comes from integrals over this many time bins, in all the runs together.
_PARTS = 1 << 15


@dataclass(eq=False)
class Autocorrelation(LaggedCorrelation):
    name = "autocorrelation"

    def plan(self, pilot: Pilot) -> None:
        self.observables = self._observables(pilot)
        self._plan_window(pilot, _PARTS)
        usual = np.linspace(0, self._plan_step(pilot.runs), self.points or DEFAULT_POINTS)
        self._asked = np.unique(self.times) if self.times else usual
        self._plan_samples(self._asked, [(k, k) for k in range(len(self.observables))])

    def finish(self, accumulator: Products) -> Iterator[Row]:
        sums, texts = accumulator.integrals.sums, self.observables.texts
        length, scheduled = self.window.length, self.window.scheduled
        with np.errstate(all="ignore"):
            spread, window = correlation_time(sums, length)
        times = interval(spread, self.context.runs, Unseen(step=0.0))
        times = times.noting((4 * window > length) & np.isfinite(times.value), Caution.LONG_MEMORY)
        drifts = drifting(ratio, sums[..., : 1 + len(texts)])
        times = Diagnostics(drifts, scheduled=scheduled).noted_on(times)
        for k, text in enumerate(texts):
            curve = self._curve(accumulator.tally, k).exactly(self._asked == 0)
            curve = Diagnostics(drifts[k], scheduled=scheduled[k]).noted_on(curve)
            what = {"method": "tf", "observable": text}
            for i, lag in enumerate(self._asked):
                yield what | {"statistic": "autocorrelation", "lag": lag} | curve.row(i)
            yield what | {"statistic": "correlation_time"} | times.row(k)
