"""The CPU time of analyzing 1,000 runs of each problem by each method, over that by `tf`.

python -m benchmarks.costs
"""

import tempfile
import time
from typing import Any

import allsteps
from benchmarks import tables
from benchmarks.intervals import INERT, METHODS
from benchmarks.problems import HEADLINE, task


def measure(problem: str) -> dict[str, Any]:
    asked, spent = task(problem), {}
    assert asked
    with tempfile.TemporaryDirectory() as folder:
        allsteps.record(problem, folder, t_end=asked.t_end, runs=1000, seed=1, layout="compact")
        for method in METHODS if problem in INERT else METHODS[:-1]:
            options = asked.options | ({"of": INERT[problem]} if method == "virtual" else {})
            # The first round loads the kernels.
            for _ in range(2):
                began = time.process_time()
                allsteps.analyze(folder, asked.collector, method=method, workers=1, **options)
                spent[method] = time.process_time() - began
    ratios = {m: round(spent[m] / spent["tf"], 1) if m in spent else None for m in METHODS[1:]}
    return {"problem": problem} | ratios


if __name__ == "__main__":
    print(tables.of_rows([measure(problem) for problem in HEADLINE]))
