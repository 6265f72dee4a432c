"""What plain h5py finds in an archive, and that it depends on nothing but the seed."""

import h5py
import numpy as np
import pytest
from helpers import assert_same_steps, steps_of

import allsteps
from recorder.simulators.direct import simulator as direct

EVERY_OPERATION = """
a: => X; 3*exp(-X/9) + abs(sin(Y)) + min(X, 2)^1.3 + piecewise(1, X > 3 && Y < 9, 0.5)
b: X => Y; sqrt(X)*ln(2 + Y)
c: 2 Y => ; 0.3*Y^2/(1 + floor(X/2))
X = 0; Y = 0
"""


def test_a_full_archive_holds_the_algorithm(tmp_path):
    allsteps.record("dimerization", tmp_path / "d.h5", t_end=160, runs=50, seed=1)
    with h5py.File(tmp_path / "d.h5") as file:
        steps = {name: column[:] for name, column in file["steps"].items()}
        start, stop = file["segments/start"][:], file["segments/stop"][:]
        assert file.attrs["format_version"] == 1
    fired, s1 = steps["reaction"] >= 0, steps["state"][:, 0]
    drawn = -np.log(steps["uniform"]) / steps["propensity"].sum(axis=1)
    np.testing.assert_allclose(steps["dwell"][fired], drawn[fired], rtol=1e-9)
    assert (steps["dwell"][~fired] < drawn[~fired]).all()
    np.testing.assert_array_equal(
        steps["propensity"].T, [np.full(len(s1), 5), 2 * s1, 2 * s1 * (s1 - 1)]
    )
    change = np.array([[1, 0], [-1, 0], [-2, 1]])
    for rows in map(slice, start, stop):
        reaction, time, dwell = (steps[name][rows] for name in ("reaction", "time", "dwell"))
        np.testing.assert_array_equal(np.diff(steps["state"][rows], axis=0), change[reaction[:-1]])
        np.testing.assert_array_equal(time[1:], time[:-1] + dwell[:-1])
    assert np.count_nonzero(~fired) == 50
    np.testing.assert_allclose((steps["time"] + steps["dwell"])[~fired], 160)


@pytest.mark.parametrize("model", ["dimerization", "toggle", EVERY_OPERATION], ids=range(3))
def test_runs_depend_only_on_the_seed(tmp_path, model, monkeypatch):
    def record(name, **options):
        return allsteps.record(
            model, tmp_path / name, **{"t_end": 30, "seed": 1, "runs": 70} | options
        )

    usual = record("usual.h5", workers=1)
    assert_same_steps(usual, record("two", workers=2, layout="compact"))
    assert_same_steps(usual, record("more", runs=200, layout="compact"), runs=70)
    assert_same_steps(usual, record("one-lane", runs=2), runs=2)
    other = steps_of(record("other", seed=2))[2]
    assert not np.intersect1d(steps_of(usual)[2], other).size
    monkeypatch.setattr(direct, "_LARGEST_GENERATED", 0)
    assert_same_steps(usual, record("interpreted"))


def test_both_layouts_give_the_same_estimates(tmp_path):
    tables = [
        allsteps.analyze(
            allsteps.record(
                "dimerization", tmp_path / layout, t_end=50, runs=99, seed=3, layout=layout
            ),
            ["steady", "course", "distribution"],
            of="S1",
        )
        for layout in ("full", "compact")
    ]
    np.testing.assert_allclose(tables[0].estimate, tables[1].estimate, rtol=1e-9)


def test_a_long_run_spans_segments_and_shards(tmp_path, monkeypatch):
    whole = allsteps.record("dimerization", tmp_path / "whole", t_end=20_000, runs=5, seed=1)
    monkeypatch.setattr("recorder.worker._MOST_ROWS", 1 << 16)
    cut = allsteps.record("dimerization", tmp_path / "cut", t_end=20_000, runs=5, seed=1)
    assert cut.info()["shards"] > 10
    assert_same_steps(whole, cut)
    methods = {"method": "tf,aps,lookahead", "of": "S1", "burn_in": 10}
    for collector in ("steady", "course"):
        a, b = (allsteps.analyze(archive, collector, **methods) for archive in (whole, cut))
        np.testing.assert_allclose(a.estimate, b.estimate, rtol=1e-9)
