"""How much likelier the tilts of a model make its steps (Girsanov's formula for jump processes)."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from schemas.archive.mean_rates import MeanRates
from schemas.arrays import Array, Floats, Indices
from schemas.expressions.trees import Expr, bind
from schemas.kernels.compiler import compile_program
from schemas.kernels.jit import kernel
from schemas.kernels.machine import evaluate
from schemas.model.network import Network
from schemas.model.tilt import ROUTE

# Few enough to stay in the processor's cache.
_VALUES_AT_ONCE = 1 << 19
# The error allowed in a run's log weight, for each part of a stay over which a rate is integrated.
_TOLERANCE = 1e-7


class Stays(NamedTuple):
    """What the weights need to know of some stays. Each field has a column for each stay."""

    inputs: Floats  # the values, and then the time
    rates: Floats  # the true ones, by reaction
    cells: Floats  # by tilt
    others: Floats  # by the further expressions that were asked for


class _TiltTable(NamedTuple):
    """One tilt, by reaction and cell. A reaction's `added` is zero in all cells or in none."""

    factors: Floats
    logs: Floats
    added: Floats
    slow: float


class Likelihood:
    def __init__(self, network: Network, others: Sequence[Expr] = ()) -> None:
        model = network.model
        self._tables = []
        for tilt in model.tilts:
            factors, added = np.ascontiguousarray(tilt.tables(model.reaction_names).swapaxes(1, 2))
            self._tables.append(_TiltTable(factors, np.log(factors), added, tilt.slow))
        outputs = bind([*(tilt.cell() for tilt in model.tilts), *others], model.constants)
        self._program = compile_program([*network.propensities, *outputs], network.inputs)
        self._cuts = np.cumsum([len(model.reactions), len(model.tilts)])
        width = len(network.inputs) + len(self._program.outputs)
        largest = np.max([table.factors.max(axis=1) for table in self._tables], axis=0)
        tolerances = _TOLERANCE / np.maximum(largest, 1)
        self._means = MeanRates(network, tolerances) if model.timed_reactions else None
        self.most_steps = max(1024, _VALUES_AT_ONCE // width)

    def stays(self, values: Floats, time: Floats, dwell: Floats | None = None) -> Stays:
        """From a row for each value, and the times at which the stays began.

        Rates that depend on time need the `dwell`, and are the means over it.
        """
        inputs = np.empty((len(values) + 1, len(time)))
        inputs[:-1], inputs[-1] = values, time
        stays = Stays(inputs, *np.split(evaluate(self._program, inputs), self._cuts))
        if self._means and dwell is not None:
            stays.rates[self._means.reactions] = self._means(inputs, dwell)
        return stays

    def added_rate(self, stays: Stays, tilt: int) -> Floats:
        """What a tilt adds to the total rate."""
        added = np.zeros(stays.rates.shape[1])
        _add_rates(stays.rates, stays.cells[tilt].astype(np.uint32), self._tables[tilt], added)
        return added

    def log_ratio(self, stays: Stays, tilt: int, reaction: Array, dwell: Floats) -> Floats:
        """For each step, the log of its likelihood under this tilt over that without."""
        ratio = self.added_rate(stays, tilt)
        _log_ratio(stays.rates, stays.cells[tilt], self._tables[tilt], (reaction, dwell), ratio)
        return ratio


_likelihood_of = lru_cache(maxsize=1)(Likelihood)


def added_rates(network: Network, values: Floats, time: Floats) -> Floats:
    """What its own run's tilt adds to the total rate of each stay, which began at this time."""
    likelihood, added = _likelihood_of(network), np.zeros(len(time))
    stays = likelihood.stays(values, time)
    for k in range(len(stays.cells)):
        own = values[network.index[ROUTE]] == k if k else True
        np.copyto(added, likelihood.added_rate(stays, k), where=own)
    return added


@kernel
def _add_rates(rates: Floats, cells: Indices, table: _TiltTable, added: Floats) -> None:
    for j in range(len(rates)):
        rate, factors, slow_added = rates[j], table.factors[j], table.added[j]
        for i in range(len(added)):
            added[i] += (factors[cells[i]] - 1) * rate[i]
        for i in range(len(added) if slow_added[0] else 0):
            added[i] += slow_added[cells[i]] if 0 < rate[i] < table.slow else 0.0


@kernel
def _log_ratio(
    rates: Floats, cells: Floats, table: _TiltTable, rows: tuple[Array, Floats], out: Floats
) -> None:
    """`out` has the added rates at first. Those need not be valid in a stay of no length."""
    reaction, dwell = rows
    for i in range(len(out)):
        j, cell, jump = reaction[i], int(cells[i]), 0.0
        if j >= 0 and table.added[j, 0] and rates[j, i] < table.slow:
            jump = math.log(table.factors[j, cell] + table.added[j, cell] / rates[j, i])
        elif j >= 0:
            jump = table.logs[j, cell]
        out[i] = jump - out[i] * dwell[i] if dwell[i] > 0 else jump
