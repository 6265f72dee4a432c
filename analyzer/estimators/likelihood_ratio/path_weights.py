"""Questions about other parameter values, from the likelihood of each recorded path.

A path's log-likelihood is the sum of ln a_j over its firings minus the integral of a0. Its
derivative, the score, gives sensitivities; a difference of two reweights the runs. At steady state
only the recent past is kept, so that the variance stays bounded (Warren and Allen, J. Chem. Phys.
136, 104106, 2012). The weights are Girsanov's, as in Plyasunov and Arkin, J. Comput. Phys. 221,
724 (2007).
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from analyzer.dynamics.generator import weighted
from analyzer.estimators.base import Carry, DeclinedError, Summation
from analyzer.estimators.estimand import Estimand
from analyzer.replay.evaluator import Evaluator
from analyzer.replay.tally import Tally
from analyzer.replay.visits import Visits, bounded, time_spent
from schemas.archive.invariants import Invariant
from schemas.archive.steps import Steps
from schemas.arrays import Bools, Floats
from schemas.expressions.trees import ZERO, Expr, names_in, total
from schemas.kernels.jit import kernel
from schemas.model.resolved import ResolvedModel

# With fewer, a sum over firings is far from normal, and its spread is no guide to its error.
FEWEST_FIRINGS = 10


@kernel
def _accumulate(
    steps: tuple[Floats, Floats, Bools],
    jump: Floats,
    slope: Floats,
    memory: float,
    held: Floats,
    out: Floats,
) -> None:
    """The sum as each stay begins, over between one and two memories before it."""
    time, dwell, starts_run = steps
    older, newer, renewal = held[0], held[1], held[2]
    for i in range(len(time)):
        if starts_run[i]:
            older, newer, renewal = 0.0, 0.0, memory
        elif time[i] >= renewal:
            older, newer, renewal = newer, 0.0, time[i] + memory
        out[i] = older + newer
        newer += slope[i] * dwell[i] + jump[i]
    held[0], held[1], held[2] = older, newer, renewal


class PathWeights(Summation[Estimand]):
    """Trajectory following, weighted by a function of a sum along the path.

    The last two columns of its tally measure how many firings that sum rests on.
    """

    needs = frozenset(Invariant) - {Invariant.NO_EVENTS}
    bounded = False
    switched_on: ClassVar[str]

    def _weigh(
        self, jumps: dict[int, Expr], slope: Expr, misses: Sequence[Expr], memory: float
    ) -> None:
        """The sum gains `jumps[j]` when j fires, and `slope` per unit of time.

        Each of `misses` must stay zero: it is the rate of what the runs could never have done.
        """
        network = self.estimand.network
        self._memory, self._changed = memory, list(jumps)
        self._sums = Evaluator(network, [ZERO, *jumps.values(), slope, total(misses)])
        self._output = np.zeros(2 + len(network.model.reactions), np.int64)
        self._output[2 + np.array(self._changed, int)] = 1 + np.arange(len(jumps))

    def _count_firings(self, sizes: dict[int, Expr]) -> None:
        """`sizes[j]` is what one firing of j does to the weight."""
        rates = self.estimand.network.propensities
        powers = [
            total(weighted(rates[j], size**power) for j, size in sizes.items()) for power in (2, 4)
        ]
        self._powers = Evaluator(self.estimand.network, powers)
        self.width += 2

    def _add_firings(self, tally: Tally, steps: Steps) -> None:
        edges = self.estimand.history(self._memory)
        tally.add(*time_spent(steps, edges, self._powers), at=self.width - 2)

    def _firings(self, tally: Tally) -> tuple[Floats, Floats]:
        """For the window or each time: their effective number, and the size of one."""
        square, fourth = np.split(self.estimand.total_history(tally.sums[..., -2:]), 2, -1)
        with np.errstate(all="ignore"):
            return np.nan_to_num(square * (square / fourth)), np.sqrt(fourth / square)

    def too_rare(self, tally: Tally) -> Bools:
        """For the window or each time: whether the reactions that changed fired too seldom."""
        raise NotImplementedError

    def _parts(self, steps: Steps, carry: Carry) -> Iterator[tuple[Steps, Floats, Floats]]:
        """Bounded parts of the steps, each with the sum as its stays begin, and its slope."""
        for larger in steps.pieces(self._sums.most_rows):
            for part in bounded(larger, self.observables.evaluator, self.bins):
                table = self._sums.along(part)
                if (table[-1] * part.dwell).any():
                    raise DeclinedError(self.switched_on)
                jump = table[self._output[part.reaction.astype(int) + 2], np.arange(len(part))]
                starts_run = np.zeros(len(part), bool)
                starts_run[part.segments.start[part.segments.step == 0]] = True
                held, start = carry.setdefault("held", np.zeros(3)), np.empty(len(part))
                columns = part.time, part.dwell, starts_run
                _accumulate(columns, jump, table[-2], self._memory, held, start)
                yield part, start, table[-2]

    def _weight(self, sums: Floats) -> Floats:
        raise NotImplementedError

    def _integral(self, start: Floats, slope: Floats, elapsed: Floats) -> Floats:
        """Of the weight, over the first `elapsed` of a stay."""
        raise NotImplementedError

    def _visit(self, steps: Steps, start: Floats, slope: Floats) -> Visits:
        return self.estimand.weighted_visits(
            steps,
            lambda rows, elapsed: self._weight(start[rows] + slope[rows] * elapsed),
            lambda rows, elapsed: self._integral(start[rows], slope[rows], elapsed),
        )


def require_only_rates(model: ResolvedModel, changed: set[str]) -> None:
    for name in (*model.species_names, *(p.name for p in model.variables)):
        if name in changed:
            raise DeclinedError(f"it sets the initial value of {name}")
    if built_in := changed.intersection(model.structural):
        raise DeclinedError(f"{min(built_in)} sets a stoichiometry")
    for event in model.events:
        if names_in(*event.expressions) & changed:
            raise DeclinedError(f"it takes part in the event '{event.name}'")
