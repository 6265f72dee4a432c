"""Names that stand for formulas, written out wherever they are used."""

from collections.abc import Mapping

from recorder.readers import limits
from schemas.expressions.trees import Expr, fold, substitute, symbol
from schemas.model.draws import typical_value
from schemas.model.resolved import evaluation_order


def resolve(definitions: Mapping[str, Expr]) -> dict[Expr, Expr]:
    """The replacement for each defined symbol, itself free of defined symbols."""
    resolved: dict[Expr, Expr] = {}
    for name in evaluation_order(definitions):
        resolved[symbol(name)] = substitute([definitions[name]], resolved)[0]
    sizes: list[int] = fold(list(resolved.values()), lambda node, operands: 1 + sum(operands))
    for defined, size in zip(resolved, sizes, strict=True):
        if size > limits.MAX_OPERATIONS:
            raise limits.too_long(f"The formula for '{defined.name}'")
    return resolved


def evaluate(formulas: Mapping[str, Expr]) -> dict[str, float]:
    """The values of formulas that use only each other. A draw is at its median."""
    known: dict[str, float] = {}
    for name in evaluation_order(formulas):
        known[name] = typical_value(formulas[name], known)
    return known
