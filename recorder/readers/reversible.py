"""Net rate laws, split into the two propensities whose difference they are.

The deterministic limit is the same whether or not a law is split, but the noise is not. So a
difference is split only where its negative part behaves like the reverse reaction: it stops
without a product and goes on without the reactants. `X*(X - 1)` counts pairs and `X*(N - X)`
counts free room; neither is a net law.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from schemas.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    bind,
    fold,
    names_in,
    number,
    symbol,
    total,
    uses_time,
    walk,
)

Factors = Counter[Expr]  # each with its whole exponent

_MINUS = number(-1)
_MAX_NESTING = 20  # of sums and pieces within one another
_MAX_DIFFERENCES = 12  # among the factors of one product
_HIGHEST_ORDER = 1e9
_TRIAL_COUNTS = (2, 3, 4, 5, 10, 1e3, 1e6, 1e12)


@dataclass(frozen=True)
class Participants:
    """The species of a reaction with their stoichiometries. Reactions change no `fixed` one."""

    reactants: Counter[str]
    products: Counter[str]
    fixed: set[str]

    def among(self, *exprs: Expr) -> set[str]:
        return names_in(*exprs) & {*self.reactants, *self.products}

    @property
    def made(self) -> set[str]:
        return set(self.products - self.reactants)

    @property
    def changed(self) -> set[str]:
        return {*self.made, *(self.reactants - self.products)} - self.fixed


@dataclass(frozen=True)
class Split:
    """The law is `forward - reverse`. It is `doubtful` if it may hide a further reverse rate."""

    forward: Expr
    reverse: Expr = ZERO
    doubtful: bool = False

    @property
    def is_net(self) -> bool:
        return self.reverse is not ZERO


def split_net_law(law: Expr, species: Participants) -> Split:
    split = _split(law, Counter(), species, 0)
    if not split.is_net:
        return Split(law, doubtful=split.doubtful)
    again = _split(split.forward, Counter(), species, 0)
    return Split(split.forward, split.reverse, again.is_net)


def is_unmistakable(split: Split, species: Participants) -> bool:
    """Whether each direction needs its own side of the reaction and has its own constant."""
    shared = {symbol(name) for name in (*species.reactants, *species.products)}
    forward, reverse = (
        {node for node in walk([rate]) if not node.args} - shared
        for rate in (split.forward, split.reverse)
    )
    return (
        _needs_any(split.forward, species.reactants)
        and _needs_any(split.reverse, species.made)
        and bool(forward - reverse and reverse - forward)
    )


def idle_catalysts(reverse: Expr, species: Participants) -> Counter[str]:
    """The molecules on both sides that the reverse rate does without.

    In `M -> M + P; k*M - d*P`, P decays whether or not there is an M.
    """
    needed = Counter({name: _order(reverse, name) for name in species.products})
    return species.reactants & (species.products - needed)


def _order(rate: Expr, name: str) -> int:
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


def _split(expr: Expr, outer: Factors, species: Participants, nesting: int) -> Split:
    """Split `outer * expr` at the one factor of `expr` that holds a net difference."""
    own = _factors(expr)
    whole = _times(outer, own)
    candidates = [f for f, power in own.items() if power == 1 and _may_be_net(f, species)]
    if nesting > _MAX_NESTING or len(candidates) > _MAX_DIFFERENCES:
        return Split(_product(whole), doubtful=bool(candidates))
    splits = [
        _split_factor(factor, _times(whole, Counter({factor: -1})), species, nesting + 1)
        for factor in candidates
    ]
    nets = [split for split in splits if split.is_net]
    if len(nets) == 1:
        return nets[0]
    return Split(_product(whole), doubtful=bool(nets) or any(s.doubtful for s in splits))


def _may_be_net(factor: Expr, species: Participants) -> bool:
    if factor.op not in ("add", "sub", "if") or not species.among(factor):
        return False
    return any(node.op in ("sub", "neg") or node.value < 0 for node in walk([factor]))


def _split_factor(factor: Expr, outer: Factors, species: Participants, nesting: int) -> Split:
    if factor.op == "if":
        condition = factor.args[0]
        then, otherwise = (_split(piece, outer, species, nesting) for piece in factor.args[1:])
        net = then.is_net or otherwise.is_net
        return Split(
            apply("if", condition, then.forward, otherwise.forward),
            apply("if", condition, then.reverse, otherwise.reverse) if net else ZERO,
            then.doubtful or otherwise.doubtful,
        )
    gains, losses = _terms(factor)
    if outer[_MINUS] % 2:
        gains, losses, outer = losses, gains, _times(outer, Counter([_MINUS]))
    if losses:
        return _split_difference(gains, losses, outer, species)
    parts = [_split(term, outer, species, nesting) for term in gains]
    return Split(
        total(part.forward for part in parts),
        total(part.reverse for part in parts),
        any(part.doubtful for part in parts),
    )


def _split_difference(
    gains: list[Expr], losses: list[Expr], outer: Factors, species: Participants
) -> Split:
    gains, losses = _join_combinations(gains, losses, species)
    forwards, reverses = (
        [_product(_times(outer, _factors(term))) for term in terms] for terms in (gains, losses)
    )
    forward, reverse = total(forwards), total(reverses)
    used_up = species.reactants.keys() - species.products.keys()
    one_sided = not (gains and losses)
    if one_sided or _takes_another(gains, losses, species) or _needs_any(reverse, used_up):
        return Split(forward - reverse)
    goes_back = _needs_any(reverse, species.made) or species.made <= species.fixed
    # An added term that behaves like the reverse reaction may be a part of its rate.
    mixed = len(gains) > 1 and any(
        _needs_any(rate, species.made) and not names_in(rate) & used_up
        for rate in (forwards if used_up else ())
    )
    if goes_back and not mixed and not _is_offset(gains, losses, forward, species):
        return Split(forward, reverse)
    return Split(forward - reverse, doubtful=True)


def _takes_another(gains: list[Expr], losses: list[Expr], species: Participants) -> bool:
    """Whether this is `X - 1`, of a reactant that is taken repeatedly."""
    gain, loss = total(gains), total(losses)
    return loss.op == "number" and loss.value < species.reactants[gain.name]


def _join_combinations(
    gains: list[Expr], losses: list[Expr], species: Participants
) -> tuple[list[Expr], list[Expr]]:
    """Make one term of each multiplied-out count of combinations, such as `k*X^2 - k*X`."""
    alike: dict[frozenset[str], tuple[list[Expr], list[Expr]]] = {}
    for side, terms in enumerate((gains, losses)):
        for term in terms:
            alike.setdefault(frozenset(names_in(term)), ([], []))[side].append(term)
    gains, losses = [], []
    for added, subtracted in alike.values():
        if _counts_combinations(total(added), total(subtracted), species):
            added, subtracted = [total(added) - total(subtracted)], []
        elif _counts_combinations(total(subtracted), total(added), species):
            added, subtracted = [], [total(subtracted) - total(added)]
        gains, losses = gains + added, losses + subtracted
    return gains, losses


def _counts_combinations(gain: Expr, loss: Expr, species: Participants) -> bool:
    """Whether `gain - loss` is zero with one molecule of some species, and never less with more."""
    trial = {n: math.sqrt(2 + i) for i, n in enumerate(sorted(names_in(gain, loss)))}

    def excess(name: str, count: float) -> float:
        more, less = (side.value for side in bind([gain, loss], trial | {name: count}))
        return 0 if math.isclose(more, less) else more - less

    if ZERO in (gain, loss) or uses_time(gain, loss):
        return False
    return any(
        excess(name, 1) == 0 and all(excess(name, count) >= 0 for count in _TRIAL_COUNTS)
        for name in species.among(gain)
    )


def _is_offset(gains: list[Expr], losses: list[Expr], forward: Expr, species: Participants) -> bool:
    """Whether this measures a species against a level, as `N - X` and `1 - X/K` do."""
    if not species.among(*losses):
        return all(_is_bare(term) for term in gains)
    if any(p < 0 and f.name in species.reactants for t in losses for f, p in _factors(t).items()):
        return False  # the distance from equilibrium, 1 - P/(S*K)
    if len(gains) == 1 and not _is_bare(gains[0]):
        shared = _factors(gains[0]).items()
        if all(_factors(term)[f] * p >= p * p for term in losses for f, p in shared):
            return True  # multiplied out, as in r*X - r*X*X/K
    if species.among(*gains):
        return False
    scaled = bool(names_in(forward) & species.changed)
    return scaled or gains == [ONE] or all(_is_bare(term) for term in losses)


def _is_bare(term: Expr) -> bool:
    """Whether the term has no rate constant of its own. A small whole factor is a stoichiometry."""
    factors = {f: p for f, p in _factors(term).items() if f.value not in (2, 3, 4)}
    return list(factors.values()) == [1] and next(iter(factors)).op in ("symbol", "add")


def _needs_any(rate: Expr, names: Iterable[str]) -> bool:
    """Whether the rate is zero, by its form, when one of these species is absent."""

    def vanishes(node: Expr, operands: list[bool], name: str) -> bool:
        if node.op in ("mul", "min"):
            return any(operands)
        if node.op in ("add", "sub", "max"):
            return all(operands)
        if node.op in ("div", "pow", "neg", "abs", "sqrt"):
            return operands[0]
        if node.op == "if":
            return all(operands[1:])
        return node is ZERO or node.name == name

    return any(fold([rate], partial(vanishes, name=name))[0] for name in names)


def _terms(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """The terms of a sum that are added, and those that are subtracted."""
    gains: list[Expr] = []
    losses: list[Expr] = []
    stack = [(expr, False)]
    while stack:
        node, subtracted = stack.pop()
        if node.op == "add" or (node.op == "sub" and not subtracted):
            stack += [(node.args[1], subtracted or node.op == "sub"), (node.args[0], subtracted)]
            continue
        factors = _factors(node)
        negative = bool(factors.pop(_MINUS, 0) % 2)
        (gains if negative == subtracted else losses).append(
            _product(factors) if negative else node
        )
    return gains, losses


def _factors(expr: Expr) -> Factors:
    factors: Factors = Counter()
    stack = [(expr, 1)]
    while stack:
        node, power = stack.pop()
        if node.op in ("mul", "div"):
            stack += [(node.args[1], power if node.op == "mul" else -power), (node.args[0], power)]
        elif node.op == "pow" and node.args[1].value in (-2, -1, 2, 3, 4):
            stack.append((node.args[0], power * int(node.args[1].value)))
        elif node.op == "neg" or node.value < 0:
            factors[_MINUS] += power
            stack.append((node.args[0] if node.args else number(-node.value), power))
        elif node is not ONE:
            factors[node] += power
    return factors


def _times(a: Factors, b: Factors) -> Factors:
    """Equal factors cancel, so that `S*(1 - P/S)` has a reverse rate even at S = 0."""
    product = a.copy()
    product.update(b)
    return product


def _product(factors: Factors) -> Expr:
    if factors[ZERO] > 0:
        return ZERO
    result = ONE
    for factor, power in sorted(factors.items(), key=lambda item: item[1] < 0):
        if factor is _MINUS:
            continue
        for repeat in [factor] * abs(power) if abs(power) <= 4 else [factor ** abs(power)]:
            result = result * repeat if power > 0 else result / repeat
    return -result if factors[_MINUS] % 2 else result
