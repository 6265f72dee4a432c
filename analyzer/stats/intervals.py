"""Estimates and intervals from sums over independent replicates: groups of runs, or batches."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from schemas.arrays import Array, Bools, Floats
from schemas.results import Caution, Cautions

LEVEL = 0.95
_UPPER = (1 + LEVEL) / 2
# Spread below this share of an estimate is rounding.
_ROUNDING = 1e-13

# From sums, with any leading axes, to the estimates.
Statistic = Callable[[Array], Array]


class Estimates(NamedTuple):
    """Arrays of one shape."""

    value: Floats
    stderr: Floats
    low: Floats
    high: Floats
    replicates: Floats  # how many there were
    note: Array

    def where(self, mask: Bools, other: Estimates) -> Estimates:
        """These estimates, replaced by the other's where the mask is set."""
        return Estimates._make(np.where(mask, b, a) for a, b in zip(self, other, strict=True))

    def noting(self, mask: Bools | bool, caution: Caution, **details: object) -> Estimates:
        mask, note, added = (
            np.broadcast_to(mask, self.note.shape),
            self.note.copy(),
            caution.note(**details),
        )
        note[mask] = np.frompyfunc(cache(lambda earlier: earlier | added), 1, 1)(note[mask])
        return self._replace(note=note)

    def without_notes(self) -> Estimates:
        return self._replace(note=_no_notes(self.value.shape))

    def noting_undefined(self) -> Estimates:
        """Where there is no number, and no reason yet."""
        return self.noting(~np.isfinite(self.value) & (self.note == ""), Caution.UNDEFINED)

    def with_errors(
        self, stderr: Floats, low: Floats, high: Floats, probability: Bools | bool
    ) -> Estimates:
        """The interval of a probability stays from 0 to 1."""
        low = np.where(probability, np.maximum(low, 0), low)
        high = np.where(probability, np.minimum(high, 1), high)
        return self._replace(stderr=stderr, low=low, high=high)

    @property
    def zero_variance(self) -> Bools:
        """Where all the replicates agree."""
        return self.stderr <= _ROUNDING * np.abs(self.value)

    def withheld(self, mask: Bools, reason: Caution) -> Estimates:
        """With no numbers where the mask is set."""
        blank = np.full_like(self.value, np.nan)
        empty = self._replace(value=blank, stderr=blank, low=blank, high=blank)
        return self.where(mask, empty.without_notes().noting(mask, reason))

    def row(self, index: Any) -> dict[str, Any]:
        names = ("estimate", "stderr", "low", "high", "note")
        fields = (self.value, self.stderr, self.low, self.high, self.note)
        return {name: field[index] for name, field in zip(names, fields, strict=True)}


def _no_notes(shape: tuple[int, ...]) -> Array:
    notes = np.empty(shape, object)
    notes.fill(Cautions())
    return notes


def ratio(sums: Array) -> Array:
    """The later columns over the first."""
    return np.asarray(sums[..., 1:] / sums[..., :1])


def t_quantile(dof: Any, level: float = _UPPER) -> Floats:
    # The quantile is slow, and whole degrees of freedom are few.
    whole = np.floor(np.clip(np.nan_to_num(dof, nan=1.0), 1, 1000))
    values, which = np.unique(whole, return_inverse=True)
    return np.asarray(stdtrit(values, level)[which].reshape(np.shape(dof)))


def influence(statistic: Statistic, sums: Floats) -> tuple[Floats, Floats]:
    """The estimate, and each replicate's influence value, by the jackknife.

    To first order this is the delta method, and it needs no derivatives.
    """
    count, total = len(sums), sums.sum(axis=0)
    with np.errstate(all="ignore"):
        value, without = statistic(total), statistic(total - sums)
        influences = (without.mean(axis=0) - without) * np.sqrt((count - 1) / count)
    return value, influences if count > 1 else np.full_like(influences, np.nan)


def estimate(
    statistic: Statistic, sums: Floats, inflation: Floats | float = 1.0, averaged: bool = False
) -> Estimates:
    """Student's interval, widened for heavy tails and on the long side of a skew.

    Unless each replicate is itself `averaged` over time, a rarer value than any seen could move the
    estimate, so the interval also allows for half of the largest influence value.
    """
    value, influences = influence(statistic, sums)
    count = len(sums)
    with np.errstate(all="ignore"):
        spread = np.sqrt((influences * influences).sum(axis=0))
        scaled = influences / spread
        squares = scaled * scaled
        # Satterthwaite: the degrees of freedom that the variance is really known to.
        dof = np.fmin(count - 1, 2 / np.maximum((squares * squares).sum(axis=0) - 1 / count, 0))
        t = t_quantile(dof)
        # The first Edgeworth term of a studentised mean (Johnson 1978).
        shift = np.nan_to_num((squares * scaled).sum(axis=0)) * (2 * 1.96**2 + 1) / 6
        shift *= 1 + np.abs(shift) / 2
        t = t if averaged else t + np.nan_to_num(np.abs(scaled).max(axis=0)) / 2
        stderr = spread * inflation
        low = value - (t + np.maximum(-shift, 0)) * stderr
        high = value + (t + np.maximum(shift, 0)) * stderr
    blank = _no_notes(value.shape)
    found = Estimates(value, stderr, low, high, np.full(value.shape, float(count)), blank)
    return found.noting(np.isfinite(value) & ~np.isfinite(stderr), Caution.NO_ERROR_BAR)


def clopper_pearson(p: Floats, trials: Floats | float) -> tuple[Floats, Floats]:
    """The exact interval for a share `p` of `trials`, which need not be whole."""
    hits = np.clip(p, 0, 1) * trials
    low = np.where(hits > 0, betaincinv(hits, trials - hits + 1, 1 - _UPPER), 0.0)
    high = np.where(hits < trials, betaincinv(hits + 1, trials - hits, _UPPER), 1.0)
    return low, high


def as_proportion(found: Estimates, runs: int) -> Estimates:
    """For a share of the runs."""
    low, high = clopper_pearson(found.value, runs)
    return found._replace(low=low, high=high)


def as_probability(found: Estimates) -> Estimates:
    """For a weighted share: widen to the exact interval of as many trials as it is worth.

    This is Korn and Graubard's interval, which matters when the event is rare.
    """
    p = np.clip(found.value, 0, 1)
    with np.errstate(all="ignore"):
        trials = p * (1 - p) / found.stderr**2
        rare = (trials > 0) & (np.minimum(p, 1 - p) * trials < 100) & (trials < 1e12)
    low, high = clopper_pearson(p, np.where(rare, trials, 1.0))
    low = np.where(rare, low, found.low)
    high = np.where(rare, high, found.high)
    return found._replace(low=np.clip(low, 0, 1), high=np.clip(high, 0, 1))


def bound_the_unseen(
    found: Estimates, trials: Floats | float, probability: Bools | bool, jump: Floats | float = 1.0
) -> Estimates:
    """Where all replicates agree, allow for one jump in a share that could have been missed."""
    margin = jump * unseen_share(np.broadcast_to(trials, found.value.shape))
    # Beside a huge value, a real spread is as small as rounding.
    agree = found.zero_variance & (found.high - found.low <= 2 * margin)
    low, high = found.value - margin, found.value + margin
    bounded = found.with_errors(margin / -np.log(1 - _UPPER), low, high, probability)
    never = agree & probability & (found.value == 0)
    bounded = bounded.noting(never, Caution.NEVER_SEEN)
    return found.where(agree, bounded.noting(~never, Caution.NO_VARIATION))


def widened(found: Estimates, margin: Floats | float, probability: Bools | bool) -> Estimates:
    """With a further error of this size, whose interval is twice as long on either side."""
    low, high = found.low - 2 * margin, found.high + 2 * margin
    wider = found.with_errors(np.hypot(found.stderr, margin), low, high, probability)
    return found.where(~found.zero_variance, wider)


def unseen_share(trials: Any) -> Floats:
    """The largest chance that is consistent with no hit in so many trials."""
    return np.asarray(1 - (1 - _UPPER) ** (1 / trials))


def exactly(found: Estimates, mask: Bools) -> Estimates:
    """Where the answer is certain, such as at time zero."""
    certain = found.with_errors(np.zeros_like(found.value), found.value, found.value, False)
    return found.where(mask, certain.without_notes())
