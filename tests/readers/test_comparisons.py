"""Comparisons agree with exact arithmetic, for which `Fraction` is the oracle."""

import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import laws, value

from allsteps.output import describe_model
from recorder.readers import read_model
from schemas.expressions import infix
from schemas.expressions.calculus import is_condition
from schemas.expressions.comparisons import without_ties
from schemas.expressions.trees import symbol

SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
SIGNS |= {"==": operator.eq, "!=": operator.ne}
# Each is exactly A + B, or A*B for the last.
FORMS = ["A/c*c + B", "(A/c + B/c)*c", "((A + 1000)*c - 1000*c)/c + B", "max(A*c, 0)/c + B"]
FORMS += ["A/c*(B/c)*c^2"]
MODEL = read_model("A => B; c*A; A = 3; B = 0; c = 0.7")
SIZES = st.integers(1, 999).map(lambda n: n / 100)


@given(SIZES, st.integers(0, 10**5), st.integers(0, 50), st.sampled_from(FORMS))
def test_observables_at_and_beside_a_tie(size, a, b, form):
    model = MODEL.with_values({"c": size})
    exact = a * b if form == FORMS[-1] else a + b
    for sign, compare in SIGNS.items():
        for level in (exact - 1, exact, exact + 1):
            condition = model.parse(f"{form} {sign} {level}")
            assert value(model, condition, A=a, B=b) == compare(exact, level)
            assert is_condition(condition)
    for text, expected in (("floor({})", exact), ("ceil({})", exact), ("({}) % 1", 0)):
        assert value(model, model.parse(text.format(form)), A=a, B=b) == expected


def test_plain_floats_fail_that():
    assert not value(MODEL, infix.parse("A/c*c >= 3", symbol))


@pytest.mark.parametrize("system_size", [None, 10, 1000])
def test_triggers_and_laws_for_many_volumes(system_size):
    text = "compartment c = 1; species A in c; J: => A; piecewise(1, A >= K, 0); A = 0; K = 1\n"
    model = read_model(text + "at A > K: A = 0", system_size=system_size, units="counts")
    for tenths, level in np.random.default_rng(1).integers(1, 60, (60, 2)).tolist():
        changed = model.with_values({"c": tenths / 10, "K": level * 10})
        count = int(Fraction(tenths, 10) * level * 10 * (system_size or 1))
        near = (count - 1, count, count + 1)
        assert [value(changed, changed.events[0].trigger, A=n) for n in near] == [0, 0, 1]
        assert [laws(changed, A=n)["J"] > 0 for n in near] == [False, True, True]


def test_initial_values():
    text = "=> X; 1; a = 0.1; n = 3*a/a - 1e-9; X = floor(0.3/a) + piecewise(10, 3*a == 0.3, 0)"
    assert read_model(text).initial_values["X"] == 13
    assert read_model(text + " + floor(n)").initial_values["X"] == 15


def test_infinity_ties_with_nothing():
    assert value(MODEL, MODEL.parse("A*c*B < 1/0 && A*c/B > 5 && A*c/B == 1/0"), B=0) == 1


@pytest.mark.parametrize(
    "trigger",
    ["A > 5", "A + B >= 2.5", "A/3 > 0.1", "A/c > 10.1", "A*B*c > 0", "n >= 3", "time*c > 1"],
)
def test_what_floats_get_right_stays_as_it_is_written(trigger):
    model = read_model(f"A => B; c*A; A = 3; B = 0; c = 0.7; n = 0; at {trigger}: n = n + 1")
    assert model.events[0].trigger is infix.parse(trigger, model.parse)
    assert without_ties([model.events[0].trigger]) == [model.events[0].trigger]


def test_a_description_shows_the_comparison_as_written():
    model = read_model("A => B; c*A; A = 3; B = 0; c = 0.7; at A/c*c >= 3: B = floor(B*c)")
    assert "when A/c*c >= 3: B = floor(B*c)" in describe_model.text(model)
