"""How often the intervals of cv2, cov, corr, quantiles and conditional estimates hold the answer.

    python -m benchmarks.statistics_intervals
    python -m benchmarks.statistics_intervals --runs 30 --only lineage --methods tf --detail

The answers are closed forms. A line sums up a question's estimates of one kind by one method: the
least and the most coverage, the largest share of silent misses, the mean share of notes, and the
median gain.
"""

import argparse
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import expm

from analyzer.stats.quantiles import level_of
from benchmarks import tables
from benchmarks.intervals import Question, by_estimate, study

GENE = "M = 4; P = 24; -> M; 4\nM -> ; M\nM -> M + P; 3*M\nP -> ; 0.5*P"
ARRIVALS = "X = 0\n-> X; 50"
THREE = "\n".join(f"{name} = 0; -> {name}; 3\n{name} -> ; {name}" for name in "ABC")
MIXTURE = "A + 3*B/8 + 7*C/64"
EPIDEMIC = "I = 10; S = 10; S + I -> 2 I; 0.1*S*I\nI -> S; I"
LINEAGE = "X = 1; X -> 2 X; X\nX -> ; X"
QUANTILES = ["q05", "median", "q95"]


def gene(time: float | None) -> dict[tuple[Any, ...], float]:
    """It starts at its means, so its covariances obey dC/dt = J C + C J' + D."""
    # The rates of change of var(M), cov(M, P), var(P) and 1.
    rates = np.array([[-2, 0, 0, 8], [3, -1.5, 0, 0], [0, 6, -1, 24], [0, 0, 0, 0]])
    m, both, p, _ = expm(rates * (time or 100))[:, -1]
    found = {("M", "cv2"): m / 4**2, ("P", "cv2"): p / 24**2}
    found |= {("M,P", "cov"): both, ("M,P", "corr"): both / np.sqrt(m * p)}
    return {(*key, None, time): value for key, value in found.items()}


def of_law(
    name: str, law: Any, stat: list[str], time: float | None
) -> dict[tuple[Any, ...], float]:
    moments = {"mean": law.mean(), "var": law.var(), "cv2": law.var() / law.mean() ** 2}
    return {(name, s, None, time): moments.get(s) or law.ppf(level_of(s)) for s in stat}


def mixture(share: float) -> Any:
    """The law of `MIXTURE`, whose values are so close that few quantiles are right by rounding."""
    counts = np.indices((30, 30, 30)).reshape(3, -1)
    values, which = np.unique(np.array([64, 24, 7]) @ counts, return_inverse=True)
    chances = np.bincount(which, stats.poisson(3 * share).pmf(counts).prod(axis=0))
    return stats.rv_discrete(values=(values / 64, chances / chances.sum()))


def endemic() -> Any:
    """The law of `EPIDEMIC` given survival: the slowest mode of its master equation."""
    n = np.arange(1, 21)
    up, down = 0.1 * n * (20 - n), 1.0 * n
    rates, modes = np.linalg.eig(np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down))
    mode = modes[:, rates.real.argmax()].real
    return stats.rv_discrete(values=(n, mode / mode.sum()))


def questions(runs: int) -> Iterator[Question]:
    smooth = {"stat": ["cv2", "cov", "corr"]}
    steady, course = {"collector": ["steady"], "burn_in": 10}, {"collector": ["course"]}
    yield Question("gene, steady", GENE, 30, runs, smooth | steady, gene(None))
    options = smooth | course | {"times": [1, 4]}
    yield Question("gene, course", GENE, 4, runs, options, gene(1) | gene(4))

    options = course | {"stat": QUANTILES, "times": [1]}
    exact = of_law("X", stats.poisson(50), QUANTILES, 1)
    yield Question("Poisson process, course", ARRIVALS, 1, runs, options, exact)
    options = options | {"of": [MIXTURE]}
    exact = of_law(MIXTURE, mixture(1 - np.exp(-1)), QUANTILES, 1)
    yield Question("weighted sum, course", THREE, 1, runs, options, exact)
    options = steady | {"stat": QUANTILES, "of": [MIXTURE]}
    exact = of_law(MIXTURE, mixture(1), QUANTILES, None)
    yield Question("weighted sum, steady", THREE, 25, runs, options, exact)

    stat = ["mean", "cv2", "median"]
    exact = {k: v for t in (1, 4) for k, v in of_law("X", stats.geom(1 / (1 + t)), stat, t).items()}
    options = course | {"stat": stat, "times": [1, 4], "given": ["X > 0"]}
    yield Question("lineage given survival, course", LINEAGE, 4, runs, options, exact)
    stat = ["mean", "var"]
    options = steady | {"stat": stat, "of": ["I"], "given": ["I > 0"]}
    exact = of_law("I", endemic(), stat, None)
    yield Question("epidemic given survival, steady", EPIDEMIC, 30, runs, options, exact)


def kind_of(statistic: str) -> str:
    return "quantiles" if level_of(statistic) else "means" if statistic == "mean" else "others"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--runs", type=int, nargs="+", default=[30, 300])
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--only", nargs="+", default=[""], help="questions with any of these words")
    parser.add_argument("--methods", nargs="+", default=["tf", "aps", "lookahead", "cv"])
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--detail", action="store_true", help="also give a line for each estimate")
    given = parser.parse_args()
    every = (question for runs in given.runs for question in questions(runs))
    chosen = [q for q in every if any(word in q.label for word in given.only)]
    raw = study(chosen, given.repeats, list(dict.fromkeys(["tf", *given.methods])), given.jobs)
    # A quantile's missing limit is one that the runs cannot set.
    unbounded = raw.estimate.notna() & (raw.statistic.map(kind_of) == "quantiles")
    for end, infinity in (("low", -np.inf), ("high", np.inf)):
        raw[end] = raw[end].astype(float).mask(unbounded & raw[end].isna(), infinity)
    table = by_estimate(raw.assign(observable=raw.statistic + " " + raw.observable))
    table["kind"] = table.observable.str.split().str[0].map(kind_of)
    if given.detail:
        print(tables.of_rows(table.drop(columns=["mse", "plain"]).to_dict("records")), end="\n\n")
    summary = table.groupby(["runs", "question", "kind", "method"], sort=False).agg(
        least=("coverage", "min"),
        most=("coverage", "max"),
        silent=("silent", "max"),
        noted=("noted", "mean"),
        gain=("gain", "median"),
    )
    print(tables.of_rows(summary.reset_index().to_dict("records")))


if __name__ == "__main__":
    main()
