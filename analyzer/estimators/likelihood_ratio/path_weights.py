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
from analyzer.replay.evaluator import Evaluator, scope_of
from analyzer.replay.quadrature import Quadrature
from analyzer.replay.tally import Tally
from analyzer.replay.time_bins import instants
from analyzer.replay.visits import Visits, bounded
from schemas.archive.invariants import BASIC
from schemas.archive.steps import Steps
from schemas.arrays import Bools, Floats, Ints
from schemas.expressions.trees import ZERO, Expr, bind, names_in, total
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

    needs = BASIC
    bounded = False
    switched_on: ClassVar[str]

    def __init__(self, estimand: Estimand, memory: float) -> None:
        super().__init__(estimand)
        if estimand.varies_within_stays:
            raise DeclinedError("an observable depends on time itself")
        self._memory = memory
        # The rates that the sums are made of.
        self._factors: list[Expr] = []

    def _quadrature(self, expressions: Sequence[Expr]) -> Quadrature:
        return Quadrature(self.estimand.network, expressions, self._factors)

    def _weigh(self, jumps: dict[int, Expr], slope: Expr, misses: Sequence[Expr]) -> None:
        """The sum gains `jumps[j]` when j fires, and `slope` per unit of time.

        Each of `misses` must stay zero: it is the rate of what the runs could never have done.
        """
        network = self.estimand.network
        self._changed, self._sums = list(jumps), self._quadrature([slope, total(misses)])
        scope = scope_of(network, bind([*jumps.values(), slope, *misses], network.model.constants))
        self._jumps = Evaluator(network, [ZERO, *jumps.values()], scope)
        self._output = np.zeros(2 + len(network.model.reactions), np.int64)
        self._output[2 + np.array(self._changed, int)] = 1 + np.arange(len(jumps))

    def _count_firings(self, sizes: dict[int, Expr]) -> None:
        """`sizes[j]` is what one firing of j does to the weight."""
        rates = self.estimand.network.propensities
        powers = [
            total(weighted(rates[j], size**power) for j, size in sizes.items()) for power in (2, 4)
        ]
        self._powers = self._quadrature(powers)
        self.width += 2

    def _add_firings(self, tally: Tally, steps: Steps) -> None:
        edges = self.estimand.history(self._memory)
        tally.add(*self._powers.time_spent(steps, edges), at=self.width - 2)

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
        for larger in steps.pieces(self._jumps.most_rows):
            for part in bounded(larger, self.observables.evaluator, self.bins):
                (slope, missed), jump = self._sums.means(part), self._jump(part)
                if (missed * part.dwell).any():
                    raise DeclinedError(self.switched_on)
                starts_run = np.zeros(len(part), bool)
                starts_run[part.segments.start[part.segments.step == 0]] = True
                held, start = carry.setdefault("held", np.zeros(3)), np.empty(len(part))
                columns = part.time, part.dwell, starts_run
                _accumulate(columns, jump, slope, self._memory, held, start)
                if self._sums.timed:
                    # The weight at the end of a stay serves for all of it, by optional stopping.
                    start, slope = start + slope * part.dwell + jump, 0 * slope
                yield part, start, slope

    def _jump(self, steps: Steps) -> Floats:
        """What the end of each stay adds."""
        jumps = self._jumps
        if jumps.timed:
            table = jumps.on(jumps.inputs(steps)[:-1], steps.time + steps.dwell)
        else:
            table = jumps.along(steps)
        output = self._output[steps.reaction.astype(int) + 2]
        return np.asarray(table[output, np.arange(len(steps))])

    def at_end(self, steps: Steps, carry: Carry) -> Iterator[tuple[Ints, Floats]]:
        """The runs that reach the estimand's last time in these steps, and their sums then."""
        last = self.estimand.times[-1:]
        for part, start, slope in self._parts(steps, carry):
            at = instants(part, last)
            sums = start[at.row] + slope[at.row] * (last - part.time[at.row])
            yield part.segments.run[at.segment], sums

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
    for name in model.drawn:
        if names_in(model.formulas[name]) & changed:
            raise DeclinedError(f"it takes part in the draw of {name}")
    if built_in := changed.intersection(model.structural):
        raise DeclinedError(f"{min(built_in)} sets a stoichiometry")
    for event in model.events:
        if names_in(*event.expressions) & changed:
            raise DeclinedError(f"it takes part in the event '{event.name}'")
