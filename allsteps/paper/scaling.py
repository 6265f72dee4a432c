"""How the errors of the first example fall with the number of runs, N."""

import numpy as np

from allsteps.paper.experiments import SteadySums
from analyzer.stats.jackknife import ratio
from schemas.arrays import Floats

SIZES = np.array([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000])
PRECISION = 1e-3


def means(sums: Floats, size: int) -> Floats:
    """By batch, the estimate from each `size` runs. No two estimates share a run."""
    return np.asarray(ratio(sums.reshape(len(sums), -1, size, 2).sum(axis=2))[..., 0])


def errors(steady: SteadySums, method: str, size: int) -> Floats:
    return np.abs(means(steady.sums[method], size) / steady.exact - 1)


def mean_errors(steady: SteadySums, method: str) -> Floats:
    """The paper's epsilon, by batch and for each of the SIZES."""
    return np.column_stack([errors(steady, method, size).mean(axis=1) for size in SIZES])


def mean_etas(steady: SteadySums) -> Floats:
    tf, aps = steady.sums["tf"], steady.sums["aps"]
    etas = [np.abs(means(tf, size) / means(aps, size) - 1) for size in SIZES]
    return np.column_stack([eta.mean(axis=1) for eta in etas])


def amplitude(curve: Floats) -> Floats:
    """The c of c / sqrt(N), with each point weighted by the number of estimates behind it."""
    return np.asarray(np.average(curve * np.sqrt(SIZES), axis=-1, weights=1 / SIZES))


def runs_needed(curve: Floats) -> Floats:
    """For a mean relative error of PRECISION."""
    return (amplitude(curve) / PRECISION) ** 2


def slope(curve: Floats) -> Floats:
    """Of the logarithm against that of N. Equal weights let the large N have their say."""
    return np.asarray(np.polyfit(np.log(SIZES), np.log(curve).T, 1)[0])
