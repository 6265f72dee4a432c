"""Every method against the master equation."""

import numpy as np
import pytest
from helpers import PROBLEMS, against, having, z_scores
from scipy import special, stats

import allsteps
from allsteps import AllstepsError

METHODS = "tf,aps,lookahead,cv"
# About a third of what is measured with as many runs.
CV_GAINS = {
    ("dimerization", "S1", None): 280_000,
    ("feedback", "P", None): 60_000,
    ("toggle", "U", None): 3000,
    ("schlogl", "X", None): 5000,
    ("slow-dimerization", "S3", 40): 8000,
    ("enzyme", "S", 12): 1600,
    ("sir", "I", 4): 150,
}


def gain(table, method, observable, time=None):
    rows = table[(table.method == method) & (table.observable == observable)]
    return (rows if time is None else rows[rows.time == time]).gain.item()


def assert_cv_gain(table, problem):
    for (name, observable, time), least in CV_GAINS.items():
        if name == problem and (time is None) == (table.collector[0] == "steady"):
            assert gain(table, "cv", observable, time) >= least


@pytest.mark.parametrize("problem", having("means", "steady"))
def test_steady_means(recorded, problem):
    answers = PROBLEMS[problem]
    table = against(
        recorded(problem), answers["means"], "steady", method=METHODS, burn_in=answers["burn_in"]
    )
    assert table.z.abs().max() < 4
    assert table.note.isna().all()
    assert_cv_gain(table, problem)


@pytest.mark.parametrize("problem", having("means", "course"))
def test_time_courses(recorded, problem):
    table = against(recorded(problem), PROBLEMS[problem]["means"], "course", method=METHODS)
    assert table.z.abs().max() < 4
    assert_cv_gain(table, problem)


def test_early_times_where_a_literal_table_two_fails(recorded):
    answers = [a for a in PROBLEMS["dimerization"]["means"] if a.get("time", 1) <= 0.2]
    table = against(recorded("dimerization", 200_000, 0.2), answers, "course", method=METHODS)
    assert table.z.abs().max() < 4
    assert (table.stderr / table.exact).max() < 0.01


def test_every_method_tells_a_rate_that_is_two_percent_off(tmp_path):
    archive = allsteps.record(
        "dimerization", tmp_path / "a", t_end=160, runs=500, seed=1, set="k1=5.1"
    )
    table = against(
        archive, PROBLEMS["dimerization"]["means"], "steady", method=METHODS, burn_in=10
    )
    assert table.z.min() > 4


def test_the_gains_on_the_papers_example(recorded):
    def table(**options):
        return allsteps.analyze(recorded("dimerization"), of="S1", burn_in=10, **options)

    usual = table()
    assert usual.method.tolist() == ["tf", "aps", "cv"]
    assert 14 < gain(usual, "aps", "S1") < 22
    assert usual.eta[1] == pytest.approx(
        abs(usual.estimate[0] - usual.estimate[1]) / usual.estimate[1]
    )
    assert gain(table(method="lookahead", depth=2), "lookahead", "S1") > 140
    assert gain(table(method="lookahead", depth=4), "lookahead", "S1") > 1300


def test_variance_sd_and_fano_factor(recorded):
    means = PROBLEMS["dimerization"]["means"]
    for options in ({"burn_in": 10}, {"times": 0.4}):
        first, second = (a["exact"] for a in means if a.get("time") == options.get("times"))
        variance = second - first**2
        exact = {"mean": first, "var": variance, "sd": variance**0.5, "fano": variance / first}
        table = allsteps.analyze(
            recorded("dimerization"), of="S1", stat=exact, method=METHODS, **options
        )
        assert len(table) == 16
        assert np.abs(z_scores(table, table.statistic.map(exact))).max() < 4


def test_a_large_count_keeps_its_small_variance(tmp_path):
    archive = allsteps.record(
        "=> X; 3\nX = 1e11", tmp_path / "a", t_end=2, runs=2000, seed=1, units="counts"
    )
    assert np.abs(z_scores(allsteps.analyze(archive, stat="var", times=2), 6)).max() < 4


def test_the_start_is_exact_and_the_end_is_right(recorded):
    table = allsteps.analyze(recorded("sir"), of="I", method=METHODS, times=[0, 4])
    start, end = table[table.time == 0], table[table.time == 4]
    assert (start.estimate.tolist(), start.stderr.tolist()) == ([5] * 4, [0] * 4)
    assert np.abs(z_scores(end, 32.091643206)).max() < 4


def test_the_distribution_is_the_papers_bessel_formula(recorded):
    table = allsteps.analyze(recorded("dimerization"), "distribution", of="S1", burn_in=10)
    n, ratio = table.value.to_numpy(float), 5 / 2
    exact = ratio ** (n / 2) / special.factorial(n) * special.iv(n, 2 * ratio**0.5)
    exact /= special.iv(0, 2 * (2 * ratio) ** 0.5)
    assert np.abs(z_scores(table, exact)[n <= 7]).max() < 4
    assert np.abs(z_scores(table, stats.poisson.pmf(n, 0.983318))[n <= 2]).min() > 4
    assert table.groupby("method").estimate.sum().tolist() == pytest.approx([1, 1])
    assert (table.high > table.low).all()


@pytest.mark.parametrize("problem", ["feedback", "toggle", "schlogl"])
def test_steady_distributions(recorded, problem):
    ((name, exact),) = PROBLEMS[problem]["distribution"].items()
    options = {"of": name, "burn_in": PROBLEMS[problem]["burn_in"], "method": "tf,aps,lookahead"}
    table = allsteps.analyze(recorded(problem), "distribution", **options)
    table = table[table.value.isin(np.flatnonzero(np.array(exact) > 1e-3))]
    assert len(table) > 60
    assert np.abs(z_scores(table, np.array(exact)[table.value.astype(int)])).max() < 4


def test_joint_distributions_over_time(tmp_path):
    archive = allsteps.record(
        "=> X; 2\nX => Y; X\nX = 0; Y = 0", tmp_path / "a", t_end=1, runs=20_000, seed=1
    )
    table = allsteps.analyze(
        archive, "distribution", of="X,Y", joint=True, times=[0, 0.3, 1], method="tf,aps,lookahead"
    )
    x, y = np.array(table.value.tolist()).T
    in_x = 2 * (1 - np.exp(-table.time))
    exact = stats.poisson.pmf(x, in_x) * stats.poisson.pmf(y, 2 * table.time - in_x)
    assert table[table.time == 0].estimate.tolist() == [1, 1, 1]
    assert np.abs(z_scores(table, exact)[(exact > 3e-3) & (table.time > 0)]).max() < 4


def test_virtual_population(recorded):
    answers = [a for a in PROBLEMS["slow-dimerization"]["means"] if a["observable"] == "S3"]
    table = against(recorded("slow-dimerization"), answers, "course", method="virtual")
    assert table.z.abs().max() < 4
    assert gain(table, "virtual", "S3", 40) > 10
    usual = allsteps.analyze(recorded("enzyme"), times=12)
    assert usual[usual.method == "virtual"].observable.tolist() == ["P"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"of": "P", "stat": "var"}, "only means"),
        ({"of": "P^2"}, "not linear"),
        ({"of": "P,S"}, "S is no inert product"),
        ({"of": "P", "collector": "steady"}, "time course"),
    ],
)
def test_virtual_says_why_it_refuses(recorded, options, reason):
    with pytest.raises(AllstepsError, match=reason):
        allsteps.analyze(recorded("enzyme"), method="virtual", **{"collector": "course"} | options)


@pytest.mark.parametrize("collector", ["steady", "distribution"])
def test_no_steady_aps_next_to_an_absorbing_state(recorded, collector):
    options = {"of": "I", "burn_in": 2}
    with pytest.raises(AllstepsError, match="never left"):
        allsteps.analyze(recorded("sir"), collector, method="aps", **options)
    assert "aps" not in set(allsteps.analyze(recorded("sir"), collector, **options).method)
