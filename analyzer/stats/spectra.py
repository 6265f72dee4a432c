"""The power spectrum, as the transform of the autocovariance under a flat-top lag window.

Such a window counts all correlations in full up to half its length, so it leaves next to no bias
once it is long enough (Politis and Romano, 1995). The covariances come at several scales of time,
each `SCALE_RATIO` times finer than the last.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.replay.scales import ORDER
from analyzer.stats.jackknife import t_quantile
from analyzer.stats.stationarity import FALSE_ALARM
from schemas.arrays import Array, Bools, Floats

SCALE_RATIO = 4
# The highest frequency that a scale serves, in cycles per bin.
HIGHEST = 0.25
# How many lags of the samples themselves are kept. Longer windows use the samples' differences,
# which are free of the mean, and of the noise that slow changes would leak to high frequencies.
LEVEL_LAGS = 64
_LEVEL_CYCLES = LEVEL_LAGS * HIGHEST / SCALE_RATIO
# A window of this many cycles leaks under 1e-3 of the correlation that it cuts off.
_ENOUGH_CYCLES = 16
# The means of the lag window and of its square.
_AREA, _SQUARED_AREA = 0.75, 0.70
# A bias of this many standard errors lowers the coverage by about one point.
_BIAS = 0.3
# The variance below the lowest frequency, as a share of the whole.
_LEFT_BELOW = 0.005


def lag_window(share: Floats) -> tuple[Floats, Floats]:
    """Its value and its slope, at these shares of its length. It falls smoothly from half way."""
    fall = np.clip(2 * share - 1, 0, 1)
    return 1 - fall + np.sin(2 * np.pi * fall) / (2 * np.pi), 2 * np.cos(2 * np.pi * fall) - 2


def standard_error(parts: Floats) -> Floats:
    """Of the total of these parts, along the first axis."""
    return np.asarray(np.sqrt(len(parts) * parts.var(axis=0, ddof=1)))


@dataclass(frozen=True)
class Covariance:
    """Of the samples at one scale, or of their differences."""

    # By time bin of a group of runs, and lag: an equal share of it plus the influence value.
    parts: Floats
    width: float
    samples: float  # in all the runs
    differenced: bool

    @staticmethod
    def of(products: Floats, pairs: Floats, width: float, differenced: bool) -> Covariance:
        """From sums of products about the mean, and their numbers, by part and lag."""
        count = np.maximum(pairs.sum(axis=0), 1)
        value = products.sum(axis=0) / count
        parts = value / len(pairs) + (products - pairs * value) / count
        return Covariance(parts, width, count[0], differenced)

    @property
    def longest(self) -> float:
        return float(self.parts.shape[1] * self.width)

    def gain(self, frequency: Floats) -> Floats:
        """What sampling did to the power."""
        cycles = frequency * self.width
        spline = np.sinc(cycles) ** (2 * ORDER)
        return np.asarray(spline * (2 * np.sin(np.pi * cycles)) ** (2 * self.differenced))

    def transform(self, weights: Floats, window: Floats) -> Floats:
        """By part and row of `weights`, the sum over lags of both signs.

        Subtracting the runs' own mean lowered every covariance by the variance of that mean, which
        is the sum under the lag `window` over the number of samples. It is added back.
        """
        both_signs = np.where(np.arange(weights.shape[1]), 2.0, 1.0)
        weights, window = weights * both_signs, window * both_signs
        if not self.differenced:
            free = self.samples - window.sum(axis=1, keepdims=True)
            weights = weights + window * weights.sum(axis=1, keepdims=True) / free
        return np.asarray(self.parts[:, : weights.shape[1]] @ weights.T * self.width)

    def power(self, frequency: Floats, length: Floats | float) -> Floats:
        """By part and frequency, under lag windows of these lengths."""
        lengths = np.reshape(length, (-1, 1))
        lags = np.arange(min(self.parts.shape[1], lengths.max() / self.width)) * self.width
        (window, slope), phase = lag_window(lags / lengths), 2 * np.pi * np.outer(frequency, lags)
        # The gain changes across the band that the window blurs, which would move a narrow peak.
        step = 1e-3 / lengths[:, 0]
        tilt = np.log(self.gain(frequency + step) / self.gain(frequency - step)) / (2 * step)
        weights = window * np.cos(phase) - tilt[:, None] * slope / lengths * np.sin(phase) / (
            2 * np.pi
        )
        return self.transform(weights, window) / self.gain(frequency)

    def too_short(self, length: float, variance: float) -> tuple[Floats, Bools]:
        """The frequencies that a window of this length serves here, and where it may be biased.

        That is where it differs from one of half the length (Lepski, 1990), or is short for the
        correlation time that it finds (Sokal, 1997).
        """
        from scipy.fft import rfft

        count = round(length / self.width)
        frequency, lag = np.arange(count + 1) / (2 * length), np.arange(count)
        if self.differenced:
            lowest = max(_LEVEL_CYCLES / length, HIGHEST / SCALE_RATIO / self.width)
            served = (lowest <= frequency) & (frequency <= HIGHEST / self.width)
        else:
            served = frequency <= _LEVEL_CYCLES / length
        whole, half = (lag_window(lag / own)[0] for own in (count, count / 2))
        parts, frequency = self.parts[:, :count], frequency[served]
        # The sine transform shows a difference where the cosine transform passes through zero.
        change: Array = rfft(parts * (whole - half), 2 * count)[:, served]
        noise = np.maximum(standard_error(change.real), standard_error(change.imag))
        limit = t_quantile(len(parts) - 1, 1 - FALSE_ALARM / len(frequency))
        covariance = parts.sum(axis=0) * whole
        power = (2 * rfft(covariance, 2 * count)[served].real - covariance[0]) * self.width
        # Near zero, a peak and its mirror image add up.
        images = 1 if self.differenced else 2
        time = np.maximum(power, 0) / (self.gain(frequency) * images * variance)
        error = np.sqrt(2 * images * _SQUARED_AREA * count / self.samples)
        cut_off = time * -np.log(_BIAS * error) > _AREA * length
        return frequency, (np.abs(change.sum(axis=0)) > limit * noise) | cut_off


class _Doubt(NamedTuple):
    """A lag window that may be too short at some frequencies."""

    length: float
    frequency: Floats


class LagWindowSpectrum:
    """Of one observable. The covariances go from the coarsest scale to the finest."""

    def __init__(
        self, levels: Sequence[Covariance], differences: Sequence[Covariance], variance: float
    ) -> None:
        self.levels, self._differences, self._variance = levels, differences, variance
        self.lengths = levels[0].longest / 2.0 ** np.arange(2 * len(levels))
        self._doubts = list(self._find_doubts())
        # One length and one number of cycles serve all frequencies, which keeps the curve smooth.
        self._length = max([self.lengths[-1], *(2 * own.length for own in self._doubts)])
        self._cycles = max([_ENOUGH_CYCLES, *(2 * n * where[-1] for n, where in self._doubts)])

    def _find_doubts(self) -> Iterator[_Doubt]:
        for covariance in (*self.levels, *self._differences):
            # A finer scale has the shorter windows of the levels.
            shortest = covariance.width * LEVEL_LAGS / SCALE_RATIO
            for length in self.lengths[(shortest < self.lengths)]:
                if length <= covariance.longest:
                    frequency, short = covariance.too_short(length, self._variance)
                    if short.any():
                        yield _Doubt(length, frequency[short])

    def of_differences(self, frequency: float) -> Covariance:
        fitting = (c for c in self._differences if frequency * c.width <= HIGHEST)
        return next(fitting, self._differences[-1])

    def covariance(self, frequency: float, length: float) -> Covariance:
        """The one that serves this frequency under a window of this length."""
        if frequency * length > _LEVEL_CYCLES:
            return self.of_differences(frequency)
        return next(own for own in reversed(self.levels) if own.longest >= length)

    def length(self, frequency: float) -> float:
        """Of the lag window that is used."""
        return float(
            min(self._length, self._cycles / frequency, self.of_differences(frequency).longest)
        )

    def blurred(self, frequency: float) -> bool:
        """Whether the window is too short here, and there is no longer one."""
        return any(
            length >= self.length(frequency) and np.abs(where - frequency).min() <= 1 / length
            for length, where in self._doubts
        )

    def power(self, frequency: Floats) -> Floats:
        """By part and frequency."""
        lengths = np.array([self.length(f) for f in frequency])
        chosen = [self.covariance(f, n) for f, n in zip(frequency, lengths, strict=True)]
        parts = np.empty((len(self.levels[0].parts), len(frequency)))
        for covariance in (*self.levels, *self._differences):
            if own := [k for k, one in enumerate(chosen) if one is covariance]:
                parts[:, own] = covariance.power(frequency[own], lengths[own])
        return parts

    def frequencies(self, highest: float, points: int) -> Floats:
        """Half of their density is even in the logarithm, and half follows the power.

        So a curve through them shows each peak, and its area is the variance.
        """
        longest = min(self._length, self.lengths[0])
        level = self.power(np.array([1e-3 / longest])).sum()
        # Below the inverse of the window's length, the spectrum is flat.
        lowest = 1 / max(2 * longest, 2 * level / (_LEFT_BELOW * self._variance), 100 / highest)
        fine = [lowest]
        while fine[-1] < highest:
            fine.append(min(highest, fine[-1] + min(fine[-1] / 4, 0.5 / self.length(fine[-1]))))
        grid = np.array(fine)
        power = np.maximum(self.power(grid).sum(axis=0), 0)
        area = np.append(0, np.cumsum((power[1:] + power[:-1]) * np.diff(grid)))
        place = np.log(grid / lowest) / np.log(highest / lowest) + area / (area[-1] or 1)
        chosen = np.exp(np.interp(np.linspace(0, place[-1], points), place, np.log(grid)))
        digits = 2 + int(np.ceil(-np.log10(np.diff(np.log(chosen)).min())))
        return np.array([float(f"{f:.{max(digits, 3)}g}") for f in chosen])
