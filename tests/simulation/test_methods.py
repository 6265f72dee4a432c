"""Every simulation method in the registry passes the same tests."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import HERE, PROBLEMS, assert_same_steps, end_time, z_scores
from scipy import stats

import allsteps
from recorder import worker
from recorder.simulators import SIMULATORS, choose_simulator
from recorder.simulators.step_log import DONE, SortedLog, StepLog
from schemas.archive.catalog import Catalog
from schemas.archive.format import END
from schemas.errors import AllstepsError
from schemas.model.network import Network

PITFALLS = json.loads((HERE / "pitfalls/answers.json").read_text())
# `aps` refuses these.
CHANGING = {"ramp", "timed-event", "state-event"}
RARE = 1e-4


@pytest.fixture(params=SIMULATORS)
def method(request):
    return request.param


@pytest.fixture
def record(method, tmp_path):
    def record(model, t_end, runs, name="runs", **options):
        options = {"method": method, "seed": 1, "layout": "compact", "workers": 1} | options
        return allsteps.record(model, tmp_path / name, t_end=t_end, runs=runs, **options)

    return record


@pytest.fixture(scope="module")
def network():
    """Sparse, with a hub, small and large counts, and every kind of law. Decay keeps it bounded."""
    species, reactions, random = 30, 120, np.random.default_rng(5)
    kinds = [
        "{a} => {b}; {k}*{a}",
        "{a} + {b} => {c}; {k}*{a}*{b}/20",
        "{a} + X0 => {b} + X0; {k}*{a}*X0/3",
        "2 {a} => {b}; {k}*{a}*({a} - 1)/20",
        "{a} + {b} + {c} => {a}; {k}*{a}*{b}*{c}/200",
        "=> {a}; 10*{k}/(1 + ({b}/5)^2.5)",
        "{a} => {b}; {k}*{a}*{c}/(2 + {a})",
        "=> {a}; {k}*(1 + sin({b} + {c}))",
        "{a} => ; {k}*piecewise(3, {b} > {c}, 0)",
    ]
    lines = ["=> X0; 1", "=> X1; 60"]
    for j in range(reactions):
        a, b, c = (f"X{i}" for i in random.choice(range(1, species), 3, replace=False))
        law = kinds[j % len(kinds)].format(a=a, b=b, c=c, k=round(random.lognormal(-1), 3))
        lines.append(law)
    lines += [f"X{i} => ; 0.5*X{i}\nX{i} = {random.integers(3) ** 5}" for i in range(species)]
    return allsteps.load_model("\n".join(lines))


def problem_scores(archive, problem, estimator):
    scores = []
    for mean in PROBLEMS[problem]["means"]:
        when = {"burn_in": PROBLEMS[problem].get("burn_in")}
        when = {"times": mean["time"]} if "time" in mean else when
        options = {"method": estimator, "of": mean["observable"], "workers": 1}
        table = allsteps.analyze(archive, mean["collector"], **options, **when)
        scores += list(z_scores(table, mean["exact"]))
    return np.abs(scores)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_problems(record, problem):
    runs = 2000 if problem in ("sir", "enzyme") else 400 if problem == "dimerization" else 60
    archive = record(problem, end_time(problem), runs)
    for estimator in ("tf", "aps"):
        assert problem_scores(archive, problem, estimator).max() < 4.5, estimator


def test_problems_would_show_a_wrong_rate(record):
    archive = record("dimerization", 160, 400, set={"k1": 5.15})
    for estimator in ("tf", "aps"):
        assert problem_scores(archive, "dimerization", estimator).max() > 4.5


@pytest.mark.parametrize("name", [name for name in PITFALLS if "means" in PITFALLS[name]])
def test_pitfalls(record, caplog, name):
    answer, model = PITFALLS[name], allsteps.load_model(HERE / f"pitfalls/{name}.ant")
    archive = record(model, answer["t_end"], 10_000)
    warnings = [entry.getMessage() for entry in caplog.records if entry.levelname == "WARNING"]
    # The reader has its own warning for a law that ignores its reactants.
    assert sum("reads none" not in text for text in warnings) == ("message_names" in answer)
    assert all(answer["message_names"] in text for text in warnings)
    options = {"of": list(answer["means"]), "times": answer["t_end"]}
    estimators = "tf" if name in CHANGING else "tf,aps"
    for row in allsteps.analyze(archive, "course", method=estimators, **options).itertuples():
        assert abs(row.estimate - answer["means"][row.observable]) <= 4 * row.stderr + 1e-12, row


def step_p_values(archive, scales):
    """Whether each dwell and each choice follows the propensities, as replay works them out.

    There is a pair of p-values for each of `scales`, which multiply the propensities.
    """
    catalog, draws, expected, fired = Catalog.open(Path(archive)), [], 0.0, 0
    count = len(catalog.model.reactions)
    for steps in (piece for block in catalog.read() for piece in block.pieces(512)):
        rates, chosen = steps.propensity, np.flatnonzero(steps.reaction >= 0)
        assert (rates[chosen, steps.reaction[chosen]] > 0).all()
        draws.append([steps.uniform_from(rates.sum(axis=1) * scale) for scale in scales])
        expected = expected + np.einsum("i,ij", steps.dwell, rates)
        fired = fired + np.bincount(steps.reaction[chosen], minlength=count)
    # Firings less the integral of the rate are uncorrelated martingales. Rare ones are pooled.
    pool = np.where(expected < 20, count, np.arange(count))
    fired, expected = (np.bincount(pool, column) for column in (fired, expected))
    fired, expected = fired[expected > 0], expected[expected > 0]
    for scale, uniforms in zip(scales, np.hstack(draws), strict=True):
        squares = (fired - scale * expected) ** 2 / (scale * expected)
        yield stats.kstest(uniforms, "uniform").pvalue, stats.chi2.sf(squares.sum(), len(squares))


def assert_steps_are_exact(archive):
    right, wrong = step_p_values(archive, [1, 1.1])
    assert min(right) > RARE > max(wrong)


@pytest.mark.parametrize(("t_end", "runs"), [(150, 2), (0.01, 10_000)])
def test_steps_on_a_network_with_general_laws(record, network, t_end, runs):
    assert_steps_are_exact(record(network, t_end, runs))


@pytest.mark.parametrize(
    ("name", "t_end", "runs"),
    [("bench/multisite2.net", 1, 2), ("bench/egfr_net.net", 0.03, 1)],
)
def test_steps_on_published_networks(record, corpus, name, t_end, runs):
    assert_steps_are_exact(record(corpus / "models" / name, t_end, runs))


def test_steps_when_rates_are_far_apart(record):
    """A sum that held 1e9 must come back to 1e-9 exactly, thousands of times."""
    model = """
        A => B; 1e-9*A
        B => C; 1e9*B
        C => A; 0.7e9*C
        => D; 1.3e-9
        D => ; 1.1e-9*D
        A = 1; B = 0; C = 0; D = 0
    """
    assert_steps_are_exact(record(model, 1e13, 2))


def assert_methods_agree(model, t_end, runs, folder):
    tables = []
    for seed, method in enumerate(SIMULATORS):
        options = {"t_end": t_end, "runs": runs, "layout": "compact", "workers": 1}
        archive = allsteps.record(model, folder / method, method=method, seed=seed, **options)
        tables.append(allsteps.analyze(archive, "course", method="tf", times=t_end, workers=1))
    for table in tables[1:]:
        error = np.hypot(table.stderr, tables[0].stderr)
        common = (table.estimate > 0.5) & (error > 0)
        assert common.sum() >= 3
        assert (abs(table.estimate - tables[0].estimate) / error)[common].max() < 4.5


def test_methods_agree_on_a_network_with_general_laws(network, tmp_path):
    assert_methods_agree(network, 1, 1000, tmp_path)


@pytest.mark.parametrize(
    ("name", "t_end"),
    [
        ("bench/multisite2.net", 0.1),
        ("wild/BIOMD0293_proctor_uchl1.xml", 20),
        ("wild/CaOscillate_Sat.net", 1e-3),
    ],
)
def test_methods_agree_on_published_networks(corpus, tmp_path, name, t_end):
    assert_methods_agree(allsteps.load_model(corpus / "models" / name), t_end, 100, tmp_path)


def test_a_cut_stay_keeps_the_draw_of_the_whole_stay(record):
    """What lies past the end time is exponential at the true rate, here a0 = 1 + X."""
    archive = record("=> X; 1\nX => ; X\nX = 40", 0.3, 5000)
    rests = []
    for steps in Catalog.open(Path(archive)).read():
        cut = steps.reaction == END
        rests += list(steps.uniform[cut] * np.exp((1 + steps.state[cut, 0]) * steps.dwell[cut]))
    assert len(rests) == 5000
    assert max(rests) < 1 + 1e-12
    assert stats.kstest(rests, "uniform").pvalue > RARE


@pytest.mark.parametrize("rest", ["", "=> Z; 1e-9\nZ = 0", "=> Z; 5e-324\nZ = 0"])
def test_a_run_goes_on_when_only_the_bounds_on_fast_rates_are_left(record, rest):
    """X takes part in many reactions, so its interval still reaches above zero when it is gone."""
    lines = [f"X + Y{i} => Y{i}; 1e9*X*Y{i}\nY{i} = 100" for i in range(64)]
    archive = record("\n".join([*lines, "X = 3", rest]), 2e9, 2000)
    made = 2 if "1e-9" in rest else 0
    assert abs(archive.steps / 2000 - 4 - made) <= 4 * math.sqrt(made / 2000)


def test_a_model_in_which_nothing_can_happen(record):
    assert record("X => ; k*X\nX = 5; k = 0", 1, 3).steps == 3


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("J: X => ; X\nblowup: => Y; 1/X\nX = 1; Y = 0", "'blowup' is inf.*X = 0"),
        ("J: => X; 1\nsinks: => Y; 1e-9*(3 - X)\nX = 0; Y = 0", "'sinks' is -1e-09.*X = 4"),
        ("J: X => ; X\nshifted: => Y; 1e-9*X*(X - 2)\nX = 9; Y = 0", "'shifted' is -.*X = 1"),
        ("J: => X; 1\nsurd: => Y; sqrt(2 - X)\nX = 0; Y = 0", "'surd' is nan.*X = 3"),
        ("sign: X => ; k*X\nX = 1; k = -1", "'sign' is -1,.*time 0,"),
        ("huge: => X; 1e300*X*X\nX = 1e6", "'huge' is inf"),
        ("grow: => 1000 X; 1\nX = 9007199254740000", "'grow' makes a count overflow"),
    ],
)
def test_faults_are_named(record, model, words):
    with pytest.raises(AllstepsError, match=words):
        record(model, 1000, 5)


def test_no_fault_or_caution_from_a_state_that_is_never_visited(record, caplog):
    """Not from half of a reaction's changes, from counts of zero, or from the edge of a bound."""
    model = """
        A => B; A/(A + B - 29)
        B => A; 2*B*sqrt(30 - A)/(A + B - 29)
        C => ; 1e-3*(30 - A - B)^2*(1 + C)
        A = 30; B = 0; C = 0
    """
    assert record(model, 50, 20).steps > 1000
    assert not [entry for entry in caplog.records if entry.levelname == "WARNING"]


def test_runs_do_not_depend_on_how_they_were_recorded(record, network, monkeypatch):
    whole = record(network, 60, 6)
    assert whole.steps > 6 * 2 * 8192
    assert_same_steps(whole, record(network, 60, 6, "two", workers=2))
    assert_same_steps(whole, record(network, 60, 1, "full.h5", layout="full"), runs=1)
    record(network, 60, 1, "extended")
    assert_same_steps(whole, record(network, 60, 6, "extended"))
    with pytest.raises(AssertionError):
        assert_same_steps(whole, record(network, 60, 6, "other", seed=2))
    monkeypatch.setattr(worker, "_MOST_ROWS", 1)
    small = record(network, 60, 6, "small")
    assert small.info()["shards"] > 12
    assert_same_steps(whole, small)


def test_an_interrupted_recording_goes_on_with_the_same_runs(record, network, monkeypatch):
    whole = record(network, 60, 3)
    monkeypatch.setattr(worker, "_MOST_ROWS", 1)
    with pytest.raises(AllstepsError, match="step limit"):
        record(network, 60, 3, "resumed", max_steps=10_000)
    assert_same_steps(whole, record(network, 60, 3, "resumed"))


def test_a_short_run_does_not_depend_on_the_runs_before_it(method, network):
    def steps(runs):
        tables = Network(network._resolved)
        simulator, log = SIMULATORS[method](tables, 1, 0.5), StepLog.empty(tables, 1 << 23)
        cursors, raised = simulator.start(np.array(runs)), np.zeros(len(simulator.warnings))
        while (cursors.step != DONE).any():
            assert simulator.advance(cursors, log, raised) is not None
        source = SortedLog(log)
        return [
            *source.rows(0, source.bounds[-1]),
            source.table.uniform[source.table.ending == END],
        ]

    for ours, theirs in zip(steps(range(12)), steps(range(11, -1, -1)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("size", "extra", "chosen"),
    [
        (5, "", "direct"),
        (400, "", "dependency"),
        (400, "Y => X0; Y\nY = 1000", "rssa-cr"),
        (400, "\n".join(f"=> X{i}; X0" for i in range(50)), "rssa-cr"),
        (400, "at (time > 1): X0 = 5", "dependency"),
        (400, "=> X0; time", "dependency"),
    ],
    ids=["small", "scarce", "plentiful", "hub", "event", "timed"],
)
def test_auto(size, extra, chosen):
    lines = [f"X{i} => X{(i + 1) % size}; X{i}\nX{i} = 2" for i in range(size)]
    model = allsteps.load_model("\n".join([*lines, extra]))
    assert choose_simulator("auto", Network(model._resolved)) == chosen
