"""The generator L of the Markov process, as expressions that need no neighbour in memory."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from schemas.arrays import Floats
from schemas.expressions.calculus import Linear, linear_forms
from schemas.expressions.trees import ZERO, Expr, apply, names_in, number, substitute, symbol, total
from schemas.model.network import Network


def moves(network: Network, names: set[str]) -> Iterator[tuple[Expr, dict[Expr, Expr]]]:
    """Each distinct change of the named species: its total rate, and the counts after it."""
    rates: dict[tuple[tuple[str, int], ...], list[Expr]] = {}
    for reaction, rate in zip(network.model.reactions, network.propensities, strict=True):
        change = tuple(sorted(item for item in reaction.change.items() if item[0] in names))
        rates.setdefault(change, []).append(rate)
    for change, alike in rates.items():
        yield total(alike), {symbol(name): symbol(name) + count for name, count in change}


def reaction_effects(network: Network, weights: Mapping[str, float]) -> Floats:
    """What each reaction adds to a weighted sum of species."""
    return network.effect({network.index[name]: w for name, w in weights.items()}, float)[2:]


def difference(
    here: Expr, there: Expr, forms: Mapping[Expr, Linear], after: dict[Expr, Expr]
) -> Expr:
    """How a move changes an expression: by a constant, if it is among the linear `forms`."""
    if here not in forms:
        return there - here
    counts = linear_forms(list(after.values()))
    weights = forms[here].weights
    return number(sum(weights.get(s.name, 0) * counts[new].constant for s, new in after.items()))


def weighted(weight: Expr, value: Expr) -> Expr:
    """Their product, which is zero with the weight even if the value is no number there."""
    if value.op == "number":
        return weight * value
    return apply("if", weight, weight * value, ZERO)


def generator(
    network: Network, functions: Sequence[Expr], partial: Collection[Expr] = ()
) -> list[Expr]:
    """Lg = sum_j a_j (g(x + nu_j) - g(x)) for each g.

    Those in `partial` may be no number in states that cannot be reached.
    """
    terms: list[list[Expr]] = [[] for _ in functions]
    forms = linear_forms(functions)
    for rate, after in moves(network, names_in(*functions)):
        shifted = substitute(functions, after) if after else functions
        for collected, here, there in zip(terms, functions, shifted, strict=True):
            if there is not here:
                step = difference(here, there, forms, after)
                collected.append(weighted(rate, step) if here in partial else rate * step)
    return [sum(collected, ZERO) for collected in terms]
