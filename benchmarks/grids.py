"""`simulate`, and `record` with the default flags, beside peers that keep a grid. On one core.

ALLSTEPS_CORPUS=... python -m benchmarks.grids

The two sides take turns, so that both see the same machine, and a ratio is the median of the turns.
"""

import contextlib
import os
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random
from typing import Any

import allsteps
from benchmarks import tables
from benchmarks.isolation import cpu_seconds
from benchmarks.peers.comparison import PEERS, Peer, compare

Row = dict[str, Any]
# Given a seed, it does some work and says how many runs that was.
Work = Callable[[int], int]

TURNS, POINTS = 5, 11
# The model, the end time, and how many runs.
SMALL = (("dimerization", 10_000, 1024), ("vilar", 200, 96), ("multistate.net", 100, 384))
LARGE = (("multisite2.net", 10, 32), ("egfr_net.net", 10, 4), ("fceri_gamma2.net", 100, 32))
FITTED = (("dimerization", "k1", 1), ("vilar", "alphaA", 0.1), ("multistate.net", "kAdp", 0.001))
_PEER_SECONDS, _CALLS = 0.5, 100


def _source(model: str) -> str | None:
    if not model.endswith(".net"):
        return model
    corpus = os.environ.get("ALLSTEPS_CORPUS")
    return corpus and str(Path(corpus, "models", "bench", model).absolute())


def _in_turns(ours: Work, theirs: Work, steps_per_run: float) -> tuple[float, float, float]:
    """Our ns a step, theirs, and the ratio. The first turn, which may compile, does not count."""
    costs: list[list[float]] = [[], []]
    for seed in range(1, TURNS + 2):
        for work, spent in zip((ours, theirs), costs, strict=True):
            began = cpu_seconds()
            runs = work(seed)
            spent.append((cpu_seconds() - began) / runs / steps_per_run * 1e9)
    ratios = [b / a for a, b in zip(*costs, strict=True)]
    own, other, ratio = (statistics.median(values[1:]) for values in (*costs, ratios))
    return own, other, ratio


def _simulating(model: allsteps.Model, t_end: float, runs: int) -> Work:
    options = {"t_end": t_end, "runs": runs, "points": POINTS, "workers": 1}
    return lambda seed: allsteps.simulate(model, seed=seed, **options).sizes["run"]


def _recording(model: allsteps.Model, t_end: float, runs: int, name: str, **options: Any) -> Work:
    # Deleting is no part of recording, so every archive stays until the folder goes.
    folder = Path(tempfile.mkdtemp(dir="."))
    options |= {"t_end": t_end, "runs": runs, "workers": 1}
    return lambda seed: allsteps.record(model, folder / f"{seed}{name}", seed=seed, **options).runs


def _against(source: str, t_end: float, ours: Work, peers: tuple[Peer, ...]) -> Row:
    """Beside the fastest of the peers whose means agree with ours."""
    found = compare(source, t_end, POINTS, peers=peers, seconds=_PEER_SECONDS)
    if not (best := found.fastest):
        return {"ns a step": None, "beside": "no peer ran", "its ns": None, "times as fast": None}
    peer = next(p for p in peers if (p.name, p.setting) == (best.peer, best.setting))
    simulate, runs = peer.adapter(found.problem)(), int(_PEER_SECONDS / best.seconds_per_run) + 1
    own, other, ratio = _in_turns(ours, lambda seed: len(simulate(runs, seed)), found.steps_per_run)
    return {"ns a step": own, "beside": peer.name, "its ns": other, "times as fast": ratio}


@contextlib.contextmanager
def _scratch() -> Iterator[None]:
    with tempfile.TemporaryDirectory(prefix="allsteps-bench-") as name, contextlib.chdir(name):
        yield


def simulating() -> list[Row]:
    rows = []
    for name, t_end, runs in SMALL:
        if source := _source(name):
            with _scratch():
                ours = _simulating(allsteps.load_model(source), t_end, runs)
                row = _against(source, t_end, ours, PEERS)
            rows.append({"work": _title(name, t_end, runs)} | row)
    for name, t_end, runs in LARGE:
        if source := _source(name):
            model = allsteps.load_model(source)
            steps = allsteps.record(model, t_end=t_end, runs=runs, seed=1).steps / runs
            with _scratch():
                theirs = _recording(model, t_end, runs, "", layout="compact")
                own, other, ratio = _in_turns(_simulating(model, t_end, runs), theirs, steps)
            row = {"ns a step": own, "beside": "`record`", "its ns": other, "times as fast": ratio}
            rows.append({"work": _title(name, t_end, runs)} | row)
    return rows


def default_recording() -> list[Row]:
    model, rows = allsteps.load_model("vilar"), []
    roadrunner = tuple(peer for peer in PEERS if peer.name == "libroadrunner")
    for output, suffix in (("file", ".h5"), ("folder", "")):
        with _scratch():
            row = _against("vilar", 200, _recording(model, 200, 16, suffix), roadrunner)
        rows.append({"work": f"{_title('vilar', 200, 16)}, {output}"} | row)
    return rows


def fitting() -> list[Row]:
    """The median call for 100 short runs, each with a value that no call has had before."""
    rows, random = [], Random()
    for name, parameter, t_end in FITTED:
        if source := _source(name):
            model, spent = allsteps.load_model(source), []
            options = {"t_end": t_end, "runs": 100, "points": POINTS, "workers": 1}
            for seed in range(_CALLS):
                value = model.parameters[parameter] * random.uniform(1, 1.01)
                began = cpu_seconds()
                allsteps.simulate(model, set={parameter: value}, seed=seed, **options)
                spent.append((cpu_seconds() - began) * 1e3)
            steps = allsteps.record(model, t_end=t_end, runs=100, seed=1).steps
            row = {"steps": steps, "ms a call, steps included": statistics.median(spent)}
            rows.append({"work": _title(name, t_end, 100)} | row)
    return rows


def _title(name: str, t_end: float, runs: int) -> str:
    return f"{name.removesuffix('.net')} to {t_end:,}, {runs:,} x"


if __name__ == "__main__":
    for measure in (simulating, default_recording, fitting):
        print(tables.of_rows(measure()), end="\n\n", flush=True)
