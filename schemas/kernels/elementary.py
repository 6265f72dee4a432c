"""Elementary functions that work on vectors, as libm's do not, but differ from it in the last bits.

Each reduces its argument (Cody and Waite, 1980) and sums a Taylor series to the end of its digits.
"""

import math
from collections.abc import Callable, Sequence

from schemas.kernels import machine
from schemas.kernels.ir import FLOAT, INT, Value

# Constants in two parts, of which the first has so few digits that its multiples are exact.
_PI = (3.1415926218032837, 3.178650954705639e-08)
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_EXP_RANGE = 709.0
_EXP = [1 / math.factorial(n) for n in range(1, 14)]
_SIN = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    """By Estrin's scheme, whose chain of dependent operations is short."""
    terms = [x.constant(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _sine(x: Value, quarter_turn: bool) -> Value:
    """sin(x), or with a quarter turn more, cos(x)."""
    half_turns = (x * (1 / math.pi) + (1.0 if quarter_turn else 0.5)).intrinsic("floor")
    multiple = half_turns - 0.5 if quarter_turn else half_turns
    rest = x - multiple * _PI[0] - multiple * _PI[1]
    value = rest * _series(rest * rest, _SIN)
    value = value.compare(">", 1).where(1.0, value.compare("<", -1).where(-1.0, value))
    return (
        ((half_turns * 0.5).intrinsic("floor") * 2)
        .compare("==", half_turns)
        .where(value, value * -1)
    )


def _exp_parts(x: Value) -> tuple[Value, Value]:
    """p and m, such that exp(x) = p (1 + m) and p is a power of two."""
    doublings = (x * (1 / math.log(2)) + 0.5).intrinsic("floor")
    rest = x - doublings * _LN2[0] - doublings * _LN2[1]
    power = ((doublings + (2.0**52 + 1023)).bits_as(INT) << 52).bits_as(FLOAT)
    return power, rest * _series(rest, _EXP)


def _exp(x: Value) -> Value:
    power, rest = _exp_parts(x)
    value = x.compare(">", _EXP_RANGE).where(math.inf, power * (rest + 1))
    return x.compare("<", 1 - _EXP_RANGE).where(0.0, value)


def _expm1(x: Value) -> Value:
    power, rest = _exp_parts(x)
    value = x.compare(">", _EXP_RANGE).where(math.inf, power * rest + (power - 1))
    return x.compare("<", 1 - _EXP_RANGE).where(-1.0, value)


def _tanh(x: Value) -> Value:
    size = x.intrinsic("fabs")
    power, rest = _exp_parts(size.compare(">", 20).where(20.0, size) * 2)
    less_one = power * rest + (power - 1)
    value = less_one / (less_one + 2)
    return x.compare("<", 0).where(value * -1, value)


APPROXIMATE: dict[int, Callable[[Value], Value]] = {
    machine.SIN: lambda x: _sine(x, quarter_turn=False),
    machine.COS: lambda x: _sine(x, quarter_turn=True),
    machine.EXP: _exp,
    machine.EXPM1: _expm1,
    machine.TANH: _tanh,
}
