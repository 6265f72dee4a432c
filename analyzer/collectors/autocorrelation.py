"""Collector `autocorrelation`: how fast an observable forgets its value at steady state."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from analyzer.collectors.base import BuiltIn
from analyzer.pilot.burn_in import Pilot
from analyzer.pilot.schedule import last_changes
from analyzer.pilot.sums import with_squares
from analyzer.pilot.time_scales import correlation_times, decay_time, modes
from analyzer.replay.block import Block, steps_of
from analyzer.replay.tally import RunGroups, Tally
from analyzer.replay.visits import bounded, look
from analyzer.stats.batch_means import correlation_time, time_average, window_edges
from analyzer.stats.intervals import Unseen, interval
from analyzer.stats.jackknife import ratio
from analyzer.stats.stationarity import Diagnostics, drifting
from schemas.archive.grid import DEFAULT_POINTS
from schemas.arrays import Array, Floats
from schemas.errors import AllstepsError
from schemas.results import Caution, Row

# By default the lags reach this many correlation times, or decay times of an oscillation.
_CORRELATION_TIMES = 10
_LAGS_PER_PERIOD = 6
# The correlation time comes from integrals over this many time bins, in all the runs together.
_PARTS = 1 << 15
_MOST_ORIGINS = 1 << 13
_MOST_SAMPLES = 1 << 22


@dataclass
class Products:
    tally: Tally
    integrals: Tally
    # The samples of a run that has not yet ended.
    held: list[Floats] = field(default_factory=list)


@dataclass(eq=False)
class Autocorrelation(BuiltIn):
    """The observables are sampled at evenly spaced origins, and at each lag after them.

    A tally's columns are the number of origins, then by observable and lag the sums of the
    later value, of its square, and of its product with the value at the origin.
    """

    name = "autocorrelation"
    burn_in: float | None = None
    times: tuple[float, ...] = ()
    points: int | None = None

    def plan(self, pilot: Pilot) -> None:
        context, runs = self.context, pilot.runs
        observables = self._observables(pilot)
        start = self._window_start(pilot, observables)
        length, changes = context.t_end - start, last_changes(runs, observables)
        self._scheduled = changes * (changes > start)
        self._edges = window_edges(len(runs), start, context.t_end, _PARTS)
        self.observables, self._squared = observables, with_squares(runs, observables, self._edges)
        ringing, period = _oscillation(modes(runs, observables.upstream.species, start))
        times = correlation_times(runs, observables, start)
        slowest = times[np.isfinite(times)].max(initial=0) or np.inf
        cycles = min(_CORRELATION_TIMES * ringing, DEFAULT_POINTS / _LAGS_PER_PERIOD * period)
        longest = min(max(_CORRELATION_TIMES * slowest, cycles), length / 4)
        self._step = float(f"{longest / (DEFAULT_POINTS - 1):.1g}")
        usual = np.linspace(0, self._step * (DEFAULT_POINTS - 1), self.points or DEFAULT_POINTS)
        self._asked = np.unique(self.times) if self.times else usual
        if self._asked[-1] >= length:
            raise AllstepsError(
                f"The lag {self._asked[-1]:g} does not fit in the {length:g} after the burn-in. "
                "Ask for shorter lags with `times`, or record with a higher `t_end`."
            )
        lags = np.append(0, self._asked)
        last = context.t_end - lags.max()
        edges = window_edges(len(runs), start, last)
        most = min(
            _MOST_ORIGINS * max(1, 16 // len(runs)),
            _MOST_SAMPLES // (len(lags) * len(observables.terms)),
        )
        spacing = self._step * max(2, np.ceil((last - start) / most / self._step))
        spacing = min(spacing, (last - start) / (len(edges) - 1))
        origins = np.arange(start, last, spacing)
        self._bin_starts = np.searchsorted(origins, edges[:-1] - 1e-9 * (edges[1] - edges[0]))
        # Rounding makes times that should coincide do so, and each is then sampled once.
        wanted = np.round((origins[:, None] + lags) / self._step, 7) * self._step
        self._times, where = np.unique(np.minimum(wanted, context.t_end), return_inverse=True)
        self._where = where.reshape(wanted.shape)
        self._width = 1 + 3 * len(observables) * len(lags)
        self._groups = RunGroups.fitting(len(runs), len(self._bin_starts) * self._width)

    def start(self) -> Products:
        bins, width = len(self._edges) - 1, len(self._squared.terms)
        integrals = Tally(RunGroups.fitting(self.context.runs, bins * width), bins, width)
        return Products(Tally(self._groups, len(self._bin_starts), self._width), integrals)

    def update(self, accumulator: Products, block: Block) -> Products:
        evaluator, count = self.observables.evaluator, len(self._times)
        self._squared.integrator.add(accumulator.integrals, steps_of(block), self._edges)
        for steps in bounded(steps_of(block), evaluator, count):
            visits = look(steps, self._times, evaluator)
            low = 0
            for high in (np.flatnonzero(visits.time_bin == count - 1) + 1).tolist():
                samples = np.hstack([*accumulator.held, visits.table[1:, low:high]])
                self._add_run(accumulator.tally, visits.run[high - 1], samples)
                accumulator.held, low = [], high
            accumulator.held.append(visits.table[1:, low:])
        return accumulator

    def _add_run(self, tally: Tally, run: int, samples: Floats) -> None:
        later = samples[:, self._where]
        bins = np.arange(tally.bins)
        terms = [
            np.add.reduceat(t, self._bin_starts, axis=1)
            for t in (later, later**2, later * later[..., :1])
        ]
        counts = np.diff(self._bin_starts, append=later.shape[1])
        table = np.vstack([counts, np.stack(terms).transpose(0, 1, 3, 2).reshape(-1, len(bins))])
        tally.add(np.full(len(bins), run), bins, np.ones(len(bins)), table)

    def merge(self, earlier: Products, later: Products) -> Products:
        earlier.tally.merge(later.tally)
        earlier.integrals.merge(later.integrals)
        return earlier

    def finish(self, accumulator: Products) -> Iterator[Row]:
        sums, texts = accumulator.tally.sums, self.observables.texts
        by_observable = sums[..., 1:].reshape(*sums.shape[:2], 3, len(texts), -1)
        runs, length = self.context.runs, self._edges[-1] - self._edges[0]
        with np.errstate(all="ignore"):
            spread, window = correlation_time(accumulator.integrals.sums, length)
        times = interval(spread, runs, Unseen(step=0.0))
        times = times.noting((4 * window > length) & np.isfinite(times.value), Caution.LONG_MEMORY)
        drifts = drifting(ratio, accumulator.integrals.sums[..., : 1 + len(texts)])
        times = Diagnostics(drifts, scheduled=self._scheduled).noted_on(times)
        for k, text in enumerate(texts):
            own = by_observable[..., k, :].reshape(*sums.shape[:2], -1)
            spread = time_average(_correlation, np.concatenate([sums[..., :1], own], axis=-1))
            curve = interval(spread, runs, Unseen(step=0.0)).exactly(self._asked == 0)
            curve = Diagnostics(drifts[k], scheduled=self._scheduled[k]).noted_on(curve)
            what = {"method": "tf", "observable": text}
            for i, lag in enumerate(self._asked):
                yield what | {"statistic": "autocorrelation", "lag": lag} | curve.row(i)
            yield what | {"statistic": "correlation_time"} | times.row(k)


def _oscillation(found: Array) -> tuple[float, float]:
    """The decay time and the period of the most lasting of these modes, or zeros."""
    swinging = found[found.imag > np.abs(found.real) / 2]
    if not len(swinging):
        return 0.0, 0.0
    return decay_time(swinging), 2 * np.pi / swinging[swinging.real.argmax()].imag


def _correlation(sums: Array) -> Array:
    """Pearson's, between the values at the origins and at each lag. The sums begin with lag 0."""
    mean, square, product = np.split(ratio(sums), 3, axis=-1)
    variance = np.where(square - mean**2 > 1e-13 * square, square - mean**2, np.nan)
    covariance = product - mean * mean[..., :1]
    return np.asarray(covariance / np.sqrt(variance * variance[..., :1]))[..., 1:]
