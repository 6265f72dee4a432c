"""Differences that should be zero, and are not only because of rounding.

With concentrations, `T - A - B` may come to -3e-17 where no room is left.
"""

from typing import NamedTuple

from schemas.expressions.trees import ZERO, Expr, apply, fold, uses_time

# Some tens of units in the last place.
ROUNDING = 1e-14


class _Sum(NamedTuple):
    value: Expr
    size: Expr  # the sum of its terms' absolute values
    inexact: bool  # whether any term is more than a name or a number


def without_residues(law: Expr) -> Expr:
    """The law with each difference taken as zero where it is within rounding of that."""

    def visit(node: Expr, args: list[_Sum]) -> _Sum:
        value = apply(node.op, *(a.value for a in args)) if args else node
        if node.op not in ("add", "sub"):
            return _Sum(value, apply("abs", value), bool(args))
        size, inexact = args[0].size + args[1].size, args[0].inexact or args[1].inexact
        if node.op == "sub" and inexact:
            value = apply("if", apply("lt", apply("abs", value), size * ROUNDING), ZERO, value)
        return _Sum(value, size, inexact)

    # A rate that varies with time passes through zero, and does not rest there.
    return law if uses_time(law) else fold([law], visit)[0].value
