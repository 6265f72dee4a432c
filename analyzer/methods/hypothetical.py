"""What `aps` and `lookahead` share: weight moves from each real step to those it could have been.

The two differ in how long a hypothetical stay lasts: as the recorded draw says, or on average.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from analyzer.cells import by_arrival, pieces
from analyzer.methods.base import (
    Carry,
    DeclinedError,
    Method,
    Visits,
    require_constant_rates,
    require_no_events,
)
from analyzer.occupancy import distinct, occupancy
from analyzer.question import Question
from schemas.archive.steps import Steps
from schemas.arrays import Floats, Ints
from schemas.kernels.jit import kernel

ENDLESS_STAY = "the runs reach or border on a state that is never left, whose stay would be endless"
INVALID_NEIGHBOUR = "a propensity is negative or no number in a state next to the runs"
# A stay outlasts this many times its mean with a chance below the rounding of a double.
_FORGOTTEN = 37.0
_VISITS_AT_ONCE = 1 << 19


class Arrivals(NamedTuple):
    """Each real step begins as one of several stays would have: those from `low` to `high`."""

    time: Floats
    draw: Floats  # the most that such a stay lasts, in units of its mean
    low: Ints
    high: Ints


class Hypothetical(Method):
    uses_draws: ClassVar[bool]
    depth = 1

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        require_constant_rates(question)
        require_no_events(question)

    def visits(self, steps: Steps, carry: Carry) -> Iterator[Visits]:
        chain = self.question.chain
        if self.question.steady:
            for part in steps.pieces(chain.rates.most_rows):
                yield from self._steady(part)
        else:
            for part in steps.pieces(chain.most_states):
                yield from self._over_time(part, carry)

    def _draws(self, steps: Steps, otherwise: float) -> Floats:
        chain = self.question.chain
        return chain.exponentials(steps) if self.uses_draws else np.full(len(steps), otherwise)

    def _steady(self, steps: Steps) -> Iterator[Visits]:
        from scipy import sparse

        cut = pieces(steps, self.question.times)
        numbered = self.question.chain.numbered(steps)
        piece, state, weight = occupancy(
            numbered, cut, by_arrival(steps, cut, self._draws(steps, 1.0))
        )
        # States that only the burn-in visits are left out.
        visited, state = np.unique(state, return_inverse=True)
        states = numbered.states[:, visited]
        shape = len(cut.cell), states.shape[1]
        run = steps.segments.run[cut.segment]
        for weights, reached in self._push(
            sparse.csc_array((weight, (piece, state)), shape), states
        ):
            stays = weights.tocoo()
            length = 1 / self._total_rates(reached)
            table = self.question.chain_evaluator.on(reached)
            piece, state = (index.astype(np.int64) for index in stays.coords)
            yield Visits(run[piece], cut.cell[piece], stays.data * length[state], table, state)

    def _push(self, weights: Any, states: Floats, depth: int = 0) -> Iterator[tuple[Any, Floats]]:
        """Move weights, by piece and state, along the jump chain. Equal states merge."""
        from scipy import sparse

        if depth == self.depth:
            yield weights, states
            return
        chain = self.question.chain
        for low in range(0, states.shape[1], chain.most_states):
            part = slice(low, low + chain.most_states)
            hop = chain.hop(states[:, part])
            self._check(hop.a0)
            reached, target = distinct(hop.states)
            jump = sparse.csc_array(
                (hop.chance, (hop.source, target)), (len(hop.a0), reached.shape[1])
            )
            yield from self._push(weights[:, part] @ jump, reached, depth + 1)

    def _total_rates(self, states: Floats) -> Floats:
        return self._check(self.question.chain.a0(states))

    def _check(self, a0: Floats) -> Floats:
        if not ((a0 >= 0) & (a0 < np.inf)).all():
            raise DeclinedError(INVALID_NEIGHBOUR)
        if self.question.steady and not a0.all():
            raise DeclinedError(ENDLESS_STAY)
        return a0

    def _over_time(self, steps: Steps, carry: Carry) -> Iterator[Visits]:
        """The paper's Table II, with the stay in the initial state and each stay's own draw."""
        question, chain = self.question, self.question.chain
        real, number = chain.numbered(steps)
        # Each step came from the state before it, which for the first lies in the last block.
        sources = np.hstack([real, carry.get("state", real[:, :1])])
        source = np.concatenate([[real.shape[1]], number[:-1]])
        carry["state"] = real[:, number[-1:]]
        starts = steps.segments.start[steps.segments.step == 0]
        hop = chain.hop(sources)
        # The initial state is the one stay that a run can begin with.
        states = np.hstack([hop.states, question.network.initial[list(chain.scope), None]])
        first = np.searchsorted(hop.source, np.arange(sources.shape[1] + 1))
        arrivals = Arrivals(
            steps.time, self._draws(steps, _FORGOTTEN), first[source], first[source + 1]
        )
        arrivals.low[starts], arrivals.high[starts] = len(hop.chance), len(hop.chance) + 1
        chance, a0 = np.append(hop.chance, 1.0), self._total_rates(states)

        evaluator, run, row = question.chain_evaluator, steps.per_row(steps.segments.run), 0
        room = _VISITS_AT_ONCE + question.cells * (len(question.network.model.reactions) + 1)
        while row < len(steps):
            found, weight = np.empty((3, room), np.int64), np.empty(room)
            survival = not self.uses_draws
            row, count = _cover(arrivals, chance, a0, question.times, survival, row, found, weight)
            rows, cell, state = found[:, :count]
            if evaluator.timed or count < len(a0):
                table = evaluator.on(states.take(state, axis=1), question.times[cell])
                state = np.arange(count)
            else:
                table = evaluator.on(states)
            yield Visits(run[rows], cell, weight[:count], table, state)


@kernel
def _cover(
    arrivals: Arrivals,
    chance: Floats,
    a0: Floats,
    times: Floats,
    survival: bool,
    row: int,
    found: Ints,
    weight: Floats,
) -> tuple[int, int]:
    """List the row, cell and state of each hypothetical stay that covers one of the times.

    Returns the row to go on from, and the length of the list.
    """
    count = following = 0
    while row < len(arrivals.time) and count < _VISITS_AT_ONCE:
        time = arrivals.time[row]
        following = 0 if following and times[following - 1] >= time else following
        while following < len(times) and times[following] < time:
            following += 1
        for state in range(arrivals.low[row], arrivals.high[row]):
            for cell in range(following, len(times)):
                age = (times[cell] - time) * a0[state]
                if age >= arrivals.draw[row] and a0[state] > 0:
                    break
                found[0, count], found[1, count], found[2, count] = row, cell, state
                weight[count] = chance[state] * np.exp(-age) if survival else chance[state]
                count += 1
        row += 1
    return row, count
