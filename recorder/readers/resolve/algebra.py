"""Take a rate law apart into terms and factors, and read off how it depends on a species."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import partial

from schemas.expressions.trees import ONE, ZERO, Expr, fold, number

Factors = Counter[Expr]  # each with its whole exponent

MINUS = number(-1)
_HIGHEST_ORDER = 1e9


def needs_any(rate: Expr, names: Iterable[str]) -> bool:
    """Whether the rate is zero, by its form, when one of these species is absent."""

    def vanishes(node: Expr, operands: list[bool], name: str) -> bool:
        if node.op in ("mul", "min"):
            return any(operands)
        if node.op in ("add", "sub", "max"):
            return all(operands)
        if node.op in ("div", "pow", "neg", "abs", "sqrt"):
            return operands[0] and not (node.op == "pow" and node.args[1].value < 0)
        if node.op == "if":
            return all(operands[1:])
        return node is ZERO or node.name == name

    return any(fold([rate], partial(vanishes, name=name))[0] for name in names)


def terms_of(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """The terms of a sum that are added, and those that are subtracted."""
    gains: list[Expr] = []
    losses: list[Expr] = []
    stack = [(expr, False)]
    while stack:
        node, subtracted = stack.pop()
        if node.op == "add" or (node.op == "sub" and not subtracted):
            stack += [(node.args[1], subtracted or node.op == "sub"), (node.args[0], subtracted)]
            continue
        factors = factors_of(node)
        negative = bool(factors.pop(MINUS, 0) % 2)
        (gains if negative == subtracted else losses).append(
            product_of(factors) if negative else node
        )
    return gains, losses


def factors_of(expr: Expr) -> Factors:
    factors: Factors = Counter()
    stack = [(expr, 1)]
    while stack:
        node, power = stack.pop()
        if node.op in ("mul", "div"):
            stack += [(node.args[1], power if node.op == "mul" else -power), (node.args[0], power)]
        elif node.op == "pow" and node.args[1].value in (-2, -1, 2, 3, 4):
            stack.append((node.args[0], power * int(node.args[1].value)))
        elif node.op == "neg" or node.value < 0:
            factors[MINUS] += power
            stack.append((node.args[0] if node.args else number(-node.value), power))
        elif node is not ONE:
            factors[node] += power
    return factors


def multiplied(a: Factors, b: Factors) -> Factors:
    """Equal factors cancel, so that `S*(1 - P/S)` has a reverse rate even at S = 0."""
    product = a.copy()
    product.update(b)
    return product


def product_of(factors: Factors) -> Expr:
    if factors[ZERO] > 0:
        return ZERO
    result = ONE
    for factor, power in sorted(factors.items(), key=lambda item: item[1] < 0):
        if factor is MINUS:
            continue
        for repeat in [factor] * abs(power) if abs(power) <= 4 else [factor ** abs(power)]:
            result = result * repeat if power > 0 else result / repeat
    return -result if factors[MINUS] % 2 else result


def order_in(rate: Expr, name: str) -> int:
    """The highest power of the species in the rate, denominators apart."""

    def visit(node: Expr, orders: list[float]) -> float:
        if node.op == "mul":
            return sum(orders)
        if node.op == "div":
            return orders[0]
        if node.op == "pow":
            return orders[0] * max(node.args[1].value, 1)
        return max(orders, default=node.name == name)

    return math.ceil(min(_HIGHEST_ORDER, fold([rate], visit)[0]))
