"""The headline: 1 / (variance x CPU seconds), ours over the fastest peer's plain averaging.

    python -m benchmarks.efficiency

Ours is `record --layout compact` plus `analyze -m cv` on 2,000 runs. Its variance is the squared
standard error, which `benchmarks.intervals` checks against repeats. A peer is charged for
simulating on a coarse grid only, and credited with the variance of `tf`, which no grid can beat.
"""

import statistics
import tempfile
from collections.abc import Iterator
from typing import Any

import allsteps
from benchmarks import tables
from benchmarks.isolation import cpu_seconds, isolated
from benchmarks.peers.comparison import compare
from benchmarks.problems import HEADLINE, task

RUNS = 2000


def _ours(problem: str) -> Iterator[dict[str, float]]:
    asked, (collector, observable, time) = task(problem), HEADLINE[problem]
    assert asked
    when = {"times": time} if time else {"burn_in": asked.options["burn_in"]}
    # The first round loads the libraries and kernels.
    for runs in (400, RUNS):
        with tempfile.TemporaryDirectory() as folder:
            began = cpu_seconds()
            allsteps.record(
                problem, folder, t_end=asked.t_end, runs=runs, seed=1, layout="compact", workers=1
            )
            table = allsteps.analyze(
                folder, collector, method="cv", of=observable, workers=1, **when
            )
            spent = cpu_seconds() - began
    (row,) = table.itertuples()
    score = (row.estimate - asked.exact[observable, time]) / row.stderr
    yield {"seconds": spent, "gain": row.gain, "score": score}


def measure() -> list[dict[str, Any]]:
    rows = []
    for problem, (_, observable, _) in HEADLINE.items():
        asked = task(problem)
        assert asked
        peer = compare(problem, asked.t_end, points=5, species=[observable], seconds=0.5).fastest
        done, stop = isolated(_ours, problem, limit=120)
        if not (done and peer and peer.seconds_per_run):
            raise RuntimeError(f"{problem}: {stop or 'no peer simulates it'}")
        ours, theirs = done[0], peer.seconds_per_run * RUNS
        rows.append(
            {
                "problem": problem,
                "fastest peer": peer.peer,
                "its CPU s": theirs,
                "our CPU s": ours["seconds"],
                "gain": ours["gain"],
                "error in standard errors": round(ours["score"], 1),
                "times as efficient": ours["gain"] * theirs / ours["seconds"],
            }
        )
    mean = statistics.geometric_mean(row["times as efficient"] for row in rows)
    return [*rows, {"problem": "geometric mean", "times as efficient": mean}]


if __name__ == "__main__":
    print(tables.of_rows(measure()))
