"""The propensities that BioNetGen's own stochastic simulator gives to each kind of rate law."""

from collections.abc import Callable, Sequence

from schemas.errors import AllstepsError
from schemas.expressions.trees import Expr, apply, total

# Each reactant as (its amount, its amount less the molecules that the reaction has already taken).
Reactants = Sequence[tuple[Expr, Expr]]


def elementary(rate: Expr, reactants: Reactants) -> Expr:
    """The file's rate holds any symmetry factor, so identical reactants give k*X*(X - 1)."""
    for _, available in reactants:
        rate = rate * available
    return rate


def _saturation(constants: Sequence[Expr], reactants: Reactants) -> Expr:
    if not 1 <= len(constants) <= len(reactants) + 1:
        raise AllstepsError("Sat takes a rate, and at most one constant for each reactant.")
    rate, *halves = constants
    if halves:  # with none, the law is of order zero
        rate = elementary(rate, reactants)
    for half, (amount, _) in zip(halves, reactants, strict=False):
        rate = rate / (half + amount)
    return rate


def _michaelis_menten(constants: Sequence[Expr], reactants: Reactants) -> Expr:
    """In terms of the free substrate, which is the total less what the enzyme has bound."""
    if len(constants) != 2 or len(reactants) < 2:
        raise AllstepsError("MM takes kcat and Km, and a substrate and an enzyme as reactants.")
    kcat, km = constants
    substrate, enzyme = reactants[0][0], total(amount for amount, _ in reactants[1:])
    excess = substrate - km - enzyme
    root = apply("sqrt", excess * excess + substrate * km * 4)
    # Two forms of one root, each used where it does not cancel.
    scarce, plentiful = substrate * km * 2 / (root - excess), (excess + root) / 2
    free = apply("if", apply("lt", excess, 0), scarce, plentiful)
    return kcat * enzyme * free / (km + free)


def _hill(constants: Sequence[Expr], reactants: Reactants) -> Expr:
    if len(constants) != 3 or not reactants:
        raise AllstepsError("Hill takes a rate, a constant and an exponent, and a reactant.")
    rate, half, exponent = constants
    power = reactants[0][0] ** exponent
    return elementary(rate * power / (half**exponent + power), reactants[1:])


NAMED_LAWS: dict[str, Callable[[Sequence[Expr], Reactants], Expr]] = {
    "Sat": _saturation,
    "MM": _michaelis_menten,
    "Hill": _hill,
}
