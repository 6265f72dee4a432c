"""How much likelier the tilts of a model make its steps (Girsanov's formula for jump processes)."""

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
# Of a run's log weight, for each part of a stay over which a rate is integrated.
_TOLERANCE = 1e-7


class Stays(NamedTuple):
    """Each has a column for each stay."""

    inputs: Floats  # the values, and then the time
    rates: Floats  # the true ones, by reaction
    cells: Floats  # by tilt
    others: Floats  # by the further expressions that were asked for


class Likelihood:
    def __init__(self, network: Network, others: Sequence[Expr] = ()) -> None:
        model = network.model
        self._logs = [tilt.log_factors(model.reaction_names) for tilt in model.tilts]
        self._excess = [np.ascontiguousarray(np.exp(logs).T - 1) for logs in self._logs]
        outputs = bind([*(tilt.cell() for tilt in model.tilts), *others], model.constants)
        self._program = compile_program([*network.propensities, *outputs], network.inputs)
        self._cuts = np.cumsum([len(model.reactions), len(model.tilts)])
        width = len(network.inputs) + len(self._program.outputs)
        largest = np.max([np.abs(excess).max(axis=1) for excess in self._excess], axis=0)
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
        _add_rates(stays.rates, stays.cells[tilt].astype(np.uint32), self._excess[tilt], added)
        return added

    def log_ratio(self, stays: Stays, tilt: int, reaction: Array, dwell: Floats) -> Floats:
        """Of each step's likelihood with a tilt to that without."""
        ratio = self.added_rate(stays, tilt)
        _log_ratio(stays.cells[tilt], self._logs[tilt], reaction, dwell, ratio)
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
def _add_rates(rates: Floats, cells: Indices, excess: Floats, added: Floats) -> None:
    for j in range(len(rates)):
        rate, by_cell = rates[j], excess[j]
        for i in range(len(added)):
            added[i] += by_cell[cells[i]] * rate[i]


@kernel
def _log_ratio(cells: Floats, logs: Floats, reaction: Array, dwell: Floats, added: Floats) -> None:
    """In place of the added rates. Those need not be valid in a stay of no length."""
    for i in range(len(added)):
        jump = logs[int(cells[i]), reaction[i]] if reaction[i] >= 0 else 0.0
        added[i] = jump - added[i] * dwell[i] if dwell[i] > 0 else jump
