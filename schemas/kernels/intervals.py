"""The register machine on intervals: bounds that hold for every input between two limits."""

import math

import numpy as np

from schemas.arrays import Floats, Indices
from schemas.kernels.jit import inlined, subkernel
from schemas.kernels.machine import (
    ABS,
    ADD,
    AND,
    COS,
    COSH,
    DIV,
    EQ,
    FACTORIAL,
    IF,
    LE,
    LN,
    LOG10,
    LT,
    MAX,
    MIN,
    MUL,
    MUL3,
    MULADD,
    NE,
    OR,
    POW,
    REM,
    SIN,
    SQRT,
    SUB,
    TAN,
    call,
    operate,
)

Interval = tuple[float, float]
_ANYTHING = (-np.inf, np.inf)
_LEAST_FACTORIAL = 0.8856


@subkernel
def execute_intervals(code: Indices, low: Floats, high: Floats) -> None:
    for k in range(len(code)):
        op, result, i, j, m = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4]
        a, b, c = (low[i], high[i]), (low[j], high[j]), (low[m], high[m])
        if a[0] == a[1] and b[0] == b[1] and c[0] == c[1]:
            least = most = operate(op, a[0], b[0], c[0])
        else:
            least, most = _bound(op, a, b, c)
        low[result], high[result] = (least, most) if least <= most else _ANYTHING


@subkernel
def _bound(op: int, a: Interval, b: Interval, c: Interval) -> Interval:
    """NaN at either end stands for no bound."""
    if op == MUL:
        return _product(a, b)
    if op == MUL3:
        return _product(_product(a, b), c)
    if op == MULADD:
        product = _product(a, b)
        return product[0] + c[0], product[1] + c[1]
    if op == ADD:
        return a[0] + b[0], a[1] + b[1]
    if op == SUB:
        return a[0] - b[1], a[1] - b[0]
    if op == DIV:
        if b[0] <= 0 <= b[1]:
            return _ANYTHING
        return _hull(a[0] / b[0], a[0] / b[1], a[1] / b[0], a[1] / b[1])
    if op == IF:
        surely, possibly = truth(a)
        return b if surely else (min(b[0], c[0]), max(b[1], c[1])) if possibly else c
    if op == LT:
        return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])
    if op == LE:
        return 1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])
    if op in (EQ, NE):
        overlap = 1.0 * (a[0] <= b[1] and b[0] <= a[1])
        return (0.0, overlap) if op == EQ else (1 - overlap, 1.0)
    if op in (AND, OR):
        a, b = truth(a), truth(b)
    if op in (AND, OR, MIN, MAX):
        return call(op, a[0], b[0]), call(op, a[1], b[1])
    if op == POW:
        return _power(a, b)
    if op == REM:
        return _remainder(a, b)
    return _function(op, a)


@inlined
def truth(a: Interval) -> Interval:
    """Whether the value is surely, and whether it is possibly, other than zero."""
    return 1.0 * (a[0] > 0 or a[1] < 0), 1.0 * (a[0] != 0 or a[1] != 0)


@inlined
def _hull(p: float, q: float, r: float, s: float) -> Interval:
    if p != p or q != q or r != r or s != s:
        return _ANYTHING
    return min(p, q, r, s), max(p, q, r, s)


@subkernel
def _product(a: Interval, b: Interval) -> Interval:
    return _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


@subkernel
def _power(a: Interval, b: Interval) -> Interval:
    whole = b[0] == b[1] and b[0] == np.floor(b[0])
    if a[0] < 0 and not whole:
        if b[0] != b[1]:
            return _ANYTHING
        a = (0.0, a[1])
    ends = _hull(a[0] ** b[0], a[0] ** b[1], a[1] ** b[0], a[1] ** b[1])
    if a[0] < 0 <= a[1]:
        return (min(ends[0], 0.0), ends[1]) if b[0] >= 0 else _ANYTHING
    return ends


@subkernel
def _remainder(a: Interval, b: Interval) -> Interval:
    size = max(abs(b[0]), abs(b[1]))
    first, last = call(REM, a[0], size), call(REM, a[1], size)
    if b[0] == b[1] and a[1] - a[0] < size and first <= last:
        return first, last
    return -size if a[0] < 0 else 0.0, size if a[1] > 0 else 0.0


@subkernel
def _function(op: int, a: Interval) -> Interval:
    # An interval may stray outside the domain although no value in it does.
    least = max(a[0], 0.0) if op in (SQRT, LN, LOG10) else a[0]
    first, last = call(op, least, 0.0), call(op, a[1], 0.0)
    low, high = _hull(first, last, first, last)
    if op in (ABS, COSH) and a[0] < 0 < a[1]:
        return call(op, 0.0, 0.0), high
    if op == FACTORIAL and a[0] < 1:
        return min(low, _LEAST_FACTORIAL), high
    if op == TAN and _passes(a, math.pi / 2, math.pi):
        return _ANYTHING
    if op in (SIN, COS):
        peak = math.pi / 2 if op == SIN else 0.0
        low = -1.0 if _passes(a, peak + math.pi, math.tau) else low
        high = 1.0 if _passes(a, peak, math.tau) else high
    return low, high


@inlined
def _passes(a: Interval, point: float, period: float) -> bool:
    """Whether the interval holds `point` plus a multiple of `period`."""
    return bool(np.ceil((a[0] - point) / period) <= np.floor((a[1] - point) / period))
