"""Collector `distribution`: the probability of each value, at steady state or at given times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from analyzer.collectors.by_estimator import (
    AtSteadyState,
    ByEstimator,
    OverTime,
    Tallies,
    comparisons,
)
from analyzer.estimators.base import Carry, DeclinedError, Summation
from analyzer.estimators.estimand import Estimand
from analyzer.pilot.burn_in import Pilot
from analyzer.replay.occupancy import add_up, distinct
from analyzer.replay.visits import Visits
from analyzer.stats.intervals import Unseen
from analyzer.stats.jackknife import Spread, ratio
from analyzer.stats.stationarity import Diagnostics, drifting, mixes_slowly
from schemas.archive.steps import Steps
from schemas.arrays import Array, Floats, Ints
from schemas.errors import AllstepsError
from schemas.results import Row

MAX_VALUES = 200_000
_MOST_ENTRIES = 1 << 24
_SUMS_AT_ONCE = 1 << 22
# RunGroups are chosen before the values are known, as if there were this many.
_TYPICAL_VALUES = 1024
_LONGEST_GAP = 64


class Histogram:
    """Weights by slot, which is a group and a time bin, and by the values of some observables."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns
        self._keys, self._weights = [np.empty((1 + len(columns), 0))], [np.empty(0)]

    def add(self, slot: Ints, visits: Visits) -> None:
        values = visits.table[self.columns].take(visits.state, axis=1)
        self._append(*add_up(np.vstack([slot, values]), visits.weight))

    def merge(self, other: Histogram) -> None:
        self._append(*other.entries())

    def _append(self, keys: Floats, weight: Floats) -> None:
        self._keys.append(keys)
        self._weights.append(weight)
        if sum(map(len, self._weights[1:])) > len(self._weights[0]):
            self.entries()

    def entries(self) -> tuple[Floats, Floats]:
        keys, weight = add_up(np.hstack(self._keys), np.concatenate(self._weights))
        if len(weight) > _MOST_ENTRIES:
            raise _too_many_values()
        self._keys, self._weights = [keys], [weight]
        return keys, weight


def _too_many_values() -> AllstepsError:
    return AllstepsError(
        "The distribution has too many values to list. Ask for fewer species or times, or bin "
        "them, as in `of='floor(X/100)'`."
    )


class Histograms(list[Histogram]):
    def merge(self, other: Histograms) -> None:
        for ours, theirs in zip(self, other, strict=True):
            ours.merge(theirs)


@dataclass(eq=False)
class Distribution(ByEstimator):
    name = "distribution"
    joint: bool = False

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type[Distribution]:
        return (
            _DistributionOverTime if options.keys() & {"times", "points"} else _SteadyDistribution
        )

    def plan(self, pilot: Pilot) -> None:
        self._ask(pilot, self._observables(pilot), distribution=True)
        every = list(range(len(self.observables)))
        self._sets = [every] if self.joint else [[k] for k in every]
        self._groups = self._group_runs(self.estimand.bins * _TYPICAL_VALUES * len(self._sets))

    def _diagnose(
        self, chosen: list[int], weights: Any, followed: Any, values: Floats
    ) -> Diagnostics:
        return Diagnostics()

    def _tally(self, summation: Summation[Estimand]) -> Histograms:
        return Histograms(Histogram([1 + k for k in chosen]) for chosen in self._sets)

    def _add(self, key: str, tally: Histograms, steps: Steps, carry: Carry) -> None:
        for visits in self._summations[key].visits(steps, carry):
            broken = np.flatnonzero(~np.isfinite(visits.table.sum(axis=0)))
            if len(broken) and np.isin(visits.state[visits.weight != 0], broken).any():
                problem = "an observable is infinite or no number in some state"
                if key == "tf":
                    raise AllstepsError(f"{problem.capitalize()} of the runs. Guard it with if().")
                raise DeclinedError(f"{problem} next to the runs")
            slot = self._groups.of(visits.run) * self.estimand.bins + visits.time_bin
            for histogram in tally:
                histogram.add(slot, visits)

    def finish(self, accumulator: Tallies) -> Iterator[Row]:
        self._announce(accumulator.declined)
        names = [name for name in self._summations if name not in accumulator.declined]
        for k, chosen in enumerate(self._sets):
            entries = {name: accumulator.sums[name][k].entries() for name in names}
            yield from self._finish_one(chosen, entries)

    def _finish_one(
        self, chosen: list[int], entries: dict[str, tuple[Floats, Floats]]
    ) -> Iterator[Row]:
        from scipy import sparse

        estimand = self.estimand
        sums = [self.observables.expressions[k].op in ("add", "sub") for k in chosen]
        values, places = _support(
            [np.array([*map(_without_noise, keys[1:], sums)]) for keys, _ in entries.values()]
        )
        shape = self._groups.size * estimand.bins, values.shape[1]
        weights = {
            name: sparse.csc_array((weight, (keys[0].astype(np.int64), place)), shape)
            for (name, (keys, weight)), place in zip(entries.items(), places, strict=True)
        }
        found = {name: self._spread(weights[name]) for name in weights}
        text = ",".join(self.observables.texts[k] for k in chosen)
        # At each time, only the values that some method saw, and the gaps between them.
        seen: Array = np.max([estimates.value for estimates in found.values()], axis=0) > 0
        if len(chosen) == 1:
            seen = (seen.cumsum(axis=-1) > 0) & (seen[..., ::-1].cumsum(axis=-1) > 0)[..., ::-1]
        for name in filter(found.__contains__, self._shown):
            estimates = self._interval(name, found[name], found["tf"], Unseen(), True)
            estimates = estimates.exactly(
                np.asarray(estimand.certain[..., chosen].all(-1, keepdims=True))
            )
            estimates = self._diagnose(chosen, weights[name], weights["tf"], values).noted_on(
                estimates
            )
            extra = comparisons(found, name)
            for index in zip(*np.nonzero(seen), strict=True):
                value = [int(v) if v % 1 == 0 else v for v in values[:, index[-1]].tolist()]
                yield {
                    "method": name,
                    "observable": text,
                    "statistic": "probability",
                    "time": estimand.time_of(index[:-1]),
                    "value": value[0] if len(value) == 1 else tuple(value),
                    **estimates.row(index),
                    **{key: column[index] for key, column in extra.items()},
                }

    def _sums(self, weights: Any, columns: Floats) -> Floats:
        """By group and time bin: the total weight, then these columns."""
        sums = np.hstack([weights.sum(axis=1)[:, None], columns])
        return self._normalized(sums.reshape(self._groups.size, self.estimand.bins, -1))

    def _spread(self, weights: Any) -> Spread:
        estimand, parts = self.estimand, []
        width = max(1, _SUMS_AT_ONCE // weights.shape[0])
        for low in range(0, weights.shape[1], width):
            sums = self._sums(weights, weights[:, low : low + width].toarray())
            parts.append(estimand.spread(ratio, sums))
        return Spread._make(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))


@dataclass(eq=False)
class _DistributionOverTime(Distribution, OverTime):
    pass


@dataclass(eq=False)
class _SteadyDistribution(Distribution, AtSteadyState):
    def _diagnose(
        self, chosen: list[int], weights: Any, followed: Any, values: Floats
    ) -> Diagnostics:
        centred = (values - np.median(values, axis=1, keepdims=True)).T
        sums = self._sums(followed, followed @ np.hstack([centred, centred**2]))
        lost = self._loses_weight(
            self._sums(weights, np.empty((weights.shape[0], 0))), sums[..., :1]
        )
        slow = mixes_slowly(ratio, sums, self.estimand.times)
        drifts = lost or bool(drifting(ratio, sums).any())
        return Diagnostics(drifts, bool(slow.any()), self._scheduled[chosen].max())


def _without_noise(values: Floats, is_sum: bool) -> Floats:
    """One value for those that differ only by rounding, as 0.1 + 0.2 and 0.3 do."""
    if not (values % 1).any():
        return values
    unique, which = np.unique(values, return_inverse=True)
    rounded = np.array([float(f"{v:.12g}") if v % 1 else v for v in unique.tolist()])
    residue = is_sum & (np.abs(rounded) < 1e-14 * np.abs(rounded).max())
    return np.asarray(np.where(residue, 0.0, rounded)[which])


def _support(seen: list[Floats]) -> tuple[Floats, list[Array]]:
    """The distinct values in order, with short gaps between counts filled; and each one's place."""
    values, _ = distinct(np.hstack(seen))
    if len(values) == 1 and not (values % 1).any():
        ordered = np.sort(values[0])
        stride = np.gcd.reduce(np.diff(ordered).astype(np.int64)) or 1
        if (ordered[-1] - ordered[0]) / stride < _LONGEST_GAP + 2 * len(ordered):
            values = np.arange(ordered[0], ordered[-1] + 1, stride)[None]
    if values.shape[1] > MAX_VALUES:
        raise _too_many_values()
    values = values[:, np.lexsort(values[::-1])]
    return values, [distinct(np.hstack([values, part]))[1][values.shape[1] :] for part in seen]
