"""Comparisons that mean what they do in exact arithmetic.

Three molecules in a volume of 0.7 come to 3/0.7*0.7 = 2.9999999999999996, which fails `>= 3`. So
two sides that agree to within their rounding errors are a *tie*, and count as equal. The same goes
for `floor`, `ceil` and remainders, which jump at whole numbers.

The test for a tie becomes a part of the formula, so that an archive says how its runs were made.
It is left out wherever floats are known to give the right answer. Comparisons with time are left
to the simulator, which finds where they turn.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from enum import IntEnum
from functools import partial

from schemas.expressions.calculus import linear_forms
from schemas.expressions.cancellation import ROUNDING
from schemas.expressions.trees import (
    CONDITIONS,
    WHOLE_VALUED,
    ZERO,
    Expr,
    apply,
    bind,
    bind_used,
    fold,
    memoized_fold,
    number,
    rebuilt,
    walk,
)

_TRUE_AT_A_TIE = ("le", "ge", "eq")
_FALSE_AT_A_TIE = ("lt", "gt", "ne")
_JUMPS = frozenset({*_TRUE_AT_A_TIE, *_FALSE_AT_A_TIE, "floor", "ceil", "rem"})
_KEEP_EXACT = ("add", "sub", "mul", "neg", "abs", "min", "max", "rem")


class _Accuracy(IntEnum):
    INEXACT = 0
    ROUNDED_ONCE = 1  # so equal values are equal floats
    EXACT = 2


def has_jumps(roots: Sequence[Expr]) -> bool:
    return any(node.op in _JUMPS for node in walk(roots))


def with_ties(
    roots: Sequence[Expr],
    constants: Mapping[str, float],
    counts: Collection[str] = (),
    exact: Collection[str] = (),
) -> list[Expr]:
    """The formulas with tests for ties. Floats hold the `counts` and the `exact` names exactly."""
    return fold(without_ties(roots), _TieTests(constants, counts, exact).add)


def without_ties(roots: Sequence[Expr]) -> list[Expr]:
    """The formulas as they were written."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        match node.op, args:
            case ("or", [written, tie]) | ("if", [tie, _, written]) if _is_tie(tie):
                return written
            case "and", [written, Expr(op="not", args=[tie])] if _is_tie(tie):
                return written
        return rebuilt(node, args)

    return fold(roots, visit)


def value_of(formula: Expr, values: Mapping[str, float]) -> float:
    """With a value for each of its names."""
    tested = with_ties([formula], values) if has_jumps([formula]) else [formula]
    return bind_used(tested, values)[0].value


def is_exact(formula: Expr, exact: Collection[str]) -> bool:
    """Whether floats give it without rounding, if they do so for the `exact` names."""
    accuracy: _Accuracy = fold([formula], partial(_accuracy, exact.__contains__))[0]
    return accuracy == _Accuracy.EXACT


class _TieTests:
    def __init__(
        self, constants: Mapping[str, float], counts: Collection[str], exact: Collection[str]
    ) -> None:
        self.counts = counts
        self.bound: Callable[[Expr], Expr] = memoized_fold(
            lambda node, args: (
                number(constants[node.name]) if node.name in constants else rebuilt(node, args)
            )
        )
        self.accuracy: Callable[[Expr], _Accuracy] = memoized_fold(
            partial(_accuracy, lambda name: name in counts or name in exact)
        )
        self.timed: Callable[[Expr], bool] = memoized_fold(partial(_holds, {"time"}))
        self.has_sum: Callable[[Expr], bool] = memoized_fold(partial(_holds, {"add", "sub", "rem"}))
        self.size: Callable[[Expr], Expr] = memoized_fold(size_of_terms)

    def add(self, node: Expr, args: list[Expr]) -> Expr:
        node = rebuilt(node, args)
        if node.op not in _JUMPS or self.timed(node) or self.is_safe(node):
            return node
        tested = self.tested(node)
        return node if self.agree(node, tested) else tested

    def is_safe(self, node: Expr) -> bool:
        """Whether floats give the exact result without a test for ties."""
        sides = [self.bound(side) for side in node.args]
        needed = _Accuracy.EXACT if node.op == "rem" else _Accuracy.ROUNDED_ONCE
        if min(map(self.accuracy, sides)) >= needed:
            return True
        # Without a sum, rounding changes no sign.
        signs_only = ZERO in sides and not any(map(self.has_sum, sides))
        return node.op in CONDITIONS and (sides[0] is sides[-1] or signs_only)

    def agree(self, node: Expr, tested: Expr) -> bool:
        """Whether the test changes nothing. A linear condition on one count has only one tie."""
        plain, careful = self.bound(node), self.bound(tested)
        if plain.op in CONDITIONS:
            difference = plain.args[0] - plain.args[1]
            form = linear_forms([difference]).get(difference)
            if form and len(form.weights) == 1:
                ((name, weight),) = form.weights.items()
                if weight and name in self.counts:
                    nearest = round(-form.constant / weight, 0)
                    plain, careful = bind([plain, careful], {name: nearest})
        return plain is careful

    def tested(self, node: Expr) -> Expr:
        a, b = node.args[0], node.args[-1]
        if node.op in _TRUE_AT_A_TIE:
            return apply("or", node, self.tie(a, b))
        if node.op in _FALSE_AT_A_TIE:
            return apply("and", node, apply("not", self.tie(a, b)))
        ratio = a / b if node.op == "rem" else a
        nearest = apply("floor", ratio + 0.5)
        return apply("if", self.tie(ratio, nearest), ZERO if node.op == "rem" else nearest, node)

    def tie(self, a: Expr, b: Expr) -> Expr:
        """The inequality is strict, so that infinity ties with nothing."""
        return apply("lt", apply("abs", a - b), (self.size(a) + self.size(b)) * ROUNDING)


def _holds(operations: set[str], node: Expr, args: list[bool]) -> bool:
    return node.op in operations or any(args)


def _accuracy(
    is_held_exactly: Callable[[str], bool], node: Expr, args: list[_Accuracy]
) -> _Accuracy:
    if node.op == "number":
        return _accuracy_of_number(node.value)
    if node.op in WHOLE_VALUED or is_held_exactly(node.name):
        return _Accuracy.EXACT
    if node.op == "if":
        return min(args[1:])
    if min(args, default=_Accuracy.INEXACT) == _Accuracy.EXACT:
        if node.op in _KEEP_EXACT:
            return _Accuracy.EXACT
        if node.op == "div":
            return _Accuracy.ROUNDED_ONCE
    return _Accuracy.INEXACT


def _accuracy_of_number(value: float) -> _Accuracy:
    """Short binary fractions are exact, and short decimal ones are as somebody typed them."""
    if abs(value) < 2**53 and (value * 2**8).is_integer():
        return _Accuracy.EXACT
    return _Accuracy.ROUNDED_ONCE if float(f"{value:.12g}") == value else _Accuracy.INEXACT


def _is_tie(node: Expr) -> bool:
    match node:
        case Expr(op="lt", args=[Expr(op="abs"), Expr(op="mul", args=[_, tolerance])]):
            return tolerance is number(ROUNDING)
    return False


def size_of_terms(node: Expr, sizes: list[Expr]) -> Expr:
    """For `fold`: the node's size if no terms cancelled. Its rounding error is in proportion."""
    match node.op:
        case "add" | "sub":
            return sizes[0] + sizes[1]
        case "mul":
            return sizes[0] * sizes[1]
        case "div":
            return sizes[0] / apply("abs", node.args[1])
        case "neg" | "abs" | "rem":
            return sizes[0]
        case "if":
            return apply("if", node.args[0], *sizes[1:])
        case "min" | "max":
            return apply("if", apply("eq", node, node.args[0]), *sizes)
    return apply("abs", node)
