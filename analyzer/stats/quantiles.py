"""The interval of a quantile, by inverting a test of its cumulative probability (Woodruff, 1952).

The test is the binomial one, with the effective number of trials of Korn and Graubard (1998). For
independent runs of equal weight it gives the exact interval between two order statistics.
"""

import re

import numpy as np
from scipy.special import bdtrik

from analyzer.stats.intervals import TAIL
from analyzer.stats.jackknife import Spread, t_quantile
from schemas.arrays import Floats

# Beyond this, the inverse of the binomial distribution loses its digits.
_MOST_TRIALS = 1e12


def level_of(name: str) -> float | None:
    """Of a statistic such as `median`, `q05` or `q97.5`. None, if it is no quantile."""
    match = re.fullmatch(r"q([0-9]{1,2}(?:\.[0-9]+)?)", "q50" if name == "median" else name)
    return (float(match[1]) / 100 or None) if match else None


def effective_trials(spread: Spread, unseen_variance: Floats | float = 0.0) -> Floats:
    """How many independent ones would give a share as precise. NaN, if it does not vary."""
    share, penalty = spread.value, t_quantile(np.inf, 1 - TAIL) / t_quantile(spread.dof, 1 - TAIL)
    with np.errstate(all="ignore"):
        trials = share * (1 - share) / (spread.stderr**2 + unseen_variance) * penalty**2
    return np.where((trials > 0) & ~spread.zero_variance, trials, np.nan)


def fewest_trials(level: float) -> float:
    """With fewer, the quantile may lie beyond every value that was seen."""
    return float(np.ceil(np.log(TAIL) / np.log(max(level, 1 - level))))


def rejected_below(level: float, trials: Floats) -> Floats:
    """The greatest share that is too small for a probability of `level`; -inf, if not even 0 is."""
    trials = np.minimum(trials, _MOST_TRIALS)
    with np.errstate(all="ignore"):
        share = bdtrik(TAIL, trials, level) / trials
        return np.where(trials * np.log1p(-level) <= np.log(TAIL), share, -np.inf)


def standard_error(low: Floats, high: Floats) -> Floats:
    """That of a normal estimate with this interval."""
    with np.errstate(invalid="ignore"):
        return np.asarray((high - low) / (2 * t_quantile(np.inf, 1 - TAIL)))
