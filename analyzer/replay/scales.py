"""A path sampled at one scale of time, and the products of those samples at each lag.

Each sample is the exact average of the path under a B-spline. That filter has a known gain, and
lets next to nothing alias onto frequencies below a quarter of the sampling rate.
"""

from math import comb, factorial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from analyzer.replay.jumps import PathJumps
from schemas.arrays import Floats, Ints
from schemas.kernels.jit import kernel

# The spline spans this many bins. At most (1/3)^(2 ORDER), or 2e-5, of any power then aliases.
ORDER = 5
# A jump enters the samples in ORDER + 1 steps. A row for each holds its size, as a polynomial in
# the jump's place within its bin, from the highest power down.
_STEPS = np.array(
    [
        [
            comb(ORDER, power)
            * (-1) ** power
            * sum(
                (-1) ** i * comb(ORDER + 1, i) * (step + 1 - i) ** (ORDER - power)
                for i in range(step + 1)
            )
            / factorial(ORDER)
            for power in range(ORDER, -1, -1)
        ]
        for step in range(ORDER + 1)
    ]
)


class SamplingScale(NamedTuple):
    """Evenly spaced stretches of a window, each of so many time bins of one width."""

    start: float
    stop: float
    width: float
    stretches: int
    bins: int

    @property
    def size(self) -> int:
        """How many numbers hold one run."""
        return self.stretches * (self.bins + ORDER)

    @property
    def length(self) -> int:
        """How many samples lie wholly within a stretch."""
        return self.bins - ORDER + 1

    def add(self, rises: Floats, row: Ints, jumps: PathJumps) -> None:
        """Add each jump to its row of `rises`, the changes from one sample to the next."""
        _spread(rises, row, jumps.time, jumps.size, self, _STEPS)

    def samples(self, rises: Floats) -> Floats:
        """By run, stretch and time."""
        levels = rises.cumsum(axis=1).reshape(len(rises), self.stretches, -1)
        return levels[..., ORDER - 1 : self.bins]


@kernel
def _spread(
    rises: Floats, row: Ints, time: Floats, size: Floats, scale: SamplingScale, steps: Floats
) -> None:
    spacing = (scale.stop - scale.start) / scale.stretches
    for j in range(len(time)):
        stretch = min(max(int((time[j] - scale.start) / spacing), 0), scale.stretches - 1)
        # A stretch lies at the end of its share of the window.
        place = scale.bins - (scale.start + (stretch + 1) * spacing - time[j]) / scale.width
        own = rises[row[j]][stretch * (scale.bins + ORDER) :]
        if place < 0:
            own[0] += size[j]
            continue
        time_bin = min(int(place), scale.bins - 1)
        for step in range(ORDER + 1):
            share = 0.0
            for power in range(ORDER + 1):
                share = share * (place - time_bin) + steps[step, power]
            own[time_bin + step] += size[j] * share


def lagged_products(series: Floats, parts: int, lags: int) -> Floats:
    """Sums of x(t) x(t - lag) along the last axis, by the part that t lies in, and by lag."""
    from scipy.fft import irfft, next_fast_len, rfft

    span, count = -(-series.shape[-1] // parts), series.shape[-1]
    size = next_fast_len(span + lags, real=True)
    if parts == 1:
        transform = rfft(series[..., None, :], size)
        return np.asarray(irfft(transform.real**2 + transform.imag**2, size)[..., :lags])
    padded = np.zeros((*series.shape[:-1], lags + span * parts))
    padded[..., lags : lags + count] = series
    with_past = sliding_window_view(padded, lags + span, axis=-1)[..., ::span, :]
    both = rfft(with_past, size) * rfft(with_past[..., lags:], size).conj()
    return np.asarray(irfft(both, size)[..., lags:0:-1])


def lagged_sums(series: Floats, parts: int, lags: int) -> Floats:
    """The same for x(t) + x(t - lag)."""
    count, lag = series.shape[-1], np.arange(lags)
    totals = np.zeros((*series.shape[:-1], count + 1))
    np.cumsum(series, axis=-1, out=totals[..., 1:])
    edges = np.minimum(np.arange(parts + 1) * -(-count // parts), count)
    later = np.maximum(edges[:, None], lag)
    return np.diff(totals[..., np.minimum(later, count)] + totals[..., later - lag], axis=-2)
