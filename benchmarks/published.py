"""`cv` beside `tf` on models with no exact answer: it must never be much worse, and must agree.

    ALLSTEPS_CORPUS=... python -m benchmarks.published [--repeats 60]

Gains are ratios of the variances of repeated estimates, for every species that varies: over the
second half of the runs (`steady`) and at their end (`course`).
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import allsteps
from benchmarks import tables

RUNS = 100
END_TIMES = {
    "vilar": 10,
    "BIOMD0012_repressilator.xml": 60,
    "stochss_toggle.xml": 100,
    "ibiosim_lambda.xml": 1000,
    "smfsb_ch07-dimer-det.xml": 20,
    "antimony_modular_example.ant": 200,
}


def once(name: str, seed: int) -> pd.DataFrame:
    source = Path(os.environ["ALLSTEPS_CORPUS"], "models/wild", name) if "." in name else name
    t_end = END_TIMES[name]
    with tempfile.TemporaryDirectory() as folder:
        allsteps.record(
            source, folder, t_end=t_end, runs=RUNS, seed=seed, layout="compact", workers=1
        )
        options = {"method": "tf,cv", "burn_in": t_end / 2, "times": t_end, "workers": 1}
        return allsteps.analyze(folder, ["steady", "course"], **options).assign(seed=seed)


def summary(name: str, raw: pd.DataFrame) -> list[list[object]]:
    lines = []
    for collector, rows in raw.groupby("collector", sort=False):
        wide = rows.pivot_table("estimate", "seed", ["method", "observable"])
        tf = wide["tf"].loc[:, wide["tf"].std() > 1e-9]
        cv = wide["cv"][tf.columns]
        gains = tf.var() / cv.var()
        # In standard errors of one tf estimate, and of the mean difference.
        offset = (cv - tf).mean().abs()
        scores = (offset / (cv - tf).sem()).replace(np.nan, 0)
        lines.append(
            [
                name,
                collector,
                gains.min(),
                gains.median(),
                gains.max(),
                (offset / tf.std()).max(),
                scores.max(),
            ]
        )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=60)
    seeds, lines = range(parser.parse_args().repeats), []
    with ProcessPoolExecutor() as pool:
        for name in END_TIMES:
            lines += summary(name, pd.concat(pool.map(partial(once, name), seeds)))
    header = [
        "model",
        "collector",
        "least gain",
        "median",
        "most",
        "largest offset / sd of tf",
        "largest z of cv - tf",
    ]
    print(tables.markdown(header, lines))


if __name__ == "__main__":
    main()
