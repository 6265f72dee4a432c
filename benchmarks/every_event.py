"""Full recording of vilar beside rebop keeping every event, in turns, so both see the same machine.

python -m benchmarks.every_event
"""

import statistics
import tempfile
import time
from typing import Any

import rebop

import allsteps
from benchmarks import tables
from benchmarks.peers.translation import translate

T_END, RUNS, TURNS = 200, 8, 5


def measure() -> list[dict[str, Any]]:
    model, system = allsteps.load_model("vilar"), rebop.Gillespie()
    initial, _, channels = translate(model._resolved)
    for reactants, products, rate, _ in channels:
        system.add_reaction(rate, reactants, products)

    def ours(seed: int) -> int:
        with tempfile.TemporaryDirectory() as folder:
            options: dict[str, Any] = {"t_end": T_END, "runs": RUNS, "seed": seed, "workers": 1}
            return allsteps.record(model, f"{folder}/full.h5", **options).steps

    def documented(seed: int) -> int:
        return len(system.run(initial, T_END, 0, rng=seed, sparse=True).time)

    def compiled(seed: int) -> int:
        options = {"params": {}, "sparse": True, "var_names": None}
        return len(system.gillespie.run(T_END, 0, seed=seed, **options)[0])

    works = {"allsteps": ours, "rebop's `run`": documented, "its compiled class alone": compiled}
    spent: dict[str, list[float]] = {name: [] for name in works}
    for seed in range(TURNS):
        for name, work in works.items():
            began = time.process_time()
            steps = work(seed)
            spent[name].append((time.process_time() - began) / steps * 1e9)
    cost = {name: statistics.median(times) for name, times in spent.items()}
    return [{"by": k, "ns a step": v, "times ours": v / cost["allsteps"]} for k, v in cost.items()]


if __name__ == "__main__":
    print(tables.of_rows(measure()))
