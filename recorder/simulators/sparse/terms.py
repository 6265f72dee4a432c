"""Write each propensity as a factor times an elementary product of counts.

A factor is what has to be evaluated: a whole law, or only a part that events or time change. Many
reactions may share such a part, and then a new count costs them no more than it would without it.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from recorder.simulators.agenda.windows import Rate
from schemas.expressions.cancellation import without_residues
from schemas.expressions.trees import ONE, TIME, Expr, bind, fold, symbol, total
from schemas.model.network import MassAction, Network

# No product of two counts and such a coefficient overflows, nor does a sum of them.
_LARGEST_COEFFICIENT = 1e250
_UNIT = MassAction(1.0, ())


class Terms(NamedTuple):
    products: list[MassAction]
    rates: list[Rate]  # each distinct factor, with the sum of its products
    rate_of: dict[int, int]  # for each reaction that has a factor
    whole: list[int]  # the reactions whose factors are their whole propensities

    @staticmethod
    def of(network: Network) -> "Terms":
        model, found = network.model, list(network.mass_action)
        factors: dict[int, Expr] = {}
        for j, factor, product in _scaled(network):
            found[j] = product if _is_elementary(product) else None
            factors[j] = without_residues(factor)
        whole = [j for j, product in enumerate(found) if not _is_elementary(product)]
        products = [p if p is not None and _is_elementary(p) else _UNIT for p in found]
        factors |= {j: model.reactions[j].propensity for j in whole}
        sharing = defaultdict(list)
        for j, factor in zip(factors, bind(list(factors.values()), model.constants), strict=True):
            sharing[factor].append(j)
        rates = [Rate(f, total(products[j].expression for j in js)) for f, js in sharing.items()]
        rate_of = {j: k for k, reactions in enumerate(sharing.values()) for j in reactions}
        return Terms(products, rates, rate_of, whole)


def _is_elementary(product: MassAction | None) -> bool:
    """Whether it is k, kX, kXY or kX(X - 1): always valid, and never falling as counts rise."""
    if product is None or not 0 <= product.coefficient < _LARGEST_COEFFICIENT:
        return False
    match product.factors:
        case () | ((_, 0),) | ((_, 0), (_, 0)):
            return True
        case ((x, 0), (y, 1)) | ((x, 1), (y, 0)):
            return x == y
    return False


def _scaled(network: Network) -> list[tuple[int, Expr, MassAction | None]]:
    """The reactions that read time or a variable: the factor that does, and the rest of the law."""
    model = network.model
    if not (model.variables or model.timed_reactions):
        return []
    drivers = {TIME, *(symbol(p.name) for p in model.variables)}
    species = set(map(symbol, model.species_names))

    def visit(node: Expr, args: list[_Factored]) -> _Factored:
        driven = node in drivers or any(a.driven for a in args)
        counted = node in species or any(a.counted for a in args)
        if not driven:
            return _Factored(ONE, node, False, counted)
        if node.op == "mul" and (counted or not all(a.driven for a in args)):
            return _Factored(
                args[0].factor * args[1].factor, args[0].rest * args[1].rest, True, counted
            )
        if node.op == "div" and not args[1].counted:
            return _Factored(
                args[0].factor / args[1].factor, args[0].rest / args[1].rest, True, counted
            )
        return _Factored(ONE, node, True, True) if counted else _Factored(node, ONE, True, False)

    splits = {j: s for j, s in enumerate(fold([r.law for r in model.reactions], visit)) if s.driven}
    rests = tuple(replace(model.reactions[j], law=split.rest) for j, split in splits.items())
    products = Network(replace(model, reactions=rests)).mass_action
    return [(j, s.factor, p) for (j, s), p in zip(splits.items(), products, strict=True)]


class _Factored(NamedTuple):
    factor: Expr
    rest: Expr
    driven: bool  # whether the node reads time or a variable
    counted: bool  # and whether it reads a species
