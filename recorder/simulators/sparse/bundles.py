"""The tables that a large network runs from, with nothing compiled for the model.

A run's *registers* hold its counts, and after them every intermediate result of the laws that are
not elementary. Each propensity is then a coefficient times two registers. Reactions that differ
only in the coefficient form one *bundle*, which a method updates and draws as a whole.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from recorder.simulators.sparse.draws import Draws
from schemas.arrays import Floats, Indices
from schemas.bulk import in_bulk
from schemas.expressions.trees import Expr, bind
from schemas.kernels.compiler import compile_program
from schemas.kernels.jit import inlined
from schemas.kernels.machine import operate
from schemas.model.network import Changes, MassAction, Network

# No product of two counts and such a coefficient overflows, nor does a sum of them.
_LARGEST_COEFFICIENT = 1e250


class Lists(NamedTuple):
    """List i is `items[start[i] : start[i + 1]]`."""

    start: Indices
    items: Indices

    @staticmethod
    def of(lists: Sequence[Sequence[int]]) -> "Lists":
        start = np.cumsum([0, *map(len, lists)]).astype(np.uint32)
        return Lists(start, np.fromiter(chain.from_iterable(lists), np.uint32))

    @staticmethod
    def inverse(lists: Iterable[Iterable[int]], count: int) -> "Lists":
        """For each number below `count`, which of the lists hold it."""
        holders: list[list[int]] = [[] for _ in range(count)]
        for i, items in enumerate(lists):
            for item in items:
                holders[item].append(i)
        return Lists.of(holders)


class Laws(NamedTuple):
    """A program that keeps all its results, so a new count redoes only what follows from it."""

    code: Indices
    outputs: Indices  # the registers of the propensities, then of the laws that a guard overrides
    propensities: int  # how many of the outputs are
    instructions: Lists  # for each species, the rows of `code` that depend on it
    affected: Lists  # and the outputs that do


class Bundles(NamedTuple):
    """Bundle b has the rate `coefficient[b] * first * (second - offset[b])`, from two registers.

    `first` is the one that fewer bundles read, and the bundles are in the order of that.
    """

    coefficient: Floats
    first: Indices
    second: Indices
    offset: Floats
    members: Lists  # reactions
    cumulative: Floats  # beside `members.items`, the running sum of coefficients in the bundle
    readers: Lists  # for each register, the bundles that read it


class Tables(NamedTuple):
    changes: Changes
    laws: Laws
    bundles: Bundles
    registers: Floats  # the counts are zero, the code has not run, and the last register is 1
    draws: Draws

    @staticmethod
    @in_bulk()
    def compile(network: Network, overridden: Sequence[Expr]) -> "Tables":
        model, products = network.model, network.mass_action
        others = [j for j, product in enumerate(products) if not is_elementary(product)]
        guarded = bind([model.reactions[j].propensity for j in others], model.constants)
        laws, registers = _compile_laws(network, guarded, overridden)
        one = len(registers) - 1
        evaluated = dict(zip(others, laws.outputs.tolist(), strict=False))
        terms: dict[tuple[int, int, int], list[tuple[float, int]]] = {}
        for j, product in enumerate(products):
            if product is None or j in evaluated:
                terms.setdefault((evaluated[j], one, 0), []).append((1.0, j))
            elif product.coefficient:
                a, b, *_ = [*sorted(network.index[name] for name, _ in product.factors), one, one]
                offset = sum(offset for _, offset in product.factors)
                terms.setdefault((a, b, offset), []).append((product.coefficient, j))
        return Tables(network.changes, laws, _bundle(terms, one), registers, Draws.empty())

    def fresh(self) -> "Tables":
        """With registers and draws of its own, as each thread needs."""
        return self._replace(registers=self.registers.copy(), draws=Draws.empty())


def is_elementary(product: MassAction | None) -> bool:
    """Whether it is k, kX, kXY or kX(X - 1): always valid, and never falling as counts rise."""
    if product is None or not 0 <= product.coefficient < _LARGEST_COEFFICIENT:
        return False
    match product.factors:
        case () | ((_, 0),) | ((_, 0), (_, 0)):
            return True
        case ((x, 0), (y, 1)) | ((x, 1), (y, 0)):
            return x == y
    return False


def _compile_laws(
    network: Network, propensities: Sequence[Expr], overridden: Sequence[Expr]
) -> tuple[Laws, Floats]:
    species = len(network.names)
    program = compile_program([*propensities, *overridden], network.inputs)
    # The compiler reuses registers. Give each instruction its own, and note the counts behind it.
    latest = list(range(len(program.registers)))
    reads = [frozenset([r] if r < species else []) for r in latest]
    code = []
    for op, result, *operands in program.code.tolist():
        a, b, c = (latest[r] for r in operands)
        latest[result] = len(reads)
        code.append([op, len(reads), a, b, c])
        reads.append(reads[a] | reads[b] | reads[c])
    outputs = [latest[r] for r in program.outputs]
    laws = Laws(
        code=np.array(code, np.uint32).reshape(-1, 5),
        outputs=np.array(outputs, np.uint32),
        propensities=len(propensities),
        instructions=Lists.inverse(reads[len(latest) :], species),
        affected=Lists.inverse((reads[r] for r in outputs), species),
    )
    return laws, np.concatenate([program.registers, np.zeros(len(code)), [1.0]])


def _bundle(terms: dict[tuple[int, int, int], list[tuple[float, int]]], one: int) -> Bundles:
    a, b, offset = np.array(list(terms), np.uint32).reshape(-1, 3).T
    degree = np.bincount(np.concatenate([a, b]), minlength=one + 1)
    swapped = (degree[a] > degree[b]) & (b != one)
    first, second = np.where(swapped, b, a), np.where(swapped, a, b)
    order = np.argsort(first, kind="stable")
    first, second, unordered = first[order], second[order], list(terms.values())
    # The likeliest reaction first, for a short search.
    members = [sorted(unordered[i], reverse=True) for i in order.tolist()]
    sums = [list(accumulate(coefficient for coefficient, _ in bundle)) for bundle in members]
    factors = ({a, b} - {one} for a, b in zip(first.tolist(), second.tolist(), strict=True))
    return Bundles(
        coefficient=np.array([running[-1] for running in sums], np.float64),
        first=first,
        second=second,
        offset=offset[order].astype(np.float64),
        members=Lists.of([[j for _, j in bundle] for bundle in members]),
        cumulative=np.fromiter(chain.from_iterable(sums), np.float64),
        readers=Lists.inverse(factors, one + 1),
    )


@inlined
def product(bundles: Bundles, b: int, registers: Floats) -> float:
    return float(registers[bundles.first[b]] * (registers[bundles.second[b]] - bundles.offset[b]))


@inlined
def rate(bundles: Bundles, b: int, registers: Floats) -> float:
    return float(bundles.coefficient[b] * product(bundles, b, registers))


@inlined
def member(bundles: Bundles, b: int, registers: Floats, target: float) -> int:
    """The reaction that `target` falls on, when it is uniform below the bundle's rate."""
    scale = product(bundles, b, registers)
    k, last = np.uint64(bundles.members.start[b]), bundles.members.start[b + 1] - 1
    while k < last and bundles.cumulative[k] * scale <= target:
        k += np.uint64(1)
    return int(bundles.members.items[k])


@inlined
def recompute(laws: Laws, species: int, registers: Floats) -> None:
    """Bring the laws up to date with a new count."""
    code, (start, rows) = laws.code, laws.instructions
    for i in range(start[species], start[species + 1]):
        k = rows[i]
        a, b, c = registers[code[k, 2]], registers[code[k, 3]], registers[code[k, 4]]
        registers[code[k, 1]] = operate(code[k, 0], a, b, c)
