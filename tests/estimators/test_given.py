"""Statistics that are conditional on `given`."""

import numpy as np
import pytest
from helpers import assert_refused, cli, in_parts, z_scores
from scipy import stats

import allsteps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LINEAGE = "X = 1; b = 1; X -> 2 X; b*X\nX -> ; X"
METHODS = ["tf", "aps", "lookahead", "cv"]


@pytest.fixture(scope="module")
def lineage():
    return allsteps.record(LINEAGE, t_end=4, runs=4000, seed=1)


def surviving(time, birth=1.0):
    """The size of a lineage that is still alive is geometric (Kendall, 1948)."""
    span = time if birth == 1 else np.expm1((birth - 1) * time) / (birth - 1)
    return stats.geom(1 / (1 + birth * span))


def moments(table, law_at):
    def exact(row):
        mean, variance = law_at(row.time).stats()
        return {"mean": mean, "var": variance, "cv2": variance / mean**2}[row.statistic]

    return np.array([exact(row) for row in table.itertuples()])


def test_a_critical_lineage_given_survival(lineage):
    asked = {"stat": "mean,var,cv2,q70", "times": [1, 4], "method": METHODS}
    table = allsteps.analyze(lineage, given="X > 0", **asked)
    assert len(table) == 32
    assert set(table.given) == {"X > 0"}
    quantiles, table = table[table.statistic == "q70"], table[table.statistic != "q70"]
    assert abs(z_scores(table, moments(table, surviving))).max() < 4
    exact = [surviving(time).ppf(0.7) for time in quantiles.time]
    assert ((quantiles.low <= exact) & (exact <= quantiles.high)).all()
    assert table.query("method == 'cv' and statistic == 'mean'").gain.min() > 10
    everyone = allsteps.analyze(lineage, times=[1, 4])
    assert z_scores(everyone, moments(everyone, surviving)).max() < -20


def test_it_is_the_statistic_of_the_runs_that_meet_it(lineage):
    of, conditions = ["X", "1 / X"], ["X > 0", "firings(_J0) != 1"]
    runs = lineage.sample(times=3, of=["X", *conditions]).to_array().values[..., 0]
    x = runs[0, runs[1:].all(axis=0)]
    table = allsteps.analyze(
        lineage, of=of, given=conditions, stat="mean,corr,median", times=3, method="tf"
    )
    medians = np.quantile([x, 1 / x], 0.5, axis=1, method="inverted_cdf")
    exact = [x.mean(), (1 / x).mean(), np.corrcoef(x, 1 / x)[0, 1], *medians]
    np.testing.assert_allclose(table.estimate, exact, rtol=1e-9)
    assert table.stderr[0] == pytest.approx(stats.sem(x), rel=0.01)
    assert set(table.ess) == {len(x)}


def test_a_distribution(lineage):
    table = allsteps.analyze(lineage, "distribution", given="X > 0", times=2, method=METHODS)
    table = table[table.value <= 5]
    values = table.value.astype(int)
    assert len(table) == 5 * len(METHODS)
    assert abs(z_scores(table, surviving(2).pmf(values))).max() < 4
    assert z_scores(table, surviving(2).pmf(values) / 3).min() > 4


def test_derivatives_and_other_values(lineage):
    asked = {"given": "X > 0", "times": 2}
    table = allsteps.analyze(lineage, set={"b": 1.15}, **asked)
    assert abs(z_scores(table, surviving(2, 1.15).mean())).max() < 4 < z_scores(table, 3).min()
    slopes = allsteps.analyze(lineage, wrt="b", method="tf,cv", **asked).dropna(subset="parameter")
    exact = (surviving(2, 1.001).mean() - surviving(2, 0.999).mean()) / 0.002
    # Without the condition, the derivative is 2.
    assert abs(z_scores(slopes, exact)).max() < 4 < z_scores(slopes, 2).min()


@pytest.mark.parametrize(("runs", "t_end"), [(100, 100), (1, 10_000)])
def test_a_steady_state(ask, runs, t_end):
    model, values = "X = 5; -> X; 5\nX -> ; X", np.arange(7, 60)
    chances = stats.poisson(5).pmf(values)
    law = stats.rv_discrete(values=(values, chances / chances.sum()))
    table = ask(model, t_end, runs, given="X >= 7", stat="mean,var,q70", method=METHODS)
    quantiles, table = table[table.statistic == "q70"], table[table.statistic != "q70"]
    assert quantiles.estimate.tolist() == [law.ppf(0.7)] * len(METHODS)
    assert abs(z_scores(table, moments(table, lambda _: law))).max() < 4
    assert abs(z_scores(table, 5)).min() > 10
    assert table.note.isna().all()


def test_survivors_are_steady_though_the_runs_die_out(ask):
    """Their distribution is the slowest mode of the master equation without its last state."""
    n = np.arange(1, 21)
    up, down = 0.09 * n * (20 - n), 1.0 * n
    rates, modes = np.linalg.eig(np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down))
    mode = modes[:, rates.real.argmax()].real
    model = "I = 10; S = 10; S + I -> 2 I; 0.09*S*I\nI -> S; I"
    table = ask(model, 40, 600, of="I", given="I > 0", burn_in=10)
    assert list(table.method) == ["tf", "cv"]
    assert table.note.isna().all()
    assert abs(z_scores(table, n @ mode / mode.sum())).max() < 4


def test_survivors_that_keep_growing_are_not_steady(lineage):
    table = allsteps.analyze(lineage, given="X > 0", stat="mean,median", method="tf,cv", burn_in=1)
    assert table.note.str.contains("still drifting").tolist() == [True] * 4


def test_times_at_which_it_is_seldom_or_never_met(lineage):
    table = allsteps.analyze(
        lineage, given="X > 20", stat="mean,median", times=[0, 0.1, 4], method="tf"
    )
    assert table.estimate.isna().tolist() == [True, True, False] * 2
    means, medians = table.note[:3].tolist(), table.note[3:].tolist()
    assert "no run can meet" in means[0]
    assert "no run meets" in means[1]
    assert "few runs meet" in means[2]
    assert medians[:2] == means[:2]
    # The interval of a quantile is exact for any number of runs.
    assert table.best.tolist() == [False] * 5 + [True]


def test_cv_corrects_nothing_that_rests_on_a_few_runs():
    archive = allsteps.record(LINEAGE, t_end=4, runs=300, seed=1)
    table = in_parts(archive, 10, given=["X > 0"], times=[4], method=["tf", "cv"])
    plain, corrected = (table.query(f"ess < 10 and method == '{m}'") for m in ("tf", "cv"))
    assert len(plain) > 5
    np.testing.assert_array_equal(plain.estimate, corrected.estimate)


def test_until():
    asked = {"t_end": 2, "seed": 1, "until": 0.02, "of": "X", "times": [0, 2]}
    archive = allsteps.record(LINEAGE, given="X > 1", **asked)
    assert archive.converged
    assert abs(z_scores(archive.result.dropna(subset="estimate"), 4)).max() < 4
    archive = allsteps.record(LINEAGE, given="X > 1000", **asked)
    assert not archive.converged
    assert archive.runs < 10_000


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"given": "X > 1000", "points": 3}, "never holds at the times asked for, in 4,000 runs"),
        ({"given": "X > 1000", "stat": "median", "method": "tf,cv"}, "never holds after the burn"),
        ({"given": "X > 1000", "collector": "distribution", "method": "cv"}, "never holds"),
        ({"given": "X > 1000", "points": 3, "wrt": "b", "method": "cv"}, "never holds"),
        ({"given": "b > 2"}, "cannot hold"),
        ({"given": "X"}, "needs a condition"),
        ({"given": "Y > 0"}, "Unknown species or parameter 'Y'"),
        ({"given": "time > 1"}, "no steady state"),
        ({"given": "X > b", "wrt": "b", "times": 1}, "not smooth"),
        ({"given": "X > 0", "normalize": "per-run"}, "does not go with"),
        ({"given": "X > 0", "method": "virtual", "times": 1}, "may depend on"),
        ({"given": "X > 0", "collector": "course,passage"}, "passage does not take `given`"),
        ({"given": "X > 0", "collector": "autocorrelation"}, "does not take `given`"),
    ],
)
def test_refusals(lineage, options, words):
    with pytest.raises(allsteps.AllstepsError, match=words):
        allsteps.analyze(lineage, **options)


def test_the_command(lineage):
    done = cli("analyze", lineage.path, "--given", "X > 0", "--times", "2", "-m", "tf")
    assert "course: stat mean, given X > 0, 4,000 runs" in done.stdout
    assert_refused(cli("analyze", lineage.path, "--given", "X < 0"), "never holds", "--given")
