"""The weight of each value of the observables, by group of runs and time bin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from analyzer.collectors.other_values import AtOtherValues
from analyzer.estimators.base import Carry, DeclinedError, Summation
from analyzer.estimators.estimand import Estimand
from analyzer.estimators.likelihood_ratio.path_weights import PathWeights
from analyzer.replay.occupancy import add_up
from analyzer.replay.tally import RunGroups, Tally
from schemas.archive.steps import Steps
from schemas.arrays import Floats, Ints
from schemas.errors import AllstepsError

_MOST_ENTRIES = 1 << 24


def too_many_values() -> AllstepsError:
    return AllstepsError(
        "The distribution has too many values to list. Ask for fewer species or times, or bin "
        "them, as in `of='floor(X/100)'`."
    )


class Histogram:
    """Weights by slot, which is a group and a time bin, and by the values of some observables."""

    def __init__(self, observables: list[int]) -> None:
        self.columns = [1 + k for k in observables]
        self._keys, self._weights = [np.empty((1 + len(observables), 0))], [np.empty(0)]

    def append(self, keys: Floats, weight: Floats) -> None:
        self._keys.append(keys)
        self._weights.append(weight)
        if sum(map(len, self._weights[1:])) > len(self._weights[0]):
            self.entries()

    def entries(self) -> tuple[Floats, Floats]:
        keys, weight = self._added_up(np.hstack(self._keys), np.concatenate(self._weights))
        self._keys, self._weights = [keys], [weight]
        return keys, weight

    def _added_up(self, keys: Floats, weight: Floats) -> tuple[Floats, Floats]:
        keys, weight = add_up(keys, weight)
        if len(weight) > _MOST_ENTRIES:
            raise too_many_values()
        return keys, weight

    def merge(self, other: Histogram) -> None:
        self.append(*other.entries())


class Histograms(Tally):
    """A tally that keeps, beside the sums of the terms, a histogram of each set of observables."""

    def __init__(
        self, groups: RunGroups, summation: Summation[Estimand], histograms: Sequence[Histogram]
    ) -> None:
        super().__init__(groups, summation.bins, summation.width)
        self.histograms, self._conditional = histograms, bool(summation.observables.given)
        self.finite = True  # whether the observables were, in every state that has weight

    def add(
        self,
        run: Ints,
        time_bin: Ints,
        weight: Floats,
        table: Floats,
        state: Ints | None = None,
        at: int = 0,
    ) -> None:
        super().add(run, time_bin, weight, table, state, at)
        if at:
            return
        state = np.arange(len(run)) if state is None else state
        broken = np.flatnonzero(~np.isfinite(table.sum(axis=0)))
        self.finite &= not (len(broken) and np.isin(state[weight != 0], broken).any())
        weight = weight * table[-1, state] if self._conditional else weight
        slot = self.groups.of(run) * self.bins + time_bin
        for histogram in self.histograms:
            values = table[histogram.columns].take(state, axis=1)
            histogram.append(*add_up(np.vstack([slot, values]), weight))

    def merge(self, other: Tally) -> None:
        assert isinstance(other, Histograms)
        super().merge(other)
        for ours, theirs in zip(self.histograms, other.histograms, strict=True):
            ours.merge(theirs)


class ByHistogram(AtOtherValues):
    """Its tallies are `Histograms`."""

    def _add(self, key: str, tally: Histograms, steps: Steps, carry: Carry) -> None:
        if isinstance(summation := self._summations[key], PathWeights):
            summation.add(tally, steps, carry)
        else:
            for visits in summation.visits(steps, carry):
                tally.add(*visits)
        if not tally.finite:
            problem = "an observable is infinite or no number in some state"
            if key == "tf":
                raise AllstepsError(f"{problem.capitalize()} of the runs. Guard it with if().")
            raise DeclinedError(f"{problem} next to the runs")

    def _check_path_weights(self, tallies: Mapping[str, Any]) -> None:
        for key, summation in self._summations.items():
            if isinstance(summation, PathWeights):
                with self._declining(key, {}):
                    summation.sums(tallies[key], tallies["tf"].sums)
