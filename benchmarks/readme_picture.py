"""Make docs/picture.png: one time course from the same 100 runs, by two methods."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import allsteps

PICTURE = Path(__file__).parent.parent / "docs" / "picture.png"
SPECIES, RUNS = "M", 100


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        runs = allsteps.record("feedback", Path(scratch) / "runs.h5", t_end=30, runs=RUNS, seed=1)
        table = allsteps.analyze(runs, "course", of=SPECIES, method="tf,cv", points=121)
    gain = float(f"{np.median(table[(table.method == 'cv') & (table.time > 0)].gain):.2g}")
    titles = {
        "tf": f"{RUNS} runs of a self-repressing gene,\naveraged as usual (tf)",
        "cv": f"The same runs, replayed (cv):\nas precise as {RUNS * gain:,.0f} runs",
    }
    figure = Figure(figsize=(8.4, 3.3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (method, title), color in zip(
        panels, titles.items(), ("#555555", "#0072B2"), strict=True
    ):
        own = table[table.method == method]
        axes.fill_between(own.time, own.low, own.high, color=color, alpha=0.25, lw=0)
        axes.plot(own.time, own.estimate, color=color)
        axes.set(title=title, xlabel="time")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("mean mRNA count, 95% interval")
    figure.savefig(PICTURE, dpi=130)
    print(f"Wrote {PICTURE}: the median gain is {gain:,.0f}.")


if __name__ == "__main__":
    main()
