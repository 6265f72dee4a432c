"""Time one peer at one setting. This runs in a child process, which loads nothing of ours."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.isolation import TRIES, cpu_seconds
from benchmarks.peers.adapters import Load
from benchmarks.peers.problem import Problem

_GROWTH = 30


def stages(
    adapter: Callable[[Problem], Load], problem: Problem, seconds: float, fewest: int
) -> Iterator[Any]:
    """The start-up time; then the time per run and the counts, for ever larger batches.

    A large batch spreads the cost of the call itself, so the last one is repeated, and is the one
    to use.
    """
    load = adapter(problem)
    began = cpu_seconds()
    simulate = load()
    yield cpu_seconds() - began
    runs, timings = 1, []
    for seed in range(1, 100):
        began = cpu_seconds()
        counts = simulate(runs, seed)
        timings.append(spent := cpu_seconds() - began)
        yield statistics.median(timings) / runs, np.array(counts, np.float64)
        if len(timings) == TRIES:
            return
        if len(timings) == 1 and (spent < seconds / 2 or runs < fewest):
            runs = max(fewest, runs + 1, int(runs * min(_GROWTH, seconds / max(spent, 1e-6))))
            timings = []
