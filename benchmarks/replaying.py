"""Replay beside the recording that it replays, and two workers beside one.

python -m benchmarks.replaying
"""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import allsteps
from benchmarks import tables
from benchmarks.isolation import cpu_seconds, isolated

# The model, its end time, the runs, and the methods to replay with.
WORK = (
    ("dimerization", 160, 40_000, ["tf", "tf,aps"]),
    ("vilar", 200, 64, ["tf", "tf,aps"]),
    ("multisite2.net", 10, 64, ["tf"]),
    ("fceri_gamma2.net", 100, 64, ["tf"]),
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


def _timed(
    source: str, t_end: float, runs: int, methods: list[str], workers: int, wall: bool
) -> Iterator[dict[str, float]]:
    model, clock = allsteps.load_model(source), time.perf_counter if wall else cpu_seconds
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {
            "t_end": t_end,
            "runs": runs,
            "seed": 1,
            "layout": "compact",
        }
        spent = {
            "record": _least(
                lambda: allsteps.record(model, folder, workers=workers, **options), clock, folder
            )
        }
        for method in methods:
            options = {"method": method, "burn_in": t_end / 10, "workers": workers}
            spent[method] = _least(lambda: allsteps.analyze(folder, **options), clock)  # noqa: B023
        steps = allsteps.open_archive(folder).steps
    yield {name: seconds / steps * 1e9 for name, seconds in spent.items()}


def _run(*arguments: Any) -> dict[str, float]:
    done, stop = isolated(_timed, *arguments, limit=300)
    if not done:
        raise RuntimeError(stop)
    return dict(done[0])


def replay() -> list[dict[str, Any]]:
    """CPU time on one core, for the steady means of the default observables."""
    rows, corpus = [], os.environ.get("ALLSTEPS_CORPUS")
    for name, t_end, runs, methods in WORK:
        if name.endswith(".net") and not corpus:
            continue
        source = str(Path(corpus or "", "models/bench", name).absolute()) if "." in name else name
        spent = _run(source, t_end, runs, methods, 1, False)
        rows += [
            {
                "model": name.removesuffix(".net"),
                "methods": method,
                "record, ns a step": spent["record"],
                "analyze, ns a step": spent[method],
                "analyze / record": spent[method] / spent["record"],
            }
            for method in methods
        ]
    return rows


def two_workers() -> list[dict[str, Any]]:
    """Time by the clock, on vilar."""
    one, two = (_run("vilar", 200, 256, ["tf,aps"], workers, True) for workers in (1, 2))
    return [
        {
            "work": "record" if name == "record" else f"analyze -m {name}",
            "one worker, ns a step": one[name],
            "two": two[name],
            "times as fast": one[name] / two[name],
        }
        for name in one
    ]


if __name__ == "__main__":
    print(tables.of_rows(replay()), tables.of_rows(two_workers()), sep="\n\n")
