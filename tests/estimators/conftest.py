from functools import cache

import pytest
from helpers import end_time, in_parts

import allsteps

# Enough for each problem's answers, without taking long.
RUNS = {"feedback": 500, "toggle": 300, "schlogl": 300, "slow-dimerization": 2000}


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """Archives that several tests read."""

    @cache
    def record(problem, runs=None, t_end=None):
        return allsteps.record(
            problem,
            tmp_path_factory.mktemp("runs"),
            t_end=t_end or end_time(problem),
            runs=runs or RUNS.get(problem, 2000),
            seed=1,
            layout="compact",
        )

    return record


@pytest.fixture
def ask(tmp_path):
    """Record a model, and analyze it."""

    def run(model, t_end, runs, *collector, seed=1, **options):
        settings = {
            "t_end": t_end,
            "runs": runs,
            "seed": seed,
            "units": "counts",
            "layout": "compact",
        }
        archive = allsteps.record(model, tmp_path / "a", overwrite=True, **settings)
        return allsteps.analyze(archive, *collector, **options)

    return run


@pytest.fixture
def repeats(tmp_path):
    """Ask one question of many disjoint sets of runs."""

    def run(model, t_end, runs, count, **options):
        settings = {"t_end": t_end, "seed": 1, "units": "counts", "layout": "compact"}
        archive = allsteps.record(model, tmp_path / "r", runs=runs * count, **settings)
        lists = {key: value if type(value) is list else [value] for key, value in options.items()}
        return in_parts(archive, count, **lists)

    return run
