"""Rate rules, against closed forms."""

import math

import numpy as np
import pytest
from helpers import assert_same_steps
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import erf

import allsteps
from schemas.expressions.calculus import affine
from schemas.expressions.trees import apply, bind, names_in, number, symbol

Y = symbol("y")
T = np.linspace(0, 10, 38)
RAMP = ([0, 2, 2, 5], [0, 4, 1, 1])
# The model, and each observable at the times T.
COURSES = {
    "a clock": ("t = -1; t' = 2", {"t": 2 * T - 1}),
    "relaxation": ("y = 5; y' = a - y/b; a = 1; b = 2", {"y": 2 + 3 * np.exp(-T / 2)}),
    "relaxation at a rate of nothing": ("y = 5; y' = 1 - k*y; k = 0", {"y": 5 + T}),
    "terms that cancel": ("y = 5; y' = 1 + (y - y)*y", {"y": 5 + T}),
    "relaxation at a tiny rate": ("y = 0; y' = 1 - k*y; k = 1e-13", {"y": T}),
    "logistic growth": ("V = 0.01; V' = V*(1 - V)", {"V": 1 / (1 + 99 * np.exp(-T))}),
    "an oscillator": ("x = 1; y = 0; x' = -3*y; y' = 3*x", {"x + 2": np.cos(3 * T) + 2}),
    "a drug that is absorbed and fades to a trace": (
        "G = 1; D = 0; G' = -5*G; D' = 5*G - 4*D",
        {"D": 5 * (np.exp(-4 * T) - np.exp(-5 * T))},
    ),
    "a decay past the least float": (
        "x = 1; x' = -100*x + 1e-20*x*x",
        {"x*(time < 5)": np.exp(-100 * T) * (T < 5), "x == 0": T > 5.8},
    ),
    "a fraction that an event takes from a rule": (
        "species S = 0; x = 0; x' = 1; y = 0; y' = S; at time >= 0.5: S = x",
        {"y": np.maximum(T - 0.5, 0) / 2},
    ),
    "a start that is not smooth": (
        "a = 0; b = 0; c = 0; a' = 1; b' = a^2.5; c' = sqrt(b)",
        {"b": T**3.5 / 3.5, "c": T**2.75 / 2.75 / 3.5**0.5},
    ),
    "a difference that is only rounding": (
        "x = 1; y = 3; z = 1; x' = -x*x; y' = -y*y/3; z' = 3*x - y",
        {"z": 1 + 0 * T},
    ),
    "a narrow peak": (
        "y = 0; y' = 1 + 100*exp(-((time - 7.1)/0.01)^2)",
        {"y": T + math.sqrt(math.pi) / 2 * (1 + erf((T - 7.1) / 0.01))},
    ),
    "a short infusion": (
        "D = 0; D' = piecewise(1000, time > 3 && time < 3.001, 0) - D",
        {"D": (T > 3) * 1000 * np.expm1(0.001) * np.exp(3 - T)},
    ),
    "growth up to a size": (
        "V = 1; V' = piecewise(V/3, V <= 2, 0)",
        {"V": np.minimum(np.exp(T / 3), 2)},
    ),
    "elimination to zero": (
        "D = 1; D' = piecewise(-0.3, D > 0, 0)",
        {"D": np.maximum(1 - 0.3 * T, 0)},
    ),
    "kinks and remainders": (
        "y = 0; z = 0; y' = max(0, time - 4) + abs(time - 5); z' = time % 3",
        {
            "y": np.maximum(T - 4, 0) ** 2 / 2 + 12.5 + (T - 5) * abs(T - 5) / 2,
            "z": 4.5 * (T // 3) + (T % 3) ** 2 / 2,
        },
    ),
    "kinks between variables, which may stay equal": (
        "x = 1; y = 1; z = 0; w = 0; t = 0; x' = -x; y' = -y; z' = min(x, y); t' = 1\n"
        "w' = max(t, 7.995 + 0*x)",
        {"z": -np.expm1(-T), "w": 7.995 * T + np.maximum(T - 7.995, 0) ** 2 / 2},
    ),
    "an input": (
        "y = 0; y' = u; u = 0",
        {"y": np.where(T < 2, T**2, 2 + T)},
    ),
    "an event changes a rate of one rule that another reads": (
        "x = 0; y = 0; k = 1; x' = k; y' = x; at time > 4: k = -1",
        {"x": 4 - abs(T - 4), "y": np.where(T < 4, T**2 / 2, 16 - (8 - T) ** 2 / 2)},
    ),
    "a delayed event takes its value early, and disturbs no other": (
        "x = 0; y = 0; x' = 1; y' = 1 + 0*x*y; at 2 after time >= 1: x = -x",
        {"x": np.where(T < 3, T, T - 4), "y": T},
    ),
    "two events at once": (
        "V = 1; g = 1; V' = g; at time >= 2: V = 0; at time >= 2: g = 3",
        {"V": np.where(T < 2, 1 + T, 3 * (T - 2))},
    ),
    "logistic growth and division": (
        "V = 1; V' = V*(1 - V/4); at V >= 2: V = V/2",
        {"V": 4 / (1 + 3 * np.exp(-(T % math.log(3))))},
    ),
    "a concentration in a growing compartment": (
        "compartment c = 1; c' = c/5; species A in c, $B in c; A = 8; B = 3; B' = -B",
        {"A/c": 8 * np.exp(-T / 5), "B/c": 3 * np.exp(-T)},
    ),
}


@pytest.mark.parametrize("name", COURSES)
def test_courses(name):
    text, exact = COURSES[name]
    options = {"input": {"u": RAMP} if "u = 0" in text else None, "seed": 1, "workers": 1}
    runs = allsteps.simulate(text, t_end=10, times=T, of=list(exact), runs=1, **options)
    for observable, values in exact.items():
        np.testing.assert_allclose(runs[observable][0], values, rtol=2e-9, equal_nan=False)


@pytest.mark.parametrize(
    "trigger", ["V >= 2", "V > 2", "V == 2", "3*V - 1 > 5", "4/V^2 <= 1", "V + W > 3"]
)
@pytest.mark.parametrize("rate", ["g*V", "g*V*V"])
def test_a_threshold_fires_once_though_growth_then_slows(trigger, rate):
    model = f"V = uniform(1, 1.5); g = uniform(1, 2); n = 0; V' = {rate}; W = 1; W' = g\n"
    model += f"at {trigger}: g = g/1e4, n = n + 1"
    runs = allsteps.simulate(model, t_end=1, times=1, of="n", runs=200, seed=1, workers=1)
    assert set(runs["n"].values.ravel()) == {1}


@pytest.mark.parametrize("rules", ["x' = g*x; y' = g*y/3", "x' = g*x*y; y' = g*x/3"])
@pytest.mark.parametrize(
    "event",
    [
        "x + y > 2.9: x = y, y = x, g = g/1e4",
        "x + y >= 2.9: x = x + y/3, y = 2*y/3, g = g/1e4",
        "x + y == 2.9: x = x + y/3, y = 2*y/3, g = -g/1e4",
        "floor(x + y + 0.1) >= 3: x = x + y/3, y = 2*y/3",
    ],
)
def test_an_event_that_leaves_its_trigger_on_the_threshold_fires_once(rules, event):
    model = "x = uniform(1, 1.5); g = 10^uniform(-4, 0); y = 2.9 - x - g*uniform(0.1, 0.3); n = 0\n"
    model += f"{rules}; at {event}, n = n + 1"
    runs = allsteps.simulate(model, t_end=0.5, times=0.5, of="n", runs=300, seed=1, workers=1)
    assert set(runs["n"].values.ravel()) == {1}


@pytest.mark.parametrize(("back", "firings"), [("2 - 1e-13", 2), ("2 - 1e-6", 2), ("2.1", 1)])
def test_a_small_step_back_from_a_threshold_is_no_rounding(back, firings):
    model = "V = 1.99999; V' = V/1e4; n = 0\n"
    model += f"at V > 2: V = piecewise({back}, n < 1, 3), n = n + 1"
    runs = allsteps.simulate(model, t_end=1, times=1, of="n", runs=1, seed=1, workers=1)
    assert runs["n"].item() == firings


def test_a_solution_drives_reactions_and_does_not_depend_on_the_end_time():
    model = "=> X; 3*V; X = 0; V = uniform(0.1, 0.5); V' = V*(1 - V); V0 = V"
    options = {"runs": 2000, "seed": 1, "workers": 1, "times": 4}
    expected = "3*ln(1 + V0*(exp(4) - 1))"
    for method in ("direct", "dependency"):
        runs = [
            allsteps.simulate(model, t_end=end, of=["X", expected, "V"], method=method, **options)
            for end in (4, 5.3)
        ]
        assert runs[0].equals(runs[1])
        excess = (runs[0]["X"] - runs[0][expected]).values
        assert abs(excess.mean()) < 4 * excess.std() / math.sqrt(2000) < 0.05 * runs[0]["X"].mean()


def test_the_start_can_be_set_and_the_solution_is_recorded(tmp_path):
    model = "=> X; V; X = 0; V = 1; V' = -V*V"
    options = {"t_end": 3, "runs": 5, "seed": 1, "workers": 1}
    archive = allsteps.verify(allsteps.record(model, tmp_path / "a.h5", set="V=4", **options))
    np.testing.assert_allclose(archive.sample(times=2, of="V")["V"], 4 / 9, rtol=1e-9)
    assert_same_steps(
        allsteps.record(archive.model, set="V=1", **options), allsteps.record(model, **options)
    )


def test_a_published_relaxation_oscillator_agrees_with_scipy(corpus):
    def rates(time, state):
        u, v = state
        return 180 * (v - u) * (1e-4 + u * u) - u, 0.015 - u

    model, times = next(corpus.glob("models/unfit/BIOMD0006*")), np.arange(101)
    runs = allsteps.simulate(model, t_end=100, times=times, of="u, v", runs=1, seed=1, workers=1)
    exact = solve_ivp(rates, (0, 100), (0, 0), "DOP853", times, rtol=1e-12, atol=1e-15).y
    np.testing.assert_allclose(runs.to_dataarray()[:, 0], exact, rtol=1e-7)
    assert exact[0].max() > 100 * exact[0, 1]


BIRTH = "J: => X; V; X = 0; V = 1\n"
REFUSALS = {
    r"rule for 'V' blows up.* at time 1, ": BIRTH + "V' = V^2",
    r"rule for 'V' blows up.* at time 0.367": BIRTH + "V' = exp(V)",
    r"rule for 'V' blows up.* at time 1.5, ": BIRTH + "V' = 1/(1.5 - time)",
    r"rule for 'W' blows up or is no number.* at time 1, ": BIRTH + "W = 0; W' = sqrt(1 - time)",
    r"rule for 'W' blows up.* at time 0.709783, with W = inf": BIRTH + "W = 1; W' = 1000*W",
    r"rule for 'W' blows up.* at time 1.20978, ": BIRTH
    + "W = 1; g = 0; W' = g*W; at time > 0.5: g = 1000; at time > 1.5: W = 1, g = 0",
    r"rule for 'W' blows up or is no number.* at time 0, ": BIRTH + "W = 1; k = 0; W' = 1/k",
    "rule for 'V' reads X, which reactions change": BIRTH + "V' = r; r := X/2",
    "rule for 'V' draws from normal": BIRTH + "V' = r; r := normal(0, 1)",
    "rate rule.* draws from normal": BIRTH + "V' = normal(0, 1)",
    r"'W > 0 in a rate rule' is the last of": BIRTH + "W = 1; W' = piecewise(-1, W > 0, 1)",
    r"'J' is -\S+, in run . at time \S+, with V = -\S+, X = \d+\. .*'=> X; V'": BIRTH
    + "V' = -2*time",
    "No value is given for 'W'": BIRTH + "W' = 1",
    "'K' has a variable stoichiometry": BIRTH + "K: => n X; 1; n = 1; n' = 1",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(allsteps.AllstepsError, match=message):
        allsteps.record(REFUSALS[message], t_end=2, runs=2, seed=1, workers=1)


@given(
    st.recursive(
        st.sampled_from([Y, symbol("k"), number(0), number(2)]),
        lambda inner: (
            st.builds(apply, st.sampled_from(["add", "sub", "mul", "max"]), inner, inner)
            | st.builds(apply, st.just("if"), inner, inner, inner)
        ),
        max_leaves=8,
    )
)
def test_a_rule_that_is_taken_for_linear_is(rate):
    if line := affine(rate, "y"):
        assert "y" not in names_in(*line)
        for y in (-3, 0, 5):
            whole, a, b = (e.value for e in bind([rate, *line], {"y": y, "k": 7}))
            assert whole == a + b * y
