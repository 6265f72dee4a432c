"""Replay beside the recording that it replays, and two workers beside one.

python -m benchmarks.replaying
"""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import allsteps
from benchmarks import tables
from benchmarks.isolation import cpu_seconds, isolated


class Work(NamedTuple):
    model: str
    t_end: float
    runs: int
    methods: list[str]
    layout: str = "compact"
    output: str = "runs"

    @property
    def source(self) -> str:
        """Empty if it lies in a corpus that is not there."""
        if not self.model.endswith(".net"):
            return self.model
        corpus = os.environ.get("ALLSTEPS_CORPUS")
        return str(Path(corpus, "models/bench", self.model).absolute()) if corpus else ""


REPLAYED = (
    Work("dimerization", 160, 40_000, ["tf", "tf,aps"]),
    Work("vilar", 200, 64, ["tf", "tf,aps"]),
    Work("multisite2.net", 10, 64, ["tf"]),
    Work("fceri_gamma2.net", 100, 64, ["tf"]),
)
SHARED = (
    Work("vilar", 200, 64, [], "full", "runs.h5"),
    Work("vilar", 200, 256, ["tf,aps"]),
    Work("multisite2.net", 10, 128, ["tf"]),
)
_TRIES = 3


def _least(work: Callable[[], object], clock: Callable[[], float], clear: str = "") -> float:
    spent = []
    for _ in range(_TRIES):
        if clear:
            shutil.rmtree(clear)
        began = clock()
        work()
        spent.append(clock() - began)
    return min(spent)


def _timed(fields: tuple[Any, ...], workers: int, wall: bool) -> Iterator[dict[str, float]]:
    work = Work(*fields)
    model, clock = allsteps.load_model(work.model), time.perf_counter if wall else cpu_seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, work.output)
        options: dict[str, Any] = {"t_end": work.t_end, "runs": work.runs, "layout": work.layout}
        record = partial(allsteps.record, model, path, seed=1, workers=workers, **options)
        analyze = partial(allsteps.analyze, path, burn_in=work.t_end / 10, workers=workers)
        spent = {"record": _least(record, clock, folder)}
        spent |= {method: _least(partial(analyze, method=method), clock) for method in work.methods}
        steps = allsteps.open_archive(path).steps
    yield {name: seconds / steps * 1e9 for name, seconds in spent.items()}


def _run(work: Work, workers: int, wall: bool) -> dict[str, float]:
    done, stop = isolated(_timed, (work.source, *work[1:]), workers, wall, limit=300)
    if not done:
        raise RuntimeError(stop)
    return dict(done[0])


def replay() -> list[dict[str, Any]]:
    """CPU time on one core, for the steady means of the default observables."""
    rows = []
    for work in filter(attrgetter("source"), REPLAYED):
        spent = _run(work, 1, False)
        rows += [
            {
                "model": work.model.removesuffix(".net"),
                "methods": method,
                "record, ns a step": spent["record"],
                "analyze, ns a step": spent[method],
                "analyze / record": spent[method] / spent["record"],
            }
            for method in work.methods
        ]
    return rows


def two_workers() -> list[dict[str, Any]]:
    """Time by the clock."""
    rows = []
    for work in filter(attrgetter("source"), SHARED):
        one, two = (_run(work, workers, True) for workers in (1, 2))
        model = work.model.removesuffix(".net")
        form = "file" if work.output.endswith(".h5") else "folder"
        rows += [
            {
                "archive": f"{model}, {work.runs} x, {work.layout} {form}",
                "work": "record" if name == "record" else f"analyze -m {name}",
                "one worker, ns a step": one[name],
                "two": two[name],
                "times as fast": one[name] / two[name],
            }
            for name in one
        ]
    return rows


if __name__ == "__main__":
    print(tables.of_rows(replay()), tables.of_rows(two_workers()), sep="\n\n")
