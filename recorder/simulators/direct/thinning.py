"""Draw the next reaction from all the propensities, whether or not they change with time."""

from typing import NamedTuple

import numpy as np

from recorder.simulators.base import Job
from recorder.simulators.faults import BAD_PROPENSITY, NONE, UNBOUNDED_RATE
from recorder.simulators.formulas import Formulas, bounds, evaluate_at, evaluate_over, result
from recorder.simulators.philox import exponential, uniforms
from schemas.arrays import Floats
from schemas.kernels.jit import subkernel

# A window of time is short enough when it holds this many candidates on average.
_CANDIDATES = 3.0
_MOST_WINDOWS = 10_000_000
# Where a rate may be negative, it is looked at this many times over the whole run.
_PROBES = 1024

# The waiting time, a fault's kind, and the reaction. A fault counts only if that time is reached.
Draw = tuple[float, int, int]


class Rates(NamedTuple):
    formulas: Formulas  # the propensities, then the laws that a guard overrides
    partial_sums: Floats
    overridden: Floats


@subkernel
def _total(rates: Rates, values: Floats, time: float) -> float:
    """Fill in the partial sums. Returns the total, or NaN if a propensity is not valid."""
    evaluate_at(rates.formulas, values, time)
    a0 = lowest = 0.0
    for j in range(len(rates.partial_sums)):
        rate = result(rates.formulas, j)
        a0 += rate
        rates.partial_sums[j], lowest = a0, min(lowest, rate)
    for g in range(len(rates.overridden)):
        if result(rates.formulas, len(rates.partial_sums) + g) > 0:
            rates.overridden[g] = 1
    return a0 if lowest >= 0 and a0 < np.inf else np.nan


@subkernel
def _choose(rates: Rates, target: float) -> int:
    j = 0
    while j < len(rates.partial_sums) - 1 and rates.partial_sums[j] <= target:
        j += 1
    return j


@subkernel
def draw_reaction(job: Job, rates: Rates, values: Floats, time: float, run: int, step: int) -> Draw:
    a0 = _total(rates, values, time)
    if a0 != a0:
        return 0.0, BAD_PROPENSITY, 0
    if rates.formulas.timed:
        return _thin(job, rates, values, time, run, step, _CANDIDATES / 2 / a0)
    u, pick = uniforms(job.seed, run, step, 0)
    return exponential(u) / a0, NONE, _choose(rates, pick * a0)


@subkernel
def _bound(rates: Rates, values: Floats, start: float, stop: float) -> tuple[float, bool, int]:
    """A ceiling on the total, whether any rate may be negative, and the one that may be largest."""
    evaluate_over(rates.formulas, values, start, stop)
    ceiling, doubtful, largest = 0.0, False, 0
    for j in range(len(rates.partial_sums)):
        low, high = bounds(rates.formulas, j)
        ceiling, doubtful = ceiling + max(high, 0.0), doubtful or low < 0
        largest = j if high > bounds(rates.formulas, largest)[1] else largest
    return ceiling, doubtful, largest


@subkernel
def _thin(
    job: Job, rates: Rates, values: Floats, time: float, run: int, step: int, window: float
) -> Draw:
    """Thinning (Lewis and Shedler, 1979), under a ceiling from interval arithmetic.

    Candidates come at the ceiling's rate, and each is kept with chance a0(t) / ceiling.
    """
    waited, remaining, largest = 0.0, job.t_end - time, 0
    for attempt in range(_MOST_WINDOWS):
        if waited >= remaining:
            return np.inf, NONE, 0
        window = min(window, remaining - waited)
        ceiling, doubtful, largest = _bound(rates, values, time + waited, time + (waited + window))
        too_wide = ceiling * window > _CANDIDATES or (doubtful and window > job.t_end / _PROBES)
        if too_wide and waited + window / 2 > waited:
            window /= 2
            continue
        u, pick = uniforms(job.seed, run, step, attempt)
        gap = exponential(u) / ceiling
        if too_wide:
            # A jump in a rate is within one float: step over it.
            gap, window = np.inf, np.nextafter(waited, np.inf) - waited
        waited += min(gap, window)
        a0 = _total(rates, values, time + waited)
        if a0 != a0:
            return waited, BAD_PROPENSITY, 0
        if gap > window:
            window *= 2
        elif pick * ceiling < a0:
            return waited, NONE, _choose(rates, pick * ceiling)
    return waited, UNBOUNDED_RATE, largest
