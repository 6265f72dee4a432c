"""Whether a spectrum has a peak, and where that of its fundamental frequency lies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from analyzer.stats.intervals import Estimates
from analyzer.stats.jackknife import t_quantile
from analyzer.stats.spectra import HIGHEST, Covariance, LagWindowSpectrum, standard_error
from analyzer.stats.stationarity import FALSE_ALARM
from schemas.arrays import Bools, Floats
from schemas.results import Caution

# A lag window of under twice this many cycles cannot tell a peak from its harmonics.
_FEWEST_CYCLES = 1.5
# The chance that a window is found to differ from a longer one where it does not.
_DISAGREEMENT = 0.01
# A harmonic lies within this share of a multiple of the fundamental frequency.
_TUNING, _HARMONICS = 0.1, 4
# Where the slope is tested, as shares of the way from a peak's top to its foot.
_FLANK = np.append(0, np.geomspace(1e-5, 1, 48))
# For differences in the frequency, in cycles per window.
_STEP = 0.01


class Peak(NamedTuple):
    top: float
    feet: tuple[float, float]  # the frequencies between which the true top must lie
    length: float  # of the lag window that shows it
    covariance: Covariance
    blurred: bool = False  # whether longer lags than there are might move it

    def period(self, estimated: Callable[[Floats], Estimates]) -> Estimates:
        """Its interval reaches as far as the power's slope may be zero (Fieller, 1954).

        The slope's error over the curvature would be too small, since noise adds to the curvature
        at a top. `estimated` gives the intervals of totals from their parts.
        """
        flanks, step = (
            self.top + np.outer(np.subtract(self.feet, self.top), _FLANK),
            _STEP / self.length,
        )
        above, below = (
            self.covariance.power(flanks.ravel() + s, self.length) for s in (step, -step)
        )
        slope, ends = estimated(above - below), []
        for flank, least in zip(
            flanks, (slope.low[: len(_FLANK)], -slope.high[len(_FLANK) :]), strict=True
        ):
            k = int(np.argmax(least > 0))
            ends.append(
                np.interp(0, least[k - 1 : k + 1], flank[k - 1 : k + 1]) if k else flank[-1]
            )
        at_top = Estimates._make(column[:1] for column in slope)
        high, low = np.where(np.isfinite(at_top.stderr), 1 / np.array(ends)[:, None], np.nan)
        stderr = (high - low) * at_top.stderr / (at_top.high - at_top.low)
        found = Estimates(np.array([1 / self.top]), stderr, low, high, at_top.note)
        return found.noting(self.blurred, Caution.BLURRED)


def fundamental(spectrum: LagWindowSpectrum) -> Peak | None:
    """The highest peak, or the lowest of which that is a harmonic."""
    peaks: list[Peak] = []
    for rough in _significant(spectrum):
        known = any(abs(peak.top - rough.top) < 1 / rough.length for peak in peaks)
        if not known and (peak := _located(spectrum, rough)):
            peaks += [peak, *_beneath(spectrum, peak)]
    if not peaks:
        return None
    frequencies = np.array([peak.top for peak in peaks])
    multiples = frequencies[spectrum.power(frequencies).sum(axis=0).argmax()] / frequencies
    in_tune = np.abs(multiples - multiples.round()) <= _TUNING * multiples
    return peaks[int((multiples.round() * in_tune).argmax())]


def _beneath(spectrum: LagWindowSpectrum, peak: Peak) -> Iterator[Peak]:
    """A higher peak of which this one is a harmonic. In few data, chance decides which passes the
    test, and the harmonic alone would give a fraction of the period."""
    for top in peak.top / np.arange(2, _HARMONICS + 1):
        known, own, below = spectrum.power(np.array([peak.top, top, top / 2])).sum(axis=0)
        rough = peak._replace(top=top, feet=(top / 2, 3 * top / 2))
        if own > max(known, below) and (found := _located(spectrum, rough)):
            yield found


def _significant(spectrum: LagWindowSpectrum) -> Iterator[Peak]:
    """Where the power rises and then falls beyond chance, from the shortest window on.

    The lag window is Wendland's (1995). It is positive definite in three dimensions, and so keeps
    a falling spectrum falling, whereas a flat-top one could ring. The sampling filter falls too,
    so it is left in to test a rise, and taken out to test a fall.
    """
    for length in spectrum.lengths[::-1]:
        levels = spectrum.covariance(0, length)
        share = np.arange(round(length / levels.width)) * levels.width / length
        window = (1 - share[None]) ** 4 * (4 * share + 1)
        frequency = np.arange(0, HIGHEST / levels.width, 0.5 / length)
        filtered = levels.transform(
            window * np.cos(2 * np.pi * np.outer(frequency, share * length)), window
        )
        parts = filtered / levels.gain(frequency)
        power, rises, falls = parts.sum(axis=0), _exceeds(filtered), _exceeds(parts)
        for k in range(1, len(power) - 1):
            higher = np.flatnonzero(power > power[k])
            low, high = (
                higher[higher < k].max(initial=0),
                higher[higher > k].min(initial=len(power)),
            )
            below, above = frequency[low:k][rises[k, low:k]], frequency[k:high][falls[k, k:high]]
            if len(below) and len(above):
                yield Peak(frequency[k], (below[-1], above[0]), length, levels)


def _exceeds(parts: Floats) -> Bools:
    """For each pair of totals, whether the first is the greater beyond chance."""
    covariance, total = len(parts) * np.cov(parts.T), parts.sum(axis=0)
    variance = np.diag(covariance)[:, None] + np.diag(covariance) - 2 * covariance
    limit = t_quantile(len(parts) - 1, 1 - FALSE_ALARM)
    return np.asarray(total[:, None] - total > limit * np.sqrt(np.abs(variance)))


def _located(spectrum: LagWindowSpectrum, rough: Peak) -> Peak | None:
    """Under twice the least window whose peak is also that of all longer ones (Lepski, 1990).

    That can be far shorter than the one for the power, since blurring hardly moves a peak. It uses
    the samples' differences, so that slow changes cannot tilt the peak under a short window.
    """
    top, covariance = rough.top, spectrum.of_differences(rough.top)
    # Wendland's window blurs about as much as a flat-top one of half its length.
    shortest = max(_FEWEST_CYCLES / top, rough.length / 4)
    longest = min(max(spectrum.length(top), 4 * shortest), covariance.longest)
    lengths = [n for n in spectrum.lengths[::-1].tolist() if shortest <= n <= longest] or [longest]
    peak, settled = None, False
    for k, length in enumerate(lengths):
        if (higher := _climbed(covariance, top, length)) is None:
            continue
        top, (low, high) = higher, rough.feet
        feet = max(min(low, top - 1 / length), top / 2), max(high, top + 1 / length)
        peak = Peak(top, feet, length, covariance)
        if settled:
            return peak
        # How far each window would move the top, by part.
        shift, *longer = (_newton_step(covariance, top, own) for own in lengths[k:])
        limit = t_quantile(len(shift) - 1, 1 - _DISAGREEMENT / 2)
        settled = all(abs((n - shift).sum()) <= limit * standard_error(n - shift) for n in longer)
    return peak and peak._replace(blurred=spectrum.blurred(top))


def _climbed(covariance: Covariance, frequency: float, length: float) -> float | None:
    """The top of the power near this frequency, unless it goes on rising."""
    reach = min(1 / length, frequency / 2)
    grid = frequency + np.linspace(-reach, reach, 33)
    if not 0 < (k := int(covariance.power(grid, length).sum(axis=0).argmax())) < len(grid) - 1:
        return None
    return float(grid[k] + _newton_step(covariance, grid[k], length).sum())


def _newton_step(covariance: Covariance, frequency: float, length: float) -> Floats:
    """Toward a zero of the slope, by part."""
    step = _STEP / length
    below, here, above = covariance.power(frequency + step * np.arange(-1.0, 2.0), length).T
    return np.asarray(step * (below - above) / (below - 2 * here + above).sum() / 2)
