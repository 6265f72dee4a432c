"""Every form of an expression must give the same value: text, tree and program."""

import pickle

import numba
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from schemas.errors import AllstepsError
from schemas.expressions.calculus import NotSmoothError, derivatives, linear_forms
from schemas.expressions.infix import parse, unparse
from schemas.expressions.trees import OPERATIONS, apply, bind, number, symbol, walk
from schemas.kernels.compiler import compile_program
from schemas.kernels.machine import evaluate, lane_registers
from schemas.kernels.native import call_address, compile_lanes, run_native

X, Y = symbol("x"), symbol("y")
VALUES = st.floats(-4, 4).map(lambda v: round(v, 2) + 0.0)


def trees(operations):
    def extend(children):
        return st.sampled_from(sorted(operations)).flatmap(
            lambda op: st.tuples(*[children] * OPERATIONS[op][0]).map(lambda a: apply(op, *a))
        )

    return st.recursive(st.sampled_from([X, Y]) | VALUES.map(number), extend, max_leaves=6)


def value(tree, x, y):
    return bind([tree], {"x": x, "y": y})[0].value


def compiled(tree, x, y):
    return evaluate(compile_program([tree], [X, Y]), np.array(np.broadcast_arrays(x, y)))[0]


@pytest.mark.parametrize("op", OPERATIONS)
def test_the_machine_agrees_with_numpy(op):
    tree = apply(op, *[X, Y, X + Y][: OPERATIONS[op][0]])
    rng = np.random.default_rng(1)
    x, y = np.round(rng.uniform(-3, 5, (2, 300)), 1)
    y[::3] = np.round(y[::3])
    x, y = x + 0.0, y + 0.0
    expected = [value(tree, a, b) for a, b in zip(x, y, strict=True)]
    np.testing.assert_allclose(compiled(tree, x, y), expected, rtol=1e-13)


@given(trees({"add", "sub", "mul", "neg", "min", "if", "lt", "ge", "and", "not"}), VALUES, VALUES)
def test_programs_give_the_value_of_the_tree(tree, x, y):
    assert compiled(tree, [x], [y])[0] == value(tree, x, y)


@given(trees(OPERATIONS))
def test_text_and_pickles_give_the_tree_back(tree):
    assume(all(np.isfinite(node.value) for node in walk([tree])))
    assert parse(unparse(tree), symbol) is tree
    assert pickle.loads(pickle.dumps(tree)) is tree


@pytest.mark.parametrize("op", OPERATIONS)
def test_derivatives_match_differences_or_are_refused(op):
    tree = apply(op, *[X * Y + 1.1 * (op == "acosh"), X + 1, X][: OPERATIONS[op][0]])
    try:
        (slope,) = derivatives([tree], {"x": 1})
    except NotSmoothError:
        jumps = {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "if", "floor", "ceil"}
        assert op in jumps | {"rem", "factorial"}
    else:
        difference = (value(tree, 0.4 + 1e-6, 0.9) - value(tree, 0.4 - 1e-6, 0.9)) / 2e-6
        assert value(slope, 0.4, 0.9) == pytest.approx(difference, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "x", "y"),
    [
        ("1/(1 + (x/y)^2)", 1.5, 0),
        ("1/(1 + (2/y)^x)", 1.5, 0),
        ("x/(1 + x/y)", 1.5, 0),
        ("x + 1/(1 + 3*x*y^-2)", 1.5, 0),
        ("x*exp(-x/y) + x", 1.5, 0),
        ("exp(x*ln(y)) + tanh(x/y) + atan(x/y)", 1.5, 0),
        ("min(x, x/y)", 1.5, 0),
        ("x/(1 + 1/(y/x))", 1.5, 0),
        ("x + 1/(1 + exp(x*y))", 1, 709),
        ("x + 1/(1 + exp(x*y))", 1, 2000),
        ("(y/x)^0.5", 1.5, 0),
        ("(x/y)^2", 0, 2),
    ],
)
def test_an_infinite_intermediate_value_leaves_a_finite_derivative(text, x, y):
    tree = parse(text, symbol)
    (slope,) = derivatives([tree], {"x": 1})
    difference = (value(tree, x + 1e-6, y) - value(tree, x - 1e-6, y)) / 2e-6
    assert value(slope, x, y) == pytest.approx(difference, abs=1e-8)
    assert compiled(slope, [x], [y])[0] == pytest.approx(difference, abs=1e-8)


@pytest.mark.parametrize("text", ["1/(1 + y/x)", "sqrt(x)^2", "exp(ln(x))"])
def test_a_slope_that_the_chain_rule_cannot_find_is_not_taken_for_zero(text):
    (slope,) = derivatives([parse(text, symbol)], {"x": 1})
    assert np.isnan(value(slope, 0, 1))


def test_linear_forms():
    linear, curved = (parse(text, symbol) for text in ("2*(x - y/4) + 1 - x", "x*y"))
    forms = linear_forms([linear, curved])
    assert forms[linear] == (1, {"x": 1, "y": -0.5})
    assert curved not in forms


@pytest.mark.parametrize(
    ("text", "expected"),
    [("-x^2", -9), ("2^x^2", 512), ("1 < y < x", 1), ("x == 3 && !(y > 2)", 1), ("1e1/y/2", 2.5)],
)
def test_precedence(text, expected):
    assert value(parse(text, symbol), 3, 2) == expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "x +",
        "x y",
        "x[0]",
        "'x'",
        "x = 1",
        "x # y",
        "open(x)",
        "x\xb7y",
        "(" * 999 + "x" + ")" * 999,
    ],
)
def test_bad_text_is_refused(text):
    with pytest.raises(AllstepsError):
        parse(text, symbol)


@numba.njit
def run(address, registers, call):
    run_native(address, (registers,), (call,))


def test_machine_code_gives_the_bits_of_the_register_machine():
    outputs = [
        apply(op, *[X, Y * X + 1, X * Y * Y][:arity]) for op, (arity, _) in OPERATIONS.items()
    ]
    program, inputs = (
        compile_program(outputs, [X, Y]),
        np.random.default_rng(1).normal(size=(2, 64)),
    )
    registers, native = lane_registers(program, 64), compile_lanes(program, 64)
    registers[:2] = inputs
    run(native.address, registers, call_address())
    np.testing.assert_array_equal(registers[program.outputs], evaluate(program, inputs))
