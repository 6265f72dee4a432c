"""Distinct states, and the steps that the network could take from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.evaluator import Evaluator, scope_of
from schemas.archive.format import CONTINUES
from schemas.arrays import Array, Floats, Ints
from schemas.expression import Expr, total
from schemas.jit import inlined, kernel
from schemas.network import Network
from schemas.steps import Steps

_MIX = np.uint64(0x9E3779B97F4A7C15)
_VALUES_AT_ONCE = 1 << 22


@kernel
def _number(bits: Array, hashes: Array, table: Array, number: Ints, first: Ints) -> int:
    """Number the columns of `bits` in order of first appearance, with an open hash table."""
    for row in bits:
        for i in range(len(hashes)):
            mixed = (hashes[i] ^ row[i] ^ row[i] >> np.uint64(32)) * _MIX
            hashes[i] = mixed ^ mixed >> np.uint64(29)
    mask, count = len(table) - 1, 0
    for i in range(len(hashes)):
        place = np.int64(hashes[i] * _MIX >> np.uint64(32)) & mask
        while table[place] and not _same(bits, hashes, i, first[table[place] - 1]):
            place = (place + 1) & mask
        if not table[place]:
            first[count] = i
            count += 1
            table[place] = count
        number[i] = table[place] - 1
    return count


@inlined
def _same(bits: Array, hashes: Array, i: int, j: int) -> bool:
    same = bool(hashes[i] == hashes[j])
    for s in range(len(bits) if same else 0):
        same &= bits[s, i] == bits[s, j]
    return same


def distinct(states: Floats) -> tuple[Floats, Ints]:
    """The distinct columns, and which of them each column is."""
    states, count = np.ascontiguousarray(states + 0.0), states.shape[1]
    table = np.zeros(2 << count.bit_length(), np.int32)
    number, first = np.empty((2, count), np.int64)
    found = _number(states.view(np.uint64), np.zeros(count, np.uint64), table, number, first)
    return states.take(first[:found], axis=1), number


def add_up(keys: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The distinct columns whose total weight is not zero, and those totals."""
    keys, which = distinct(keys)
    totals = np.bincount(which, weight, keys.shape[1]).astype(float)
    return keys[:, totals != 0], totals[totals != 0]


class Hop(NamedTuple):
    """Every step that can be taken from some states, in the order of those states."""

    source: Ints
    chance: Floats
    states: Floats  # where each leads
    a0: Floats  # of the sources


class JumpChain:
    """States here hold only the values in `scope`: those that the rates or the observables use."""

    def __init__(self, network: Network, observables: Sequence[Expr]) -> None:
        self.scope = scope_of(network, [*network.propensities, *observables])
        self.rates = Evaluator(network, network.propensities, self.scope)
        self._total = Evaluator(network, [total(network.propensities)], self.scope)
        self._changes = network.dense_changes(self.scope)
        # How many states one hop may start from.
        self.most_states = max(
            1, _VALUES_AT_ONCE // (self._changes.size + self._changes.shape[1] + 1)
        )

    def states(self, steps: Steps) -> Floats:
        return self._total.inputs(steps)

    def a0(self, states: Floats) -> Floats:
        return np.asarray(self._total.on(states)[0])

    def exponentials(self, steps: Steps) -> Floats:
        """-ln(u) of each step's draw."""
        draws: Floats = self._total.along(steps)[0] * steps.dwell
        cut = steps.segments.ending != CONTINUES
        draws[steps.segments.stop[cut] - 1] = -np.log(steps.segments.uniform[cut])
        return draws

    def hop(self, states: Floats) -> Hop:
        rates = self.rates.on(states).T
        a0 = rates.sum(axis=1)
        source, reaction = np.nonzero(rates > 0)
        reached = states.take(source, axis=1) + self._changes.take(reaction, axis=1)
        return Hop(source, rates[source, reaction] / a0[source], reached, a0)
