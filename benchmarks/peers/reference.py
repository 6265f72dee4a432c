"""Our own runs of a model, to tell whether a peer simulates the same one."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import allsteps
from schemas.archive.catalog import Catalog
from schemas.archive.format import END
from schemas.arrays import Floats

_FEWEST_RUNS, _MOST_RUNS, _STEPS = 16, 4000, 20_000_000
_MOST_VALUES = 20_000_000
_FALSE_ALARMS = 1e-4


class Reference(NamedTuple):
    steps_per_run: float
    counts: Floats  # by run, species and time


def reference(model: allsteps.Model, times: Floats) -> Reference:
    with tempfile.TemporaryDirectory(prefix="allsteps-bench-") as folder:
        options = {"t_end": times[-1], "seed": 1, "layout": "compact", "workers": 1}
        archive = allsteps.record(model, folder, runs=_FEWEST_RUNS, **options)
        fits = _MOST_VALUES // (len(times) * len(model.species))
        runs = min(_MOST_RUNS, fits, _STEPS * archive.runs // archive.steps)
        if runs > archive.runs:
            archive = allsteps.record(model, folder, runs=runs, **options)
        return Reference(archive.steps / archive.runs, counts_at(Path(folder), times))


def counts_at(archive: Path, times: Floats) -> Floats:
    """Every count of every run at these times, by run, species and time."""
    catalog = Catalog.open(archive)
    counts = np.zeros((catalog.settled, len(catalog.model.species), len(times)))
    for steps in catalog.runs(0, catalog.settled).read():
        for run, _, start, stop, ending, began, ended in zip(*steps.segments[:7], strict=True):
            inside = (times >= began) & ((times < ended) | (ending == END))
            rows = start + np.searchsorted(steps.time[start:stop], times[inside], "right") - 1
            counts[run][:, inside] = steps.values_at(rows)
    return counts


def disagreement(ours: Floats, theirs: Floats) -> str:
    """How the means differ, if by more than chance would in one comparison of 10,000.

    It compares each species' average over each half of the grid, which is nearer to normal than
    one count is. The variance is pooled, since a slow peer may have just one run.
    """
    if theirs.shape[1:] != ours.shape[1:] or not np.isfinite(theirs).all():
        return "its output is not the counts on the grid"
    a, b = (
        np.hstack([half.mean(axis=2) for half in np.array_split(counts, 2, axis=2)])
        for counts in (ours, theirs)
    )
    freedom = len(a) + len(b) - 2
    variance = (len(a) * a.var(axis=0) + len(b) * b.var(axis=0)) / freedom
    error = np.sqrt(variance * (1 / len(a) + 1 / len(b))) + 1e-9
    score = np.abs(a.mean(axis=0) - b.mean(axis=0)) / error
    if score.max() <= stats.t.isf(_FALSE_ALARMS / 2 / len(score), freedom):
        return ""
    k = score.argmax()
    return f"a mean is {b[:, k].mean():.5g}, and ours {a[:, k].mean():.5g} +- {error[k]:.2g}"
