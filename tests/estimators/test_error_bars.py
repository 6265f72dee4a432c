"""Intervals cover, gains are true, and doubt is said. `benchmarks/` has the full study."""

import numpy as np
import pandas as pd
import pytest
from helpers import z_scores

import allsteps
from allsteps.analysis import query
from analyzer.analysis import answer
from analyzer.runs import Runs
from schemas.parallel import Pool

STEADY_S1 = 0.98331833554
REPEATS = 200
# Three standard deviations of the coverage that so many repeats measure, either side of 95%.
LEAST, MOST = 0.90, 0.996


def repeats(archive, **options):
    size, asked = archive.runs // REPEATS, query(method="tf,aps,lookahead,cv", **options)
    with Pool(1) as pool:
        parts = [Runs([archive._catalog], low, low + size) for low in range(0, archive.runs, size)]
        return pd.DataFrame([row for part in parts for row in answer(part, *asked, pool).rows])


def coverage(table, exact):
    return ((table.low <= exact) & (exact <= table.high)).groupby(table.method).mean()


@pytest.mark.parametrize(("runs", "t_end"), [(18, 160), (1, 3000)])
def test_steady_intervals_cover_and_gains_are_true(recorded, runs, t_end):
    table = repeats(recorded("dimerization", runs * REPEATS, t_end), of="S1", burn_in=10)
    assert coverage(table, STEADY_S1).between(LEAST, MOST).all()
    assert (coverage(table, STEADY_S1 + 3 * table.stderr) < 0.4).all()
    squared = ((table.estimate - STEADY_S1) ** 2).groupby(table.method).mean()
    assert (squared["tf"] / squared / table.groupby("method").gain.median()).between(0.6, 1.6).all()
    assert table.note.notna().mean() < 0.02


@pytest.mark.parametrize(
    ("problem", "of", "time", "exact"),
    [("dimerization", "S1^2", 0.1, 0.59457938418), ("sir", "I == 0", 1, 0.0050873655757)],
)
def test_intervals_cover_skewed_and_rare_values_with_30_runs(recorded, problem, of, time, exact):
    table = repeats(recorded(problem, 30 * REPEATS, time), of=of, times=time)
    assert (coverage(table, exact) >= LEAST).all()
    assert (table.high > table.low).all()


@pytest.mark.parametrize(("runs", "t_end"), [(2000, 160), (3, 500), (1, 5000)])
def test_drift_is_flagged_and_the_burn_in_is_said(recorded, caplog, runs, t_end):
    caplog.set_level("INFO")
    table = allsteps.analyze(recorded("dimerization", runs, t_end), ["steady", "distribution"])
    drifting = table.note.str.contains("still drifting", na=False)
    assert (drifting == (table.observable == "S2")).all()
    assert caplog.text.count("Chose a burn-in") == 1
    means = table[(table.statistic == "mean") & (table.observable == "S1")]
    assert np.abs(z_scores(means, STEADY_S1)).max() < 4
    assert means.gain.max() > 1000


def test_the_chosen_burn_in_outlasts_a_slow_start(tmp_path):
    archive = allsteps.record(
        "=> X; 10\nX => ; X\nX = 1000", tmp_path / "a", t_end=60, runs=2000, seed=1
    )
    chosen, short = (allsteps.analyze(archive, method="tf", burn_in=time) for time in (None, 5))
    assert abs(z_scores(chosen, 10)[0]) < 4 < z_scores(short, 10)[0]
    assert chosen.note.isna().all()
    assert "still drifting" in short.note[0]


def test_only_what_is_certain_has_an_interval_of_width_zero(recorded):
    table = allsteps.analyze(recorded("enzyme"), of=["E + C", "P > 95"], times=3, method="tf")
    conserved, unseen = table.itertuples()
    assert (conserved.low, conserved.high) == (30, 30)
    assert (unseen.estimate, unseen.low) == (0, 0)
    assert unseen.high == pytest.approx(3.69 / 2000, rel=0.01)
    assert "never seen" in unseen.note


def test_one_run_gives_a_time_course_without_an_error_bar(recorded):
    table = allsteps.analyze(recorded("dimerization", 1, 5000), of="S1", times=3, method="tf")
    assert np.isnan(table.stderr[0])
    assert "too few runs" in table.note[0]


def test_cv_falls_back_to_tf_with_too_few_runs(recorded):
    table = allsteps.analyze(recorded("sir", 6), of="I", times=2, method="tf,cv")
    assert table.estimate[0] == table.estimate[1]


def test_an_observable_that_is_no_number_is_an_error(recorded):
    with pytest.raises(allsteps.AllstepsError, match="'1/S1' is infinite"):
        allsteps.analyze(recorded("dimerization"), of="1/S1", burn_in=10)


@pytest.mark.parametrize("event", ["", "at (time >= 1): X = 0"])
def test_before_the_steady_state_cv_gives_the_average_over_the_window(tmp_path, event):
    model = f"=> X; 10\nX => ; X\nX = 0\n{event}"
    archive = allsteps.record(model, tmp_path / "a", t_end=2, runs=500, seed=1)
    table = allsteps.analyze(archive, method="cv", burn_in=0)
    exact = 10 * np.exp(-1) if event else 5 * (1 + np.exp(-2))
    assert abs(z_scores(table, exact)[0]) < 4
    assert "still drifting" in table.note[0]


@pytest.fixture
def ask(tmp_path):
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


def test_a_huge_initial_value_costs_no_precision(ask):
    table = ask("=> X; 1\nX => ; X\nX = 20000", 60, 100, of="X^2", stat="mean,var", burn_in=30)
    assert np.abs(z_scores(table, table.statistic.map({"mean": 2, "var": 11}))).max() < 4


def test_a_variance_that_rounding_swamps_is_withheld(ask):
    model = "=> X; 5\nX = 0\nat (time >= 1): X = X + 1e9"
    both, alone = (ask(model, 2, 500, stat="var", times=t, method="tf") for t in ([0.5, 2], 2))
    assert np.isnan(both.estimate[1])
    assert "rounding" in both.note[1]
    assert abs(z_scores(alone, 10)[0]) < 4


def test_few_runs_that_disagree_widen_the_interval(ask):
    toss = "S => G; 50*S\nS => ; 50*S\n=> X; 10 + G\nX => ; X\nS = 1; G = 0; X = 10"
    tables = [ask(toss, 1000, 8, of="X", burn_in=20, method="tf", seed=seed) for seed in range(30)]
    assert coverage(pd.concat(tables), 10.5)["tf"] >= 0.8


@pytest.mark.parametrize("model", ["X => 2 X; X\nX = 1", "X => 2 X; X\nX => ; 0.1*X\nX = 3"])
def test_growth_is_flagged_in_a_dozen_runs(ask, model):
    assert ask(model, 6, 12).note.str.contains("still drifting").all()


def test_the_bound_allows_for_a_burst(ask):
    table = ask("=> 500 Z; 1e-5\nZ = 0", 10, 50, times=10, method="tf")
    assert table.low[0] == 0 < 500 / 50 < table.high[0]


def test_aps_says_so_when_runs_are_trapped(ask):
    model = "S => X; 100*S\nS => T; 100*S\nT => X; 1e-6*T\n=> Y; 10*X\nY => ; Y\nS = 1"
    table = ask(model, 100, 200, of="Y", burn_in=20, method="tf,aps")
    assert table.note.notna().tolist() == [False, True]


def test_a_grid_time_is_the_one_that_is_printed(ask):
    table = ask(
        "=> Y; 1\nspecies X = 0\nat (time >= 0.9): X = 100", 3, 2, of="X", points=11, method="tf"
    )
    assert table.estimate[table.time == 0.9].item() == 100


def test_passage_at_an_event_is_not_exact(ask):
    table = ask(
        "=> X; 1e-5\nX = 0\nat (time >= 5): X = X + 1", 9, 30, "passage", of="X >= 1", times=1
    )
    assert (table.high > table.low).all()


HIDDEN = "=> Y; k\nY => ; Y\n=> X; Y\nX => ; 200*X\nk = 20; Y = 20; X = 0"


def test_fast_noise_does_not_hide_a_slow_cause(ask):
    slope = ask(HIDDEN, 200, 400, of="X", burn_in=20, wrt="k", method="tf")[1:]
    assert abs(z_scores(slope, 0.005)[0]) < 4 < abs(z_scores(slope, 0.0025)[0])
    assert "correlations remain" in ask(HIDDEN, 200, 400, "autocorrelation", of="X").note.iloc[-1]


def test_reweighting_is_refused_though_the_heavy_weights_were_missed(ask):
    for seed in range(5):
        with pytest.raises(allsteps.AllstepsError, match="effective runs"):
            ask("=> X; k\nX => ; X\nk = 5; X = 0", 3, 1000, seed=seed, times=3, set="k=8")


@pytest.mark.parametrize("seed", range(3))
def test_runs_that_barely_settle_get_the_longest_burn_in_and_a_warning(ask, caplog, seed):
    table = ask("=> X; 10\nX => ; X/5\nX = 0", 30, 100, seed=seed, method="tf")
    assert [about["burn_in"] for about in table.attrs["archives"].values()] == [15]
    assert "higher --t-end" in caplog.text
