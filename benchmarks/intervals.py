"""How often each method's 95% interval holds the exact answer, and what it gains over `tf`.

    python -m benchmarks.intervals --runs 30 1000
    python -m benchmarks.intervals --runs 1 --stretch 50 --methods tf aps

Gains come from the mean squared errors of repeated estimates. Repeats are disjoint sets of runs.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import pandas as pd

import allsteps
from analyzer.analysis import analyze_runs
from analyzer.replay.runs import Runs
from analyzer.request import make_request
from benchmarks import tables
from benchmarks.problems import HEADLINE, Task, tasks
from schemas.archive.catalog import Catalog
from schemas.parallel import Pool

METHODS = ["tf", "aps", "lookahead", "cv", "virtual"]
INERT = {"slow-dimerization": "S3", "enzyme": "P"}
# One recording serves this many runs, so that starting it up costs little.
RUNS_PER_ARCHIVE = 1500


def repeat(task: Task, runs: int, repeats: int, seed: int, methods: list[str]) -> pd.DataFrame:
    """The estimates of some repeats, beside the exact answers."""
    options = task.options | {"collector": [task.collector]}
    queries = [make_request(options | {"method": [m for m in methods if m != "virtual"]})]
    if "virtual" in methods and task.problem in INERT:
        queries.append(make_request(options | {"method": ["virtual"], "of": [INERT[task.problem]]}))
    rows = []
    with tempfile.TemporaryDirectory() as folder, Pool(1) as pool:
        settings = {"t_end": task.t_end, "seed": seed, "layout": "compact", "workers": 1}
        allsteps.record(task.problem, folder, runs=runs * repeats, **settings)
        catalog = Catalog.open(Path(folder))
        for low, asked in product(range(0, runs * repeats, runs), queries):
            rows += analyze_runs([Runs([catalog], low, low + runs)], asked, pool).rows
    exact = [task.exact[row["observable"], row["time"]] for row in rows]
    return pd.DataFrame(rows).assign(problem=task.problem, exact=exact)


def study(
    chosen: list[Task],
    sizes: list[int],
    repeats: int,
    methods: list[str],
    stretch: float,
    jobs: int,
) -> pd.DataFrame:
    work = []
    for runs, task in product(sizes, chosen):
        if stretch > 1 and task.collector != "steady":
            continue
        if stretch > 1:
            burn_in = task.options["burn_in"]
            task = task._replace(t_end=burn_in + stretch * (task.t_end - burn_in))
        together = max(1, int(RUNS_PER_ARCHIVE / runs / stretch))
        for first in range(0, repeats, together):
            work.append((task, runs, min(together, repeats - first), runs * 10**6 + first, methods))
    with ProcessPoolExecutor(jobs) as pool:
        return pd.concat(pool.map(repeat, *zip(*work, strict=True)), ignore_index=True)


def by_estimate(raw: pd.DataFrame) -> pd.DataFrame:
    raw = raw.assign(
        time=pd.to_numeric(raw.time).fillna(-1),
        covered=(raw.low <= raw.exact) & (raw.exact <= raw.high),
        squared=(raw.estimate - raw.exact) ** 2,
        gain=pd.to_numeric(raw.gain),
    )
    keys = ["runs", "problem", "collector", "observable", "time"]
    table = raw.groupby([*keys, "method"], sort=False).agg(
        coverage=("covered", "mean"), mse=("squared", "mean"), reported=("gain", "median")
    )
    plain = table.mse.xs("tf", level="method").reindex(table.index.droplevel("method"))
    return table.assign(gain=plain.to_numpy() / table.mse).reset_index()


def by_problem(table: pd.DataFrame) -> pd.DataFrame:
    """The range of coverage over each problem's answers, and the gain on its headline answer."""
    keys = ["runs", "problem", "collector", "method"]
    named = zip(table.problem, table.collector, table.observable, table.time, strict=True)
    headline = [HEADLINE[p] == (c, o, None if t < 0 else t) for p, c, o, t in named]
    coverage = table.groupby(keys, sort=False).coverage.agg(["min", "max"])
    return coverage.join(table[headline].set_index(keys)[["gain", "reported"]])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--runs", type=int, nargs="+", default=[30, 1000])
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--problems", nargs="+", default=list(HEADLINE), choices=list(HEADLINE))
    parser.add_argument("--collectors", nargs="+", default=["steady", "course"])
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument(
        "--stretch", type=float, default=1, help="lengthen steady windows so many times"
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--csv", type=Path, help="also write every repeat's estimates here")
    given = parser.parse_args()
    chosen = [t for t in tasks() if t.problem in given.problems and t.collector in given.collectors]
    methods = list(dict.fromkeys(["tf", *given.methods]))
    raw = study(chosen, given.runs, given.repeats, methods, given.stretch, given.jobs)
    if given.csv:
        raw.to_csv(given.csv, index=False)
    print(tables.of_rows(by_problem(by_estimate(raw)).reset_index().to_dict("records")))


if __name__ == "__main__":
    main()
