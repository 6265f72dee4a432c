"""Time one peer at one setting. This runs in a child process, which loads nothing of ours."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.isolation import cpu_seconds
from benchmarks.peers.adapters import Load
from benchmarks.peers.problem import Problem

_GROWTH = 30


def stages(
    adapter: Callable[[Problem], Load], problem: Problem, seconds: float, fewest: int
) -> Iterator[Any]:
    """The start-up time; then the time per run and the counts, for ever larger batches.

    A large batch spreads the cost of the call itself, so the last one is the one to use.
    """
    load = adapter(problem)
    began = cpu_seconds()
    simulate = load()
    yield cpu_seconds() - began
    runs = 1
    for seed in range(1, 100):
        began = cpu_seconds()
        counts = simulate(runs, seed)
        spent = cpu_seconds() - began
        yield spent / runs, np.array(counts, np.float64)
        if spent >= seconds / 2 and runs >= fewest:
            return
        runs = max(fewest, runs + 1, int(runs * min(_GROWTH, seconds / max(spent, 1e-6))))
