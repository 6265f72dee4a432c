"""Net rate laws, split into the two propensities whose difference they are.

The deterministic limit is the same whether or not a law is split, but the noise is not. So a
difference is split only where its negative part behaves like the reverse reaction: it stops
without a product and, common factors apart, goes on without the reactants. `X*(X - 1)` counts pairs
and `X*(N - X)` counts free room; neither is a net law.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from recorder.readers.resolve.algebra import (
    MINUS,
    Factors,
    factors_of,
    multiplied,
    needs_any,
    order_in,
    product_of,
    terms_of,
)
from schemas.expressions.trees import (
    ONE,
    ZERO,
    Expr,
    apply,
    bind,
    names_in,
    symbol,
    total,
    uses_time,
    walk,
)

_MAX_NESTING = 20  # of sums and pieces within one another
_MAX_DIFFERENCES = 12  # among the factors of one product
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
    def used_up(self) -> set[str]:
        return self.reactants.keys() - self.products.keys()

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


def is_clearly_net(split: Split, species: Participants) -> bool:
    """Whether each direction needs its own side of the reaction and has its own constant."""
    return needs_any(split.reverse, species.made) and _are_two_fluxes(split, species)


def has_reverse_flux(law: Expr, species: Participants, others: Collection[str]) -> bool:
    """Whether it subtracts a flux that `others` drive, with a constant of its own.

    Eliminating a fast intermediate leaves such laws, as `kf*A - kr*C` for `A => B`.
    """
    sums = [f for f, power in factors_of(law).items() if power == 1 and f.op in ("add", "sub")]
    return any(
        _are_two_fluxes(split, species)
        and not needs_any(split.reverse, species.reactants)
        and not names_in(split.reverse).isdisjoint(others)
        for split in (Split(total(gains), total(losses)) for gains, losses in map(terms_of, sums))
    )


def _are_two_fluxes(split: Split, species: Participants) -> bool:
    shared = {symbol(name) for name in (*species.reactants, *species.products)}
    forward, reverse = (
        {node for node in walk([rate]) if not node.args} - shared
        for rate in (split.forward, split.reverse)
    )
    own_constants = bool(forward - reverse and reverse - forward)
    return own_constants and needs_any(split.forward, species.reactants)


def idle_catalysts(reverse: Expr, species: Participants) -> Counter[str]:
    """The molecules on both sides that the reverse rate does without.

    In `M -> M + P; k*M - d*P`, P decays whether or not there is an M.
    """
    needed = Counter({name: order_in(reverse, name) for name in species.products})
    return species.reactants & (species.products - needed)


def _split(expr: Expr, outer: Factors, species: Participants, nesting: int) -> Split:
    """Split `outer * expr` at the one factor of `expr` that holds a net difference."""
    own = factors_of(expr)
    whole = multiplied(outer, own)
    candidates = [f for f, power in own.items() if power == 1 and _may_be_net(f, species)]
    if nesting > _MAX_NESTING or len(candidates) > _MAX_DIFFERENCES:
        return Split(product_of(whole), doubtful=bool(candidates))
    splits = [
        _split_factor(factor, multiplied(whole, Counter({factor: -1})), species, nesting + 1)
        for factor in candidates
    ]
    nets = [split for split in splits if split.is_net]
    if len(nets) == 1:
        return nets[0]
    return Split(product_of(whole), doubtful=bool(nets) or any(s.doubtful for s in splits))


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
    gains, losses = terms_of(factor)
    if outer[MINUS] % 2:
        gains, losses, outer = losses, gains, multiplied(outer, Counter([MINUS]))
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
    def rates(terms: list[Expr]) -> list[Expr]:
        return [product_of(multiplied(outer, factors_of(term))) for term in terms]

    gains, losses = _join_combinations(gains, losses, species)
    brakes = [term for term in losses if _only_slows(term, gains, species)]
    losses = [term for term in losses if term not in brakes]
    forward, reverse = total(rates(gains)) - total(rates(brakes)), total(rates(losses))
    whole = forward - reverse
    if not (gains and losses) or _takes_another(gains, losses, species):
        return Split(whole)
    is_offset = _is_offset(gains, losses, forward, species)
    if needs_any(reverse, species.used_up) and (is_offset or not names_in(*losses) & species.made):
        return Split(whole)
    goes_back = needs_any(reverse, species.made) or species.made <= species.fixed
    # Any of these terms might belong to the other direction.
    mixed = any(needs_any(term, species.used_up) for term in losses) or (
        len(gains) > 1 and any(_could_go_back(rate, species) for rate in rates(gains))
    )
    if goes_back and not (mixed or is_offset):
        return Split(forward, reverse)
    return Split(whole, doubtful=True)


def _only_slows(loss: Expr, gains: list[Expr], species: Participants) -> bool:
    """Whether the term is a part of the forward rate, as `k*A*B` is in `k*A*N - k*A*B`."""
    constants = names_in(loss) - species.among(loss)
    shared = bool(constants) and constants <= names_in(*gains)
    return needs_any(loss, species.used_up) and (shared or not names_in(loss) & species.made)


def _could_go_back(rate: Expr, species: Participants) -> bool:
    used_up = species.used_up
    return bool(used_up) and not names_in(rate) & used_up and needs_any(rate, species.made)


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
    if any(p < 0 and f.name in species.reactants for t in losses for f, p in factors_of(t).items()):
        return False  # the distance from equilibrium, 1 - P/(S*K)
    if names_in(*losses) & species.used_up and names_in(*losses) & species.made:
        return False  # the same, in another form
    if len(gains) == 1 and not _is_bare(gains[0]):
        shared = factors_of(gains[0]).items()
        if all(factors_of(term)[f] * p >= p * p for term in losses for f, p in shared):
            return True  # multiplied out, as in r*X - r*X*X/K
    if species.among(*gains):
        return False
    scaled = bool(names_in(forward) & species.changed)
    return scaled or gains == [ONE] or all(_is_bare(term) for term in losses)


def _is_bare(term: Expr) -> bool:
    """Whether the term has no rate constant of its own. A small whole factor is a stoichiometry."""
    factors = {f: p for f, p in factors_of(term).items() if f.value not in (2, 3, 4)}
    return list(factors.values()) == [1] and next(iter(factors)).op in ("symbol", "add")
