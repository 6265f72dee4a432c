"""What every estimator offers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from analyzer.estimators.estimand import Estimand, SteadyState, TimeCourse
from analyzer.replay.runs import Runs
from analyzer.replay.tally import Tally
from analyzer.replay.visits import Visits
from analyzer.stats.jackknife import Spread
from schemas.archive.invariants import Invariant
from schemas.archive.steps import Steps
from schemas.arrays import Bools, Floats
from schemas.errors import AllstepsError

E = TypeVar("E", bound=Estimand, covariant=True)

# What a summation keeps from one block of a task to the next.
Carry = dict[str, Any]


class DeclinedError(AllstepsError):
    """The estimator would be wrong here. The message is the reason, as a clause."""


class Summation(Generic[E]):
    """An estimator's part in the pass: it turns steps into sums. It may raise DeclinedError."""

    # Whether, at an instant, no run adds much more than one to a probability.
    bounded = True

    def __init__(self, estimand: E) -> None:
        self.estimand, self.observables = estimand, estimand.observables
        # The shape of its tally.
        self.bins, self.width = estimand.bins, len(self.observables.terms)
        # The observables that it has no estimate of, by number, each with the reason.
        self.passed_over: dict[int, str] = {}

    def visits(self, steps: Steps, carry: Carry) -> Iterator[Visits]:
        """Enough for any estimand. Without visits, override `add`, and decline distributions."""
        raise NotImplementedError

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        for visits in self.visits(steps, carry):
            tally.add(*visits)

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        """The sums of the observables' terms by group and time bin, given those of `tf`."""
        return tally.sums

    def sums_for(self, stats: Sequence[str], tally: Tally, followed: Floats) -> dict[str, Floats]:
        """The same for each statistic, unless the estimator adapts to it."""
        return dict.fromkeys(stats, self.sums(tally, followed))

    def judged(self, stat: str, spread: Spread, plain: Spread) -> Spread:
        """Its spread, amended by what it knows beyond its own sums. `plain` is that of `tf`."""
        return spread

    def nonstationary(self, tally: Tally) -> Bools:
        """The observables that it can tell, from more than their own sums, are not steady."""
        return np.zeros(len(self.observables), bool)


@dataclass(frozen=True)
class Estimator:
    """Its fields are its options. `steady` and `course` are its pilot, and may read the runs."""

    name: ClassVar[str]
    # It is refused for an archive that lacks any of these.
    needs: ClassVar[frozenset[Invariant]] = frozenset(Invariant)

    def is_default(self, estimand: Estimand) -> bool:
        """Whether to show it when no estimator is asked for."""
        return False

    def steady(self, estimand: SteadyState, runs: Runs) -> Summation[SteadyState]:
        raise DeclinedError("it gives only a time course (`collector='course'`)")

    def course(self, estimand: TimeCourse, runs: Runs) -> Summation[TimeCourse]:
        raise DeclinedError("it gives only a steady state (`collector='steady'`)")
