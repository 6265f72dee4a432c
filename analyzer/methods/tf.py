"""Trajectory following: each state counts for the time spent in it. It works on every archive."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from analyzer.cells import Pieces, Weights, by_time, instants, pieces
from analyzer.evaluator import Evaluator
from analyzer.methods.base import Carry, Method, Visits
from analyzer.occupancy import occupancy
from analyzer.question import Question
from analyzer.tally import Tally
from schemas.archive.steps import Steps
from schemas.arrays import Array, Floats, Ints
from schemas.expressions.calculus import linear_forms
from schemas.kernels.jit import kernel
from schemas.kernels.machine import copy
from schemas.model.network import Changes

_INSTANTS_AT_ONCE = 1 << 21
# With more than this, integrating only the counts that a step changes is faster.
_FEW_SPECIES = 5


def bounded(steps: Steps, evaluator: Evaluator, cells: int) -> Iterator[Steps]:
    """Parts of the steps with a bounded number of values, at each step and at each cell."""
    segments, most = steps.segments, max(1, min(evaluator.most_rows, _INSTANTS_AT_ONCE) // cells)
    rows = np.arange(0, len(steps), evaluator.most_steps)
    return steps.split(np.union1d(rows, segments.start[segments.step == 0][::most]).tolist())


def look(steps: Steps, times: Floats, evaluator: Evaluator) -> Visits:
    """The real states at these times."""
    at = instants(steps, times)
    table = evaluator.on(evaluator.inputs_at(steps, at.row), times[at.cell])
    count = len(at.row)
    return Visits(steps.segments.run[at.segment], at.cell, np.ones(count), table, np.arange(count))


def dwell_in(steps: Steps, cut: Pieces, weights: Weights, evaluator: Evaluator) -> Visits:
    """The real states in these pieces."""
    numbered = evaluator.numbered(steps)
    piece, state, weight = occupancy(numbered, cut, weights)
    run = steps.segments.run[cut.segment]
    return Visits(run[piece], cut.cell[piece], weight, evaluator.on(numbered.states), state)


def time_spent(steps: Steps, edges: Floats, evaluator: Evaluator) -> Visits:
    """The real states between these edges, each weighted by its time there."""
    cut = pieces(steps, edges)
    return dwell_in(steps, cut, by_time(steps, cut), evaluator)


class TrajectoryFollowing(Method):
    name = "tf"

    @classmethod
    def worthwhile(cls, question: Question) -> bool:
        return True

    def visits(self, steps: Steps, carry: Carry) -> Iterator[Visits]:
        question = self.question
        for part in bounded(steps, question.evaluator, question.cells):
            if question.steady:
                yield time_spent(part, question.times, question.evaluator)
            else:
                yield look(part, question.times, question.evaluator)

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        question, evaluator = self.question, self.question.evaluator
        if not question.steady:
            super().add(tally, steps, carry)
        elif self._forms is not None:
            self._add_sparsely(tally, steps, self._forms)
        else:
            for part in bounded(steps, evaluator, question.cells):
                cut = pieces(part, question.times)
                tally.integrate(part, cut, by_time(part, cut), evaluator)

    @cached_property
    def _forms(self) -> list[tuple[Ints, Floats, float]] | None:
        """Each term's values, weights and constant, if there are many and sparse updates serve."""
        question, index = self.question, self.question.network.index
        forms = linear_forms(question.expressions)
        if len(question.evaluator.indices) <= _FEW_SPECIES or not all(
            e.op == "symbol" if question.squares else e in forms for e in question.expressions
        ):
            return None
        return [
            (np.array([index[n] for n in weights], int), np.array([*weights.values()]), constant)
            for constant, weights in map(forms.__getitem__, question.expressions)
        ]

    def _add_sparsely(
        self, tally: Tally, steps: Steps, forms: list[tuple[Ints, Floats, float]]
    ) -> None:
        question, network = self.question, steps.network
        centre = np.zeros(len(network.names))
        if question.squares:
            centre[[values[0] for values, _, _ in forms]] = question.centre
        for part in steps.split(
            steps.segments.start[:: question.evaluator.most_rows // 4].tolist()
        ):
            cut = pieces(part, question.times)
            states = np.zeros((len(cut.first), len(centre)))
            # The kernel carries the state on where one piece of a segment follows another.
            follows = np.diff(cut.segment, prepend=-1) == 0
            states[~follows] = part.values_at(cut.first[~follows]).T - centre
            powers, lengths = np.zeros((2, *states.shape)), np.empty(len(states))
            since = np.empty(len(centre))
            weights = by_time(part, cut)
            _integrate_counts(
                part.reaction, network.changes, cut, weights, states, since, powers, lengths
            )
            integrals = [
                power[:, values] @ factors + constant * lengths
                for power in powers[: 1 + question.squares]
                for values, factors, constant in forms
            ]
            table = np.vstack([lengths, *integrals])
            tally.add(part.segments.run[cut.segment], cut.cell, np.ones(len(lengths)), table)


@kernel
def _integrate_counts(
    reaction: Array,
    changes: Changes,
    cut: Pieces,
    weights: Weights,
    states: Floats,
    since: Floats,
    powers: Floats,
    lengths: Floats,
) -> None:
    """Integrate each count and its square over each piece, touching it only when it changes."""
    start, species, amount = changes
    for p in range(len(states)):
        state, plain, squared = states[p], powers[0, p], powers[1, p]
        fired, stays = reaction[cut.first[p] : cut.last[p]], weights.row[cut.first[p] + 1 :]
        if p and cut.segment[p] == cut.segment[p - 1]:
            copy(states[p - 1], state, len(state))
        clock = weights.first[p]
        for s in range(len(state)):
            since[s] = 0
        for i in range(len(fired)):
            j = np.uint32(fired[i])
            for k in range(start[j], start[j + np.uint32(1)]):
                s = species[k]
                count = state[s]
                area = count * (clock - since[s])
                plain[s], squared[s] = plain[s] + area, squared[s] + count * area
                state[s], since[s] = count + amount[k], clock
            clock += stays[i] if i + 1 < len(fired) else weights.last[p]
        for s in range(len(state)):
            area = state[s] * (clock - since[s])
            plain[s], squared[s] = plain[s] + area, squared[s] + state[s] * area
        lengths[p] = clock
