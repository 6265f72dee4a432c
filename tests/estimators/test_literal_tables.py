"""Slow, obvious versions of the estimators, on what plain h5py reads, against the kernels."""

from collections import defaultdict

import h5py
import numpy as np
import pytest

import allsteps
from analyzer.estimators import aps

CHANGES = (1, -1, -2)
BURN_IN, END = 2.0, 9.0


def rates(n):
    return np.array([5, 2 * n, 2 * n * (n - 1)])


def neighbours(n):
    return [(n + nu, a / rates(n).sum()) for nu, a in zip(CHANGES, rates(n), strict=True) if a]


def normalised(q):
    return np.array([q[n] for n in range(20)]) / sum(q.values())


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return allsteps.record(
        "dimerization", tmp_path_factory.mktemp("a") / "d.h5", t_end=END, runs=25, seed=4
    )


@pytest.fixture(scope="module")
def runs(archive):
    with h5py.File(archive.path) as file:
        steps = file["steps"]
        rows = np.column_stack(
            [steps["time"], steps["dwell"], steps["state"][:, 0], steps["uniform"]]
        )
        return np.split(rows, np.flatnonzero(steps["reaction"][:-1] == -1) + 1)


def table_one(run, method, q):
    for time, dwell, n, u in run:
        if method == "tf":
            q[n] += max(0, time + dwell - max(time, BURN_IN))
        elif time >= BURN_IN and method == "aps":
            for m, chance in neighbours(n):
                q[m] += chance * -np.log(u) / rates(m).sum()
        elif time >= BURN_IN:
            for m, chance in neighbours(n):
                for k, onward in neighbours(m):
                    q[k] += chance * onward / rates(k).sum()
    return q


def table_two(run, method, t, q):
    before = None
    for time, dwell, n, u in run:
        if method == "tf":
            q[n] += time <= t < time + dwell
        elif time <= t:
            for m, chance in [(n, 1)] if before is None else neighbours(before):
                age = (t - time) * rates(m).sum()
                q[m] += chance * (age < -np.log(u) if method == "aps" else np.exp(-age))
        before = n


def check(archive, p, collector, **options):
    table = allsteps.analyze(archive, [collector, "distribution"], of="S1", **options)
    assert table.estimate[0] == pytest.approx(p @ np.arange(20), rel=1e-12)
    np.testing.assert_allclose(table.estimate[1:], p[table.value[1:].astype(int)], atol=1e-13)


@pytest.mark.parametrize("block_size", [None, 7])
@pytest.mark.parametrize("method", ["tf", "aps", "lookahead"])
class TestAgainstThePaper:
    def test_table_one_pooled(self, archive, runs, method, block_size):
        q = defaultdict(float)
        for run in runs:
            table_one(run, method, q)
        check(
            archive, normalised(q), "steady", method=method, burn_in=BURN_IN, block_size=block_size
        )

    def test_table_one_per_run(self, archive, runs, method, block_size):
        p = np.mean(
            [normalised(table_one(run, method, defaultdict(float))) for run in runs], axis=0
        )
        options = {"burn_in": BURN_IN, "normalize": "per-run", "block_size": block_size}
        check(archive, p, "steady", method=method, **options)

    def test_table_two(self, archive, runs, method, block_size):
        for t in (0.1, 3.0):
            q = defaultdict(float)
            for run in runs:
                table_two(run, method, t, q)
            check(archive, normalised(q), "course", method=method, times=t, block_size=block_size)


def test_aps_on_large_networks_takes_another_path_to_the_same_sums(archive, monkeypatch):
    options = {"method": "aps", "stat": "mean,var", "burn_in": BURN_IN}
    unrolled = allsteps.analyze(archive, **options)
    monkeypatch.setattr(aps, "_MOST_UNROLLED", 0)
    np.testing.assert_allclose(
        allsteps.analyze(archive, **options).estimate, unrolled.estimate, rtol=1e-12
    )


@pytest.mark.parametrize("options", [{"burn_in": 1}, {"points": 7}])
def test_sparse_updates_and_long_sums_equal_following_each_count(tmp_path, options):
    names = [f"X{i}" for i in range(30)]
    ring = [
        f"{a} => {b}; {1 + i / 9}*{a}\n{a} = {i}"
        for i, (a, b) in enumerate(zip(names, np.roll(names, 1), strict=True))
    ]
    archive = allsteps.record("\n".join(ring), tmp_path / "a", t_end=4, runs=12, seed=1)

    def estimates(of, stat="mean,var"):
        table = allsteps.analyze(archive, of=of, method="tf", stat=stat, block_size=999, **options)
        return table.set_index(["observable", "statistic", "time"]).estimate

    few = estimates(names[:5])
    np.testing.assert_allclose(estimates(names)[few.index], few, rtol=1e-10, atol=1e-10)
    summed = estimates(names[:5], "mean").to_numpy().reshape(5, -1).sum(axis=0)
    np.testing.assert_allclose(estimates("+".join(names[:5]), "mean"), summed, rtol=1e-12)
    mixed = estimates([f"2*({'+'.join(names[:5])}) - 1", *names], "mean")
    np.testing.assert_allclose(mixed[: len(summed)], 2 * summed - 1, rtol=1e-12)
