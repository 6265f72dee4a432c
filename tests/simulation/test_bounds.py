"""What thinning and triggers rest on: bounds that hold and close in, and functions on vectors."""

import ctypes

import numpy as np
import pytest
from llvmlite import ir

from schemas.expressions.bounds import Enclosure, bounds
from schemas.expressions.trees import OPERATIONS, apply, symbol
from schemas.kernels import machine
from schemas.kernels.compiler import compile_program
from schemas.kernels.elementary import APPROXIMATE
from schemas.kernels.ir import FLOAT, Value, compile_function

X, Y, X_HIGH, Y_HIGH = NAMES = [symbol(name) for name in ("x", "y", "x high", "y high")]


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("second", ["range", "point", 2, -1, 0.5, -3])
def test_bounds_hold_and_are_tight_on_narrow_intervals(op, second):
    operand = Y if isinstance(second, str) else second
    random, arity = np.random.default_rng(1), OPERATIONS[op][0]
    given = {X: Enclosure(X, X_HIGH)} | ({Y: Enclosure(Y, Y_HIGH)} if second == "range" else {})
    for tree in {apply(op, *operands[:arity]) for operands in ([X, operand, -X], [operand, X, Y])}:
        enclosure = compile_program(bounds([tree], given)[0], NAMES)
        value = compile_program([tree], [X, Y])
        low = np.round(random.uniform(-3, 5, (2, 400)), 1) + 0.0
        low[1, ::3] = np.round(low[1, ::3]) + 0.0
        width = random.exponential(size=low.shape) * [[1], [second == "range"]]
        least, most = machine.evaluate(enclosure, np.vstack([low, low + width]))
        for _ in range(30):
            inside = machine.evaluate(value, low + width * random.uniform(size=low.shape))[0]
            assert not (inside < least - 1e-12).any()
            assert not (inside > most + 1e-12).any()
        low += random.uniform(0.01, 0.09, low.shape)
        inside = machine.evaluate(value, low)[0]
        for end in machine.evaluate(enclosure, np.vstack([low, low + 1e-12 * width])):
            defined = np.isfinite(inside)
            np.testing.assert_allclose(end[defined], inside[defined], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("op", APPROXIMATE)
def test_the_functions_on_vectors_agree_with_numpy(op):
    def generate():
        function = ir.Function(ir.Module(), ir.FunctionType(FLOAT, [FLOAT]), "f")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(APPROXIMATE[op](Value(builder, function.args[0])).raw)
        return function.module

    native = compile_function(generate, "f", "schemas.kernels.elementary", op)
    function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(native.address)
    random = np.random.default_rng(1)
    x = [*random.normal(size=4000) * 10 ** random.uniform(-12, 7, 4000), 0, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        exact = OPERATIONS[machine.OPCODES[op]][1](x)
    near_zeros = 1e-15 if op in (machine.SIN, machine.COS) else 1e-307
    np.testing.assert_allclose(list(map(function, x)), exact, rtol=1e-15, atol=near_zeros)
