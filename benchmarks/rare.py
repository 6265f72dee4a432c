"""Rare events: efficiency beside the fastest peer, and the coverage of intervals.

    python -m benchmarks.rare efficiency [PROBLEM...]
    python -m benchmarks.rare coverage [PROBLEM...] [--repeats 200] [--runs 20000]

The problems and their exact answers are in tests/rare. Every repeat has a pilot of its own.
"""

import argparse
import json
import logging
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import allsteps
from benchmarks import tables
from benchmarks.isolation import cpu_seconds, isolated

FOLDER = Path(__file__).parents[1] / "tests" / "rare"
PROBLEMS = json.loads((FOLDER / "answers.json").read_text())
RUNS = 20_000
TIMED = ("production", "isomer", "futile-cycle", "polarization", "switch", "eradication")


def answer(problem: str, runs: int, seed: int) -> pd.DataFrame:
    """With each row's `exact` value, and the CPU `seconds` of it all. The end time comes first."""
    asked, began = PROBLEMS[problem], cpu_seconds()
    t_end, curve = asked["t_end"], asked["probabilities"]
    archive = allsteps.record(
        FOLDER / f"{problem}.ant",
        t_end=t_end,
        rare=asked["condition"],
        runs=runs,
        seed=seed,
        workers=1,
    )
    table = allsteps.analyze(archive, points=len(curve) + 1, workers=1)
    table["seconds"] = cpu_seconds() - began
    rate = table[table.statistic == "rate"].assign(exact=asked["rate"] or np.nan)
    return pd.concat([table[table.time > 0].assign(exact=curve)[::-1], rate])


def _ours(problem: str) -> Iterator[dict[str, float]]:
    # The first round loads the libraries and kernels.
    for runs, seed in ((100, 0), (RUNS, 1)):
        row = answer(problem, runs, seed).iloc[0]
    yield dict(row[["seconds", "estimate", "stderr", "exact"]])


def efficiency(problems: Sequence[str] = TIMED) -> list[dict[str, Any]]:
    """1 / (variance x CPU seconds), with the pilot and the analysis counted."""
    from benchmarks.peers.comparison import compare

    rows = []
    for problem in problems:
        peer = compare(
            FOLDER / f"{problem}.ant", PROBLEMS[problem]["t_end"], 2, seconds=0.5
        ).fastest
        done, stop = isolated(_ours, problem, limit=300)
        if not (done and peer and peer.seconds_per_run):
            raise RuntimeError(f"{problem}: {stop or 'no peer simulates it'}")
        ours, theirs = done[0], peer.seconds_per_run * RUNS
        gain = ours["exact"] / RUNS / ours["stderr"] ** 2
        rows.append(
            {
                "problem": problem,
                "fastest peer": peer.peer,
                "its CPU s": theirs,
                "our CPU s": ours["seconds"],
                "gain": gain,
                "error in standard errors": round(
                    (ours["estimate"] - ours["exact"]) / ours["stderr"], 1
                ),
                "times as efficient": gain * theirs / ours["seconds"],
            }
        )
    mean = statistics.geometric_mean(row["times as efficient"] for row in rows)
    return [*rows, {"problem": "geometric mean", "times as efficient": mean}]


def coverage(problem: str, answers: Sequence[pd.DataFrame]) -> dict[str, Any]:
    """A silent miss is an interval with no note that does not hold the exact value."""
    table = pd.concat(answers)
    table["covers"] = (table.low <= table.exact) & (table.exact <= table.high)
    table["silent"] = ~table.covers & table.note.isna()
    last = table[table.time == PROBLEMS[problem]["t_end"]]
    earlier, rates = table[table.time < PROBLEMS[problem]["t_end"]], table[table.time.isna()]
    errors = (last.stderr / last.exact).fillna(np.inf)
    return {
        "problem": problem + " (held out)" * PROBLEMS[problem]["held_out"],
        "probability": f"{last.exact.iloc[0]:.1e}",
        "repeats": len(answers),
        "CPU s": last.seconds.median(),
        "median error": f"{errors.median():.2%}",
        "errors over 5%": int((errors > 0.05).sum()),
        "covered": int(last.covers.sum()),
        "noted": int(last.note.notna().sum()),
        "silent misses": int(last.silent.sum()),
        "at earlier times": f"{earlier.silent.sum()} of {earlier.note.isna().sum()}",
        "of the rate": f"{rates.silent.sum()} of {rates.note.isna().sum()}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["efficiency", "coverage"])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--runs", type=int, default=RUNS)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.study == "efficiency":
        print(tables.of_rows(efficiency(options.problems or TIMED)))
        return
    for k, problem in enumerate(options.problems or PROBLEMS):
        answers = [answer(problem, options.runs, seed) for seed in range(options.repeats)]
        lines = tables.of_rows([coverage(problem, answers)]).splitlines()
        print(*lines[2 * bool(k) :], sep="\n", flush=True)


if __name__ == "__main__":
    main()
