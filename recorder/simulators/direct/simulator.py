"""Gillespie's direct method (J. Phys. Chem. 81, 2340, 1977): every propensity, at every step.

It wins on small networks, where many runs go through the vector lanes at once, and it is the one
method for events and for rates that depend on time.
"""

from functools import cached_property

import numpy as np

from recorder.simulators.base import Simulator
from recorder.simulators.direct.interpreted import interpreted
from recorder.simulators.direct.lockstep import PADDING, Lanes, Loop, lockstep
from recorder.simulators.direct.step_loop import COUNTS, StepLoop
from recorder.simulators.direct.thinning import Rates
from recorder.simulators.events import Events
from recorder.simulators.faults import Fault
from recorder.simulators.formulas import Formulas
from recorder.simulators.step_log import DONE, ROWS, StepLog
from schemas.archive.format import MAX_SEGMENT_STEPS, Cursors
from schemas.arrays import Floats
from schemas.expressions.trees import Expr
from schemas.kernels.compiler import compile_program
from schemas.kernels.ir import Native
from schemas.kernels.machine import Program
from schemas.kernels.native import call_address
from schemas.model.network import Network
from schemas.model.resolved import MAX_COUNT

LANES = 16
# With fewer runs than this, one at a time is faster.
_FEWEST_LANES = 4
# Past this many instructions and reactions, generating the loop would take seconds.
_LARGEST_GENERATED = 2000
# About a second of the interpreter.
_INSTRUCTIONS_PER_CALL = 1 << 28
_FEWEST_ROWS = 256


class Direct(Simulator):
    name = "direct"

    def __init__(self, network: Network, seed: int, t_end: float) -> None:
        super().__init__(network, seed, t_end)
        model = network.model
        self._size = len(self._program.code) + len(model.reactions) + 16
        self._generated = (
            len(model.reactions) > 0
            and self._size <= _LARGEST_GENERATED
            and not (model.events or model.timed_reactions)
        )
        self.lanes = LANES if self._generated else 1
        self._loops: dict[int, Native] = {}

    def advance(self, cursors: Cursors, log: StepLog, raised: Floats) -> Fault | None:
        width = LANES if np.count_nonzero(cursors.step != DONE) >= _FEWEST_LANES else 1
        rows = min(MAX_SEGMENT_STEPS, (len(log.dwell) - log.used[ROWS]) // width - PADDING)
        if rows < _FEWEST_ROWS or log.is_full:
            return None
        # The generated loop does not watch for overflow, so it runs only where there can be none.
        growth = MAX_SEGMENT_STEPS * self.network.changes.amount.max(initial=0)
        if self._generated and cursors.values.max(initial=0) + growth <= MAX_COUNT:
            return self._run_generated(width, int(rows), cursors, log, raised)
        return self._run_interpreted(cursors, log, raised)

    def _run_generated(
        self, width: int, rows: int, cursors: Cursors, log: StepLog, raised: Floats
    ) -> Fault:
        if width not in self._loops:
            self._loops.setdefault(width, StepLoop(self.network, self._program, width).compile())
        fewest = min(width, _FEWEST_LANES)
        loop = Loop(self._loops[width].address, call_address(), self._program.registers, fewest)
        species = len(self.network.names)
        lanes = Lanes.empty(width, species, len(self.guarded))
        found = lockstep(self.job, loop, lanes, rows, cursors, log)
        raised += lanes.floats[COUNTS + species :].sum(axis=1)
        return Fault(*found)

    def _run_interpreted(self, cursors: Cursors, log: StepLog, raised: Floats) -> Fault:
        overridden, rounded = np.split(raised, [len(self.guarded)])
        sums = np.zeros(len(self.network.model.reactions))
        rates, events = Rates(self._rates.fresh(), sums, overridden), self._events.fresh()
        steps = min(1 << 20, _INSTRUCTIONS_PER_CALL // self._size)
        changes = self.network.changes
        return Fault(*interpreted(self.job, rates, events, changes, rounded, steps, cursors, log))

    @cached_property
    def initial_memory(self) -> Floats:
        return self._events.initial_memory(self.network)

    @cached_property
    def _outputs(self) -> list[Expr]:
        return [*self.network.propensities, *self.overridden_laws]

    @cached_property
    def _program(self) -> Program:
        return compile_program(self._outputs, self.network.inputs)

    @cached_property
    def _rates(self) -> Formulas:
        return Formulas.compile(self.network, self._outputs)

    @cached_property
    def _events(self) -> Events:
        return Events.compile(self.network)
