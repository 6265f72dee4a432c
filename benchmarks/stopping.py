"""How often `record --until 0.002` ends within 0.2% of the exact answer.

python -m benchmarks.stopping [--repeats 200]
"""

import argparse
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import allsteps
from benchmarks import tables
from benchmarks.problems import HEADLINE, task

PRECISION = 0.002


def once(problem: str, method: str | None, seed: int) -> tuple[bool, int]:
    asked, observable = task(problem), HEADLINE[problem][1]
    assert asked
    with tempfile.TemporaryDirectory() as folder:
        archive = allsteps.record(
            problem,
            folder,
            t_end=asked.t_end,
            seed=seed,
            layout="compact",
            until=PRECISION,
            of=observable,
            method=method,
            workers=1,
        )
    assert archive.result is not None
    error = archive.result.estimate[0] / asked.exact[observable, None] - 1
    return bool(abs(error) < PRECISION), archive.runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    repeats, lines = parser.parse_args().repeats, []
    with ProcessPoolExecutor() as pool:
        for problem in ("dimerization", "feedback"):
            for method in (None, "tf"):
                within, runs = zip(
                    *pool.map(partial(once, problem, method), range(repeats)), strict=True
                )
                lines.append(
                    [
                        problem,
                        method or "default",
                        f"{statistics.mean(within):.1%}",
                        statistics.median_low(runs),
                    ]
                )
    print(tables.markdown(["problem", "method", "within 0.2%", "median runs"], lines))


if __name__ == "__main__":
    main()
