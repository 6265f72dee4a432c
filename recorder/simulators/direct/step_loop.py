"""Generate the direct method's inner loop for one model, on one lane or many.

The loop steps all lanes together, with the counts in machine registers and no branch but the one
that leaves it. It is built from indices and numbers only, and reads parameter values at run time.
Every width does the same arithmetic in the same order, so a run does not depend on its lane.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from recorder.simulators.philox import emit_exponential, emit_uniforms
from schemas.archive.format import reaction_type
from schemas.kernels.ir import FLOAT, INT, Native, Value, compile_function
from schemas.kernels.machine import Program
from schemas.kernels.native import emit_program
from schemas.model.network import Network

# Rows of the lanes' integer table, which the loop only reads.
RUN, STEP, ROW = range(3)
# Rows of their float table. After them come the counts, then a row for each guarded reaction.
ACTIVE, TIME, UNIFORM, STATUS, COUNTS = range(5)
# The status of a lane at the step that the loop stopped before.
GOING, ENDED, INVALID = 0.0, 1.0, 2.0

_DRAWN_AT_ONCE = 32
_ARGUMENTS = ("constants", "ints", "floats", "reaction", "dwell", "call", "seed", "ticks", "t_end")
# Addresses are passed as integers. The result is the number of steps taken in each lane.
_SIGNATURE = ir.FunctionType(INT, [INT] * 8 + [FLOAT])


class StepLoop:
    """Emits the loop. `program` gives the propensities, then the laws that a guard overrides."""

    def __init__(self, network: Network, program: Program, lanes: int) -> None:
        self.program, self.lanes = program, lanes
        self.species, self.reactions = len(network.names), len(network.model.reactions)
        self.changes = [
            {network.index[name]: float(count) for name, count in reaction.change.items()}
            for reaction in network.model.reactions
        ]
        self.code_type = ir.IntType(8 * reaction_type(network.model).itemsize)

    def compile(self) -> Native:
        code, registers, outputs = self.program
        structure = (code.tobytes(), len(registers), outputs.tobytes(), self.changes, self.species)
        return compile_function(self.module, "steps", __name__, (structure, self.lanes))

    def module(self) -> Any:
        module = ir.Module()
        function = ir.Function(module, _SIGNATURE, "steps")
        self.args = dict(zip(_ARGUMENTS, function.args, strict=True))
        entry, test, choose, fire, stop, leave = (function.append_basic_block() for _ in range(6))
        self.builder = builder = ir.IRBuilder(entry)
        rows = [TIME, *range(COUNTS, COUNTS + self.species)]
        initial = [self._load("floats", row) for row in rows]
        buffers = [builder.alloca(ir.VectorType(FLOAT, _DRAWN_AT_ONCE)) for _ in range(3)]
        builder.branch(test)

        builder.position_at_end(test)
        tick = builder.phi(INT)
        time, *counts = carried = [Value(builder, builder.phi(v.raw.type)) for v in initial]
        builder.cbranch(builder.icmp_signed("<", tick, self.args["ticks"]), choose, leave)

        builder.position_at_end(choose)
        uniform, wait, pick = self._draws(tick, buffers)
        sums, valid = self._partial_sums(counts)
        dwell = wait / sums[-1]
        in_time = (time + dwell).compare("<=", self._argument("t_end"))
        status = valid.where(in_time.where(GOING, ENDED), INVALID) * self._load("floats", ACTIVE)
        builder.cbranch(status.compare("!=", GOING).any(), stop, fire)

        builder.position_at_end(fire)
        target = pick * sums[-1]
        passed = [partial.compare("<=", target) for partial in sums[1:-1]]
        self._log(tick, self._lookup(passed, list(range(self.reactions))), dwell)
        moved = [time + dwell] + [
            count + self._lookup(passed, [change.get(s, 0.0) for change in self.changes])
            for s, count in enumerate(counts)
        ]
        tick.add_incoming(INT(0), entry)
        tick.add_incoming(builder.add(tick, INT(1)), fire)
        for phi, first, following in zip(carried, initial, moved, strict=True):
            phi.raw.add_incoming(first.raw, entry)
            phi.raw.add_incoming(following.raw, fire)
        builder.branch(test)

        builder.position_at_end(stop)
        self._store(UNIFORM, uniform)
        self._store(STATUS, status)
        builder.branch(leave)

        builder.position_at_end(leave)
        for row, value in zip(rows, carried, strict=True):
            self._store(row, value)
        builder.ret(tick)
        return module

    def _draws(self, tick: Any, buffers: list[Any]) -> list[Value]:
        """The uniform behind the dwell, its exponential, and the uniform that picks the reaction.

        They are made for several steps at once, so that even one lane's are vectorised.
        """
        builder, ahead = self.builder, _DRAWN_AT_ONCE // self.lanes
        place = builder.urem(tick, INT(ahead))
        with builder.if_then(builder.icmp_signed("==", place, INT(0))):
            run, step = (self._load("ints", row).tile(ahead) for row in (RUN, STEP))
            later = step.raw.type([i // self.lanes for i in range(_DRAWN_AT_ONCE)])
            step += Value(builder, later) + Value(builder, tick).tile(_DRAWN_AT_ONCE)
            uniform, pick = emit_uniforms(
                self._argument("seed").tile(ahead), run, step, step.constant(0)
            )
            for buffer, draw in zip(
                buffers, (uniform, emit_exponential(uniform), pick), strict=True
            ):
                builder.store(draw.raw, buffer, align=8)
        rows = [builder.bitcast(b, self._vector(FLOAT).as_pointer()) for b in buffers]
        return [Value(builder, builder.load(builder.gep(row, [place]), align=8)) for row in rows]

    def _partial_sums(self, counts: list[Value]) -> tuple[list[Value], Value]:
        """The sums of no, one, ... all propensities, and whether those are all valid."""
        outputs = self._evaluate(counts)
        for g, law in enumerate(outputs[self.reactions :]):
            row = COUNTS + self.species + g
            active, seen = self._load("floats", ACTIVE), self._load("floats", row)
            self._store(row, (law * active).compare(">", 0).where(1.0, seen))
        sums = [self._argument("t_end").constant(0.0)]
        valid = sums[0].compare("==", 0)
        for rate in outputs[: self.reactions]:
            sums.append(sums[-1] + rate)
            valid &= rate.compare(">=", 0)
        return sums, valid & sums[-1].compare("<", np.inf)

    def _evaluate(self, counts: list[Value]) -> list[Value]:
        def load(register: int) -> Value:
            if register < len(counts):
                return counts[register]
            constant = self.builder.load(self._address("constants", FLOAT, INT(register)))
            return Value(self.builder, constant).tile(self.lanes)

        return emit_program(self.program, load, self.args["call"])

    def _lookup(self, passed: list[Value], table: list[float]) -> Value:
        """The chosen reaction's entry. `passed[j]` says that it comes after reaction j."""
        entry = self._argument("t_end").constant(table[0])
        for later, before, after in zip(passed, table, table[1:], strict=False):
            if after != before:
                entry = later.where(after, entry)
        return entry

    def _log(self, tick: Any, chosen: Value, dwell: Value) -> None:
        builder = self.builder
        for i in range(self.lanes):
            first = builder.load(self._address("ints", INT, INT(ROW * self.lanes + i)))
            row, code = builder.add(first, tick), builder.trunc(chosen.lane(i), self.code_type)
            builder.store(code, self._address("reaction", self.code_type, row))
            builder.store(dwell.lane(i), self._address("dwell", FLOAT, row))

    def _argument(self, name: str) -> Value:
        return Value(self.builder, self.args[name]).tile(self.lanes)

    def _address(self, array: str, kind: Any, index: Any) -> Any:
        return self.builder.gep(self.builder.inttoptr(self.args[array], kind.as_pointer()), [index])

    def _row(self, table: str, row: int) -> Any:
        return self._address(table, self._vector(INT if table == "ints" else FLOAT), INT(row))

    def _vector(self, kind: Any) -> Any:
        return ir.VectorType(kind, self.lanes) if self.lanes > 1 else kind

    def _load(self, table: str, row: int) -> Value:
        return Value(self.builder, self.builder.load(self._row(table, row), align=8))

    def _store(self, row: int, value: Value) -> None:
        self.builder.store(value.raw, self._row("floats", row), align=8)
