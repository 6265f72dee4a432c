"""Small models of kinds that simulators get wrong, with closed-form answers."""

import json
import math

import pytest
from helpers import HERE, assert_refused, cli

import allsteps

ANSWERS = {
    f"{folder}/{name if '.' in name else name + '.ant'}": answer
    for folder in ("pitfalls", "misreads")
    for name, answer in json.loads((HERE / folder / "answers.json").read_text()).items()
}
# These get a warning that their answers do not ask for.
BACKWARDS = {f"misreads/{name}.ant" for name in ("backwards", "reservoir", "negative-denominator")}
GROWN = 1 - math.exp(-1)

# The kinds of the misreads in other forms: the model, options, and means at time 1.
OTHER_FORMS = {
    "threshold in a law": (
        "compartment c = 0.7; species A in c; => A; piecewise(60, A*c < 3, 0); A = 0",
        {},
        {"A": 3, "A/c*c == 3": 1},
    ),
    "threshold in moles": (
        "substanceOnly species X; => X; k/avogadro; X = 0; k = 90; at X*avogadro > 10: k = 0",
        {"units": "moles"},
        {"X": 11},
    ),
    "threshold on a sum of steps": (
        "=> X; k; X = 0; k = 90; level = 0; n = 0\n"
        "at X > n: n = X, level = level + 0.1\nat level >= 1: k = 0",
        {},
        {"X": 10},
    ),
    "fractional catalyst": ("E + S => E; 4*E*S; E = 0.25; S = 50", {}, {"S": 50 / math.e}),
    "input that an event halves": (
        "$L => X; 40*L; L = 1; X = 0; at time >= 0.5: L = L/2",
        {},
        {"X": 30, "L": 0.5},
    ),
    "input that is set": ("$L => X; 40*L; L = 1; X = 0", {"set": "L=0.1"}, {"X": 4}),
    "named stoichiometry of a reactant": (
        "m A => B; 1e3*A; m = 2; A = 12; B = 0",
        {"set": "m=3"},
        {"B": 4},
    ),
    "backwards once a rate is set": (
        "-> X; k*X; X = 40; k = 1",
        {"set": "k=-1"},
        {"X": 40 / math.e},
    ),
    "backwards after an event": (
        "-> X; k*(N - X); X = 0; N = 30; k = 1; at time >= 0.5: N = 0",
        {},
        {"X": 30 * (1 - math.exp(-0.5)) * math.exp(-0.5)},
    ),
    "backwards for half of a period": ("-> X; 20*cos(pi*time); X = 100", {}, {"X": 100}),
    "equality in time": (
        "=> X; 1; X = 0; n = 0; at time % 0.3 == 0.2: n = n + 1",
        {},
        {"n": 3},
    ),
    "many delayed events": (
        "=> X; 3000; X = 0; n = 0; seen = 0; at X > seen: seen = X\n"
        "at 0.5 after X > seen, fromTrigger = false: n = n + 1",
        {"runs": 8},
        {"n": 1500},
    ),
    "negative constants": (
        "A -> B; (A - B)*k; A = 70; B = 30; k = -0.1",
        {},
        {"A": 50 + 20 * math.exp(0.2)},
    ),
    "one placeholder for source and sink": (
        "EmptySet => M; 10; M => EmptySet; M; EmptySet = 0; M = 0",
        {},
        {"M": 10 * GROWN},
    ),
    "placeholder in a net law": (
        "pool -> M; 10 - d*M; d = 1; pool = 0; M = 0",
        {},
        {"M": 10 * GROWN},
    ),
    "a source with molecules runs out": ("source => M; 90; source = 4; M = 0", {}, {"M": 4}),
    "chained conservation laws": (
        "species E, F; => C; F; C = 0; T = 8\n0 = 2*F - E\n0 = T - (E + 2*C)",
        {},
        {"C": 4 * GROWN, "E": 8 / math.e},
    ),
}


def assert_means(archive, means, t_end):
    table = allsteps.analyze(archive, "course", of=list(means), times=t_end)
    assert set(table[table.method == "tf"].observable) == set(means)
    for row in table.itertuples():
        assert abs(row.estimate - means[row.observable]) <= 4 * row.stderr + 1e-12, row


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        (name, layout)
        for name in ANSWERS
        for layout in ("full", "compact")
        if "means" in ANSWERS[name] and (layout == "full" or name.startswith("pitfalls"))
    ],
)
def test_answers(tmp_path, caplog, name, layout):
    answer = ANSWERS[name]
    options = {"t_end": answer["t_end"], "runs": answer.get("runs", 10_000), "layout": layout}
    values = answer.get("flags", [])[1::2]
    archive = allsteps.record(HERE / name, tmp_path / "a.h5", seed=1, set=values, **options)
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    expected = "runs backwards" if name in BACKWARDS else answer.get("message_names")
    assert any(expected in text for text in warnings) if expected else not warnings
    assert_means(archive, answer["means"], answer["t_end"])


@pytest.mark.parametrize("form", OTHER_FORMS)
def test_other_forms(tmp_path, form):
    text, options, means = OTHER_FORMS[form]
    model = allsteps.load_model(text, units=options.get("units", "auto"))
    archive = allsteps.record(
        model,
        tmp_path / "a.h5",
        t_end=1,
        runs=options.get("runs", 2000),
        seed=1,
        set=options.get("set"),
    )
    assert_means(archive, means, 1)


def test_a_repressor_that_may_be_absent_has_a_sensitivity(tmp_path):
    model = "=> A; 2\nA => ; A\n=> B; 1/(1 + (K/A)^n)\nB => ; B\nA = 0; B = 0; K = 1; n = 2"
    archive = allsteps.record(model, tmp_path / "a", t_end=500, runs=200, seed=1, layout="compact")
    table = allsteps.analyze(archive, "steady", of="B", wrt="K", burn_in=10)
    (row,) = table[table.parameter == "K"].itertuples()
    poisson = {a: math.exp(-2) * 2**a / math.factorial(a) for a in range(30)}
    exact = sum(-2 * a**2 / (a**2 + 1) ** 2 * chance for a, chance in poisson.items())
    assert abs(row.estimate - exact) < 4 * row.stderr < abs(exact) / 2


def test_an_infinite_rate_is_refused(tmp_path):
    model = HERE / "pitfalls/infinite-rate.ant"
    done = cli("record", model, "-o", tmp_path / "a.h5", "--t-end", 100, "--runs", 100)
    assert_refused(done, "blowup", "in run", "X = 0")
    assert not list(tmp_path.iterdir())
