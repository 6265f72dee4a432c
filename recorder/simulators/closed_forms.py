"""Check that the rate rules which are solved in closed form stay finite.

Such a variable is only a formula of time, which no kernel evaluates unless a law or an event reads
it. It is monotonic between events, so it is enough to look at the end of each segment.
"""

import numpy as np

from recorder.simulators.faults import rule_error
from schemas.archive.format import Segments
from schemas.arrays import Bools, Floats
from schemas.expressions.trees import TIME, bind_used, names_in, symbol
from schemas.kernels.compiler import compile_program
from schemas.kernels.machine import evaluate
from schemas.model.network import Network
from schemas.model.resolved import start_of

_BISECTIONS = 60


class ClosedForms:
    def __init__(self, network: Network) -> None:
        self._network, model = network, network.model
        numerical = {start for e in model.events if e.solver for start in e.solver.rates}
        self.names = [name for name in model.ruled if start_of(name) not in numerical]
        formulas = bind_used([model.ruled[name] for name in self.names], model.constants)
        read = sorted(names_in(*formulas))
        self._columns = [network.index[name] for name in read]
        self._program = compile_program(formulas, [*map(symbol, read), TIME])

    def check(self, segments: Segments) -> None:
        """Raises a RunError with the time at which a variable stopped being finite."""
        finite = self._are_finite(segments.values, segments.end_time)
        if finite.all():
            return
        s, k = np.argwhere(~finite.T)[0]
        values, early, late = segments.values[s : s + 1], segments.time[s], segments.end_time[s]
        if not self._are_finite(values, np.array([early]))[k, 0]:
            late = early
        for _ in range(_BISECTIONS):
            middle = (early + late) / 2
            is_finite = self._are_finite(values, np.array([middle]))[k, 0]
            early, late = (middle, late) if is_finite else (early, middle)
        raise rule_error(self._network, self.names[k], int(segments.run[s]), late, values[0])

    def _are_finite(self, values: Floats, times: Floats) -> Bools:
        """A row for each variable, and a column for each row of `values`."""
        return np.isfinite(evaluate(self._program, np.vstack([values[:, self._columns].T, times])))
