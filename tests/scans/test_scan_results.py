"""Scans against closed forms, and against the same points recorded alone."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_steps, z_scores

import allsteps
from allsteps import AllstepsError
from recorder.simulators.direct.step_loop import StepLoop
from schemas.kernels import ir
from schemas.recent import Recent

BIRTH_DEATH = "=> X; k; X => ; g*X; X = 0; k = 5; g = 1"
GENE = "=> M; 4; M => ; M; M => M + P; b*M; P => ; g*P; M = 0; P = 0; b = 1; g = 1"
# The volume sets an initial count and a rate, and `n` a stoichiometry.
DERIVED = """
compartment cell = 2 * size; size = 1; n = 1; species A in cell = 5
substanceOnly species X in cell = 3 * size
A + A => ; cell * c * A * A; => n X; k; X => ; X
c = 0.1; k = 2 / size
"""


def test_the_fano_factor_of_a_two_stage_gene_over_a_grid():
    scan = allsteps.record(GENE, t_end=60, runs=60, seed=1, scan=["b=1:9:3:log", "g=0.5,2"])
    table = allsteps.analyze(scan, of="P", stat="mean,fano", method="tf", burn_in=20)
    assert table[["b", "g"]].drop_duplicates().to_dict("records") == scan.points

    def exact(b, g):
        return np.where(table.statistic == "mean", 4 * b / g, 1 + b / (1 + g))

    assert np.abs(z_scores(table, exact(table.b, table.g))).max() < 4
    swapped = z_scores(table, exact(table.g, table.b))
    assert np.abs(swapped[table.statistic == "fano"]).max() > 4


def test_simulated_means_relax_from_each_initial_count():
    options = {"t_end": 2, "runs": 400, "times": [0.5, 2], "seed": 1}
    runs = allsteps.simulate(BIRTH_DEATH, scan={"X": [30, 0], "k": [2, 10]}, **options)
    start, k, error = runs["[X]"], runs.k, runs.X.std("run") / 20
    for rate, fits in [(1, True), (1.2, False)]:
        exact = k + (start - k) * np.exp(-rate * runs.time)
        assert (abs(runs.X.mean("run") - exact) < 4 * error).all() == fits


def test_a_point_is_the_recording_made_alone():
    options = {"t_end": 3, "runs": 20, "seed": 7, "stop_when": "X > 12"}
    scanned = {"scan": "size=1,3 n=1,2", "set": "c=0.2", "workers": 3}
    scan = allsteps.record(DERIVED, **scanned, **options)
    runs = allsteps.simulate(DERIVED, **scanned, **options, points=4)
    table = allsteps.analyze(scan, "course", times=1, method="tf", workers=3)
    assert runs.A.isel(run=0, time=0, n=0).values.tolist() == [10, 30]
    assert list(table.columns[-2:]) == ["size", "n"]
    for point, archive in zip(scan.points, scan, strict=True):
        alone = allsteps.record(DERIVED, set=point | {"c": 0.2}, **options)
        assert str(archive.model) == str(alone.model)
        assert_same_steps(archive, alone)
        assert runs.sel(point, drop=True).equals(alone.sample(points=4))
        own = table[(table["size"] == point["size"]) & (table.n == point["n"])]
        expected = allsteps.analyze(alone, "course", times=1, method="tf")
        np.testing.assert_allclose(own[["estimate", "stderr"]], expected[["estimate", "stderr"]])


def test_the_points_share_one_compiled_loop(monkeypatch):
    loads, load = [], ir._load
    monkeypatch.setattr(ir, "_RECENT", Recent(16))
    monkeypatch.setattr(ir, "_load", lambda *given: loads.append(given[2]) or load(*given))
    allsteps.record(BIRTH_DEATH, t_end=1, runs=1, seed=1, scan="k=2.1:9:5 g=0.3,0.7")
    assert loads.count(StepLoop.__module__) == 1


def test_each_point_goes_on_to_its_own_precision():
    question = {"collector": "course", "times": 1, "of": "X", "method": "tf"}
    scan = allsteps.record(BIRTH_DEATH, t_end=1, seed=1, scan="k=2,50", until=0.05, **question)
    table = scan.result
    assert scan.converged and ((table.high - table.low) / 2 < 0.05 * table.estimate).all()
    assert table.runs.tolist() == [archive.runs for archive in scan]
    assert table.runs[0] > 5 * table.runs[1]
    assert np.abs(z_scores(table, table.k * (1 - np.exp(-1)))).max() < 4
    pd.testing.assert_frame_equal(table, allsteps.analyze(scan, **question))
    capped = allsteps.record(
        BIRTH_DEATH, t_end=1, seed=1, scan="k=2,50", until=0.05, runs=200, **question
    )
    assert capped.converged is False


def test_a_point_that_fails_spares_the_others(tmp_path, caplog):
    options = {"t_end": 2, "runs": 4, "seed": 1, "scan": "k=1,2,1000", "max_steps": 100}
    with pytest.raises(AllstepsError, match=r"1 of the 3 points failed.* At k=1000: "):
        allsteps.record(BIRTH_DEATH, tmp_path, **options)
    assert allsteps.analyze(tmp_path, "course", times=1, method="tf").k.tolist() == [1, 2]
    assert "1 of its 3 points have no runs, namely k=1000" in caplog.text
    # The runs that finished before a failure are no fair sample.
    options["scan"] = "k=1,2,30"
    allsteps.record(BIRTH_DEATH, tmp_path, **options | {"max_steps": 1000})
    with pytest.raises(AllstepsError, match="At k=30: "):
        allsteps.record(BIRTH_DEATH, tmp_path, **options | {"runs": 50})
    assert allsteps.analyze(tmp_path, "course", times=1, method="tf").k.tolist() == [1, 2]
    assert "Left out 1 of the 3 points. At k=30" in caplog.text
    with pytest.raises(AllstepsError, match="At k=30: "):
        allsteps.simulate(BIRTH_DEATH, **options | {"runs": 50})
    allsteps.record(BIRTH_DEATH, tmp_path, **options | {"max_steps": 1000, "runs": 50})
    assert len(allsteps.verify(tmp_path)) == 3


def test_a_scan_that_fails_everywhere_is_given_up(tmp_path):
    with pytest.raises(AllstepsError):
        allsteps.record(BIRTH_DEATH, tmp_path, t_end=9, scan="k=10:20:5000", max_steps=2, workers=1)
    assert len(list(tmp_path.glob("k=*"))) <= 8


def test_a_result_too_large_for_memory_is_refused_at_once():
    with pytest.raises(AllstepsError, match="of memory"):
        allsteps.simulate(BIRTH_DEATH, t_end=1, runs=1e7, scan="k=1:2:10000")
