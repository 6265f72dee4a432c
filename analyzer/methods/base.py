"""What every estimation method offers."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from analyzer.question import Question
from analyzer.tally import Tally
from schemas.archive.steps import Steps
from schemas.arrays import Bools, Floats, Ints
from schemas.errors import AllstepsError

# What a method keeps from one block of a task to the next.
Carry = dict[str, Any]


class DeclinedError(AllstepsError):
    """The method would be wrong here. The message is the reason, as a clause."""


class Visits(NamedTuple):
    """Weights that a method gives to states, real or hypothetical, by run and cell."""

    run: Ints
    cell: Ints
    weight: Floats
    table: Floats  # the question's terms, a column for each state
    state: Ints


class Method:
    """Turns steps into sums. Its constructor, `add` and `sums` may each raise DeclinedError."""

    name: ClassVar[str]

    def __init__(self, question: Question) -> None:
        self.question = question
        # The shape of its tally.
        self.cells, self.width = question.cells, len(question.terms)
        # The observables that it has an estimate of, by number.
        self.answered = list(range(len(question.observables)))

    @classmethod
    def worthwhile(cls, question: Question) -> bool:
        """Whether to show it when no method is asked for."""
        return False

    def visits(self, steps: Steps, carry: Carry) -> Iterator[Visits]:
        """Enough for any question. A method without visits overrides `add`, for means alone."""
        raise NotImplementedError

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        for visits in self.visits(steps, carry):
            tally.add(*visits)

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        """The sums of the question's terms by group and cell, given those of `tf`."""
        return tally.sums

    def unsettled(self, tally: Tally) -> Bools:
        """The observables that it can tell, from more than their own sums, are not steady."""
        return np.zeros(len(self.question.observables), bool)


def require_constant_rates(question: Question) -> None:
    if timed := question.network.model.timed_reactions:
        raise DeclinedError(f"the rate of reaction '{timed[0]}' depends on time")


def require_no_events(question: Question) -> None:
    if events := question.network.model.events:
        raise DeclinedError(f"the event '{events[0].name}' interrupts the stays that it relies on")
