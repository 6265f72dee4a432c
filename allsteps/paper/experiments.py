"""The paper's two examples, recorded and then read run by run."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import iv

from allsteps.api.models import Model, examples, load_model
from allsteps.api.recordings import record
from analyzer.question import Question, observables
from analyzer.runs import Runs
from analyzer.single_runs import sums_by_run
from analyzer.time_average import window_edges
from schemas.archive.catalog import Catalog
from schemas.arrays import Floats

BURN_IN, T_END = 10.0, 160.0
# Independent archives, one on disk at a time. Their scatter gives the sampling errors.
BATCHES, BATCH_RUNS = 25, 2000
SLOW_RUNS, SLOW_T_END, _SLOW_POINTS = 1000, 40.0, 401


class Steady(NamedTuple):
    exact: float
    sums: dict[str, Floats]  # by method: by batch and run, the total weight and the sum of S1


class Courses(NamedTuple):
    times: Floats
    s1: dict[str, Floats]  # by method: by run and time, the total weight and the sum
    s3: dict[str, Floats]


def exact_mean(k1: float, k2: float, k3: float) -> float:
    """The steady mean of S1, from the solution of the master equation that the paper quotes."""
    order, argument = k2 / k3, 2 * np.sqrt(2 * k1 / k3)
    return float(np.sqrt(k1 / (2 * k3)) * iv(order, argument) / iv(order - 1, argument))


def dimerization(
    scratch: Path, seed: int, workers: int | None, on_progress: Callable[[float], None]
) -> Steady:
    model, path = load_model(examples()["dimerization"]), scratch / "dimerization"
    batches = []
    for batch in range(BATCHES):
        runs = _recorded(model, path, T_END, BATCH_RUNS, seed * BATCHES + batch, workers)
        question = _question(runs, "S1", True, window_edges(len(runs), BURN_IN, T_END))
        batches.append(sums_by_run(question, ["tf", "aps"]))
        shutil.rmtree(path)
        on_progress((batch + 1) / BATCHES)
    sums = {name: np.array([b[name].sum(axis=1) for b in batches]) for name in batches[0]}
    return Steady(exact_mean(**model.parameters), sums)


def slow_dimerization(scratch: Path, seed: int, workers: int | None) -> Courses:
    model = load_model(examples()["slow-dimerization"])
    runs = _recorded(model, scratch / "slow", SLOW_T_END, SLOW_RUNS, seed, workers)
    times = np.linspace(0, SLOW_T_END, _SLOW_POINTS)
    return Courses(
        times,
        sums_by_run(_question(runs, "S1", False, times), ["tf", "aps"]),
        sums_by_run(_question(runs, "S3", False, times), ["tf", "virtual"]),
    )


def _recorded(
    model: Model, path: Path, t_end: float, runs: int, seed: int, workers: int | None
) -> Runs:
    record(model, path, t_end=t_end, runs=runs, seed=seed, layout="compact", workers=workers)
    return Runs([Catalog.open(path)])


def _question(runs: Runs, species: str, steady: bool, times: Floats) -> Question:
    return Question(runs, observables(runs.network.model, [species]), steady, times)
