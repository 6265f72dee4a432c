"""Expressions that a kernel evaluates on one run's values, at a time or over a span of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from schemas.arrays import Floats, Indices
from schemas.expressions.trees import TIME, Expr, bind, names_in, symbol, uses_time
from schemas.kernels.compiler import compile_program
from schemas.kernels.intervals import execute_intervals
from schemas.kernels.jit import inlined, subkernel
from schemas.kernels.machine import execute_one
from schemas.model.network import Network


class Formulas(NamedTuple):
    """A program with its own registers, so each thread needs a `fresh` one."""

    code: Indices
    outputs: Indices
    reads: Indices  # which of the run's values its first registers take; time follows them
    point: Floats
    low: Floats
    high: Floats
    timed: bool

    @staticmethod
    def compile(network: Network, expressions: Sequence[Expr]) -> "Formulas":
        bound = bind(expressions, network.model.constants)
        reads = sorted(network.index[name] for name in names_in(*bound))
        code, start, outputs = compile_program(
            bound, [*(symbol(network.names[i]) for i in reads), TIME]
        )
        indices = np.array(reads, np.uint32)
        return Formulas(code, outputs, indices, start, start, start, uses_time(*bound))

    def fresh(self) -> "Formulas":
        return self._replace(point=self.point.copy(), low=self.low.copy(), high=self.high.copy())


@subkernel
def evaluate_at(formulas: Formulas, values: Floats, time: float) -> None:
    """Work out every `result`."""
    for i in range(len(formulas.reads)):
        formulas.point[i] = values[formulas.reads[i]]
    formulas.point[len(formulas.reads)] = time
    execute_one(formulas.code, formulas.point)


@subkernel
def evaluate_over(formulas: Formulas, values: Floats, start: float, stop: float) -> None:
    """Work out all `bounds`."""
    for i in range(len(formulas.reads)):
        formulas.low[i] = formulas.high[i] = values[formulas.reads[i]]
    formulas.low[len(formulas.reads)], formulas.high[len(formulas.reads)] = start, stop
    execute_intervals(formulas.code, formulas.low, formulas.high)


@inlined
def result(formulas: Formulas, k: int) -> float:
    return float(formulas.point[formulas.outputs[k]])


@inlined
def bounds(formulas: Formulas, k: int) -> tuple[float, float]:
    return formulas.low[formulas.outputs[k]], formulas.high[formulas.outputs[k]]
