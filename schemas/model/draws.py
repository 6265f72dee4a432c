"""Random draws in formulas.

A draw is a distribution's quantile at a uniform number, which is a leaf with a number of its own.
So two draws from one distribution are two nodes, and one that a formula uses twice is one.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from schemas.arrays import Floats
from schemas.expressions.comparisons import value_of
from schemas.expressions.trees import (
    DISTRIBUTIONS,
    WHOLE_VALUED,
    ZERO,
    Expr,
    bind_used,
    fold,
    number,
    rebuilt,
    walk,
)

UNTRUNCATED = number(-math.inf), number(math.inf)


def draws_in(*roots: Expr) -> list[Expr]:
    """The draws in these formulas, each after those that its parameters use."""
    return [node for node in walk(roots) if node.op in DISTRIBUTIONS]


def family_of(draw: Expr) -> int:
    return list(DISTRIBUTIONS).index(draw.op)


def parameters_of(draw: Expr) -> list[Expr]:
    """As kernels take them: two parameters, and the least and the most value."""
    *own, low, high, _ = draw.args
    return [own[0], own[1] if len(own) > 1 else ZERO, low, high]


def quantiles(draw: Expr, parameters: Sequence[Floats | float], u: Floats | float) -> Floats:
    from schemas.kernels.distributions import invert_columns

    operands = np.vstack(np.broadcast_arrays(*parameters, u))
    return invert_columns(family_of(draw), operands, in_order=True)


def at_median(roots: Sequence[Expr]) -> list[Expr]:
    """With the median for each draw whose parameters are numbers."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        node = rebuilt(node, args)
        if node.op in DISTRIBUTIONS and all(a.op == "number" for a in args[:-1]):
            return number(quantiles(node, [a.value for a in parameters_of(node)], 0.5)[0])
        return node

    return fold(roots, visit)


def is_whole(formula: Expr, counts: Collection[str]) -> bool:
    """Whether its form shows that it takes only whole values, if these names do."""

    def visit(node: Expr, args: list[bool]) -> bool:
        if node.op in ("add", "sub", "mul", "neg", "abs", "min", "max", "rem", "if"):
            return all(args[node.op == "if" :])
        is_integer = node.op == "number" and node.value.is_integer()
        return is_integer or node.op in WHOLE_VALUED or node.name in counts

    return fold([formula], visit)[0]


def typical_value(formula: Expr, values: Mapping[str, float]) -> float:
    """Its value, with every draw at its median."""
    if not draws_in(formula):
        return value_of(formula, values)
    return at_median(bind_used([formula], values))[0].value
