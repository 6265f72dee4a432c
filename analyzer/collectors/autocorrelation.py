"""Collector `autocorrelation`: how fast an observable forgets its value at steady state."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import chdtri

from analyzer.collectors.base import BuiltIn
from analyzer.pilot.burn_in import Pilot
from analyzer.pilot.time_scales import correlation_times, decay_time, modes
from analyzer.replay.block import Block, steps_of
from analyzer.replay.collector import DEFAULT_POINTS
from analyzer.replay.tally import RunGroups, Tally
from analyzer.replay.visits import bounded, look
from analyzer.stats.batch_means import time_average, window_edges
from analyzer.stats.diagnostics import drifting
from analyzer.stats.intervals import Estimates, exactly, ratio
from schemas.arrays import Array, Floats
from schemas.errors import AllstepsError
from schemas.results import Caution, Row

# The integral runs over this many equal steps of lag, up to this many correlation times.
_STEPS, _CORRELATION_TIMES = 100, 20
# It stops at the first lag that is this many times the integral so far (Sokal's window).
_WINDOW = 6
_STEPS_PER_PERIOD = 12
_NEGLIGIBLE = 0.005
# The chance of finding a tail beyond the last lag where there is none.
_FALSE_ALARM = 0.01
_MOST_ORIGINS = 1 << 13
_MOST_SAMPLES = 1 << 22


@dataclass
class Products:
    tally: Tally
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
        self.observables = observables = self._observables(pilot)
        start = self._window_start(pilot, observables)
        length = context.t_end - start
        self._ringing, period = _oscillation(modes(runs, observables.upstream.species, start))
        times = correlation_times(runs, observables, start)
        slowest = times[np.isfinite(times)].max(initial=0) or np.inf
        cycles = min(2 * _WINDOW * self._ringing, _STEPS / _STEPS_PER_PERIOD * period)
        longest = min(max(_CORRELATION_TIMES * slowest, cycles), length / 2)
        self._step = float(f"{longest / _STEPS:.1g}")
        self._step *= 0.5 if self._step * _STEPS > 0.6 * length else 1
        grid = self._step * np.arange(_STEPS + 1)
        usual = np.linspace(0, grid[-1] / 2, self.points or DEFAULT_POINTS)
        self._asked = np.unique(self.times) if self.times else usual
        if self._asked[-1] >= length:
            raise AllstepsError(
                f"The lag {self._asked[-1]:g} does not fit in the {length:g} after the burn-in. "
                "Ask for shorter lags with `times`, or record with a higher `t_end`."
            )
        lags = np.concatenate([grid, self._asked])
        last = context.t_end - lags.max()
        edges = window_edges(len(runs), start, last)
        most = min(
            _MOST_ORIGINS * max(1, 16 // len(runs)),
            _MOST_SAMPLES // (len(lags) * len(observables.terms)),
        )
        spacing = self._step * max(2, np.ceil((last - start) / most / self._step))
        self._spacing = min(spacing, (last - start) / (len(edges) - 1))
        origins = np.arange(start, last, self._spacing)
        self._bin_starts = np.searchsorted(origins, edges[:-1] - 1e-9 * (edges[1] - edges[0]))
        # Rounding makes times that should coincide do so, and each is then sampled once.
        wanted = np.round((origins[:, None] + lags) / self._step, 7) * self._step
        self._times, where = np.unique(np.minimum(wanted, context.t_end), return_inverse=True)
        self._where = where.reshape(wanted.shape)
        self._width = 1 + 3 * len(observables) * len(lags)
        self._groups = RunGroups.fitting(len(runs), len(self._bin_starts) * self._width)

    def start(self) -> Products:
        return Products(Tally(self._groups, len(self._bin_starts), self._width))

    def update(self, accumulator: Products, block: Block) -> Products:
        evaluator, count = self.observables.evaluator, len(self._times)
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
        return earlier

    def finish(self, accumulator: Products) -> Iterator[Row]:
        sums, texts = accumulator.tally.sums, self.observables.texts
        by_observable = sums[..., 1:].reshape(*sums.shape[:2], 3, len(texts), -1)
        for k, text in enumerate(texts):
            own = np.concatenate(
                [sums[..., :1], by_observable[..., k, :].reshape(*sums.shape[:2], -1)], axis=-1
            )
            drifts = bool(drifting(ratio, own[..., :2])[0])
            curve = time_average(lambda s: _correlation(s)[..., _STEPS + 1 :], own)
            curve = exactly(curve, (self._asked == 0) & np.isfinite(curve.value))
            what = {"method": "tf", "observable": text}
            for found, stat, lags in (
                (curve, "autocorrelation", self._asked),
                (self._time(own), "correlation_time", [None]),
            ):
                found = found.noting(~np.isfinite(found.value), Caution.CONSTANT).noting(
                    drifts, Caution.DRIFTING
                )
                for i, lag in enumerate(lags):
                    yield what | {"statistic": stat, "lag": lag} | found.row(i)

    def _time(self, sums: Floats) -> Estimates:
        """The integral of the autocorrelation, up to where it has died away."""
        with np.errstate(all="ignore"):
            size = np.abs(_correlation(sums.sum(axis=(0, 1)))[: _STEPS + 1])
        # The integral of its size decides, so that an oscillation does not seem to be over at once.
        over = np.arange(_STEPS + 1) >= _WINDOW * (np.cumsum(size) - size / 2 - 0.5)
        over &= np.arange(_STEPS + 1) >= max(2, _WINDOW * self._ringing / self._step)
        last = min(_STEPS, int(over.argmax() + 1) // 2 * 2) if over.any() else _STEPS
        # A faint but slow tail can hold much of the integral.
        tail = time_average(lambda s: self._integral(_STEPS, s) - self._integral(last, s), sums)
        if abs(tail.value[0]) > max(
            4 * tail.stderr[0], _NEGLIGIBLE * self._step * size[: last + 1].sum()
        ):
            last, over = _STEPS, np.zeros_like(over)
        found = time_average(partial(self._integral, last), sums)
        found = found.noting(not over.any() and size[0] > 0, Caution.CUT_OFF, lag=last * self._step)
        found = self._with_slow_tail(found, last, sums)
        return found.noting(size[1] < 0.5, Caution.TOO_FAST)

    def _with_slow_tail(self, found: Estimates, last: int, sums: Floats) -> Estimates:
        """Add what lies beyond the last lag, if whole runs differ more than the lags explain."""
        total, mean = sums.sum(axis=(0, 1)), time_average(ratio, sums[..., :2])
        lags = np.arange(0, last * self._step, self._spacing)
        with np.errstate(all="ignore"):
            curve = np.interp(
                lags / self._step, np.arange(_STEPS + 1), _correlation(total)[: _STEPS + 1]
            )
            first, square, _ = (part[0] for part in np.split(ratio(total), 3))
            # Each is the correlation time of the samples at the origins.
            explained = (curve.sum() - 0.5) * self._spacing
            whole = mean.stderr**2 * total[0] * self._spacing / (2 * (square - first**2))
        dof = np.maximum(mean.replicates - 1, 1)
        low, high, bar = (whole * dof / chdtri(dof, p) for p in (0.025, 0.975, _FALSE_ALARM))
        offset = found.value - explained
        longer = found._replace(
            value=whole + offset,
            stderr=whole * np.sqrt(2 / dof),
            low=low + offset,
            high=high + offset,
        )
        longer = longer.without_notes().noting(True, Caution.SLOW_TAIL)
        return found.where(bar > max(explained, found.value[0]), longer)

    def _integral(self, last: int, sums: Array) -> Array:
        simpson = np.where(np.arange(last + 1) % 2, 4.0, 2.0)
        simpson[[0, -1]] = 1
        return np.asarray(_correlation(sums)[..., : last + 1] @ simpson * self._step / 3)[..., None]


def _oscillation(found: Array) -> tuple[float, float]:
    """The decay time and the period of the most lasting of these modes, or zeros."""
    swinging = found[found.imag > np.abs(found.real) / 2]
    if not len(swinging):
        return 0.0, 0.0
    return decay_time(swinging), 2 * np.pi / swinging[swinging.real.argmax()].imag


def _correlation(sums: Array) -> Array:
    """Pearson's, between the values at the origins and at each lag. The first lag is zero."""
    mean, square, product = np.split(ratio(sums), 3, axis=-1)
    variance = np.where(square - mean**2 > 1e-13 * square, square - mean**2, np.nan)
    return np.asarray((product - mean * mean[..., :1]) / np.sqrt(variance * variance[..., :1]))
