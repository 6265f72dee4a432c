"""The cumulative distribution of one observable, in bounded memory however many values it takes."""

import numpy as np

from analyzer.collectors.histograms import Histogram
from analyzer.replay.occupancy import add_up
from schemas.arrays import Bools, Floats, Ints

_MANTISSA = 52
# Sums of weights that differ by less than this share are equal, as 0.05 of 100 runs and 5 are.
_ROUNDING = 1e-12


class RoundedHistogram(Histogram):
    """A target is a time, or the window. Where its entries outgrow their room, values lose their
    last binary digits: as few as will do, so the order of the runs does not matter."""

    def __init__(self, observable: int, targets: int, room: int) -> None:
        super().__init__([observable])
        self._room = room
        self.dropped = np.zeros(targets, np.int64)  # digits, for each target
        self.whole = True  # whether all the values were

    def append(self, keys: Floats, weight: Floats) -> None:
        self.whole &= bool((keys[1] == np.floor(keys[1])).all())
        super().append(keys, weight)

    def merge(self, other: Histogram) -> None:
        assert isinstance(other, RoundedHistogram)
        entries = other.entries()
        self.dropped = np.maximum(self.dropped, other.dropped)
        self.whole &= other.whole
        self.append(*entries)

    def target_of(self, slot: Floats) -> Ints:
        return slot.astype(np.int64) % len(self.dropped)

    def _added_up(self, keys: Floats, weight: Floats) -> tuple[Floats, Floats]:
        keys, weight = add_up(self._rounded(keys), weight)
        if np.bincount(self.target_of(keys[0])).max(initial=0) <= self._room:
            return keys, weight
        self.dropped = np.maximum(self.dropped, self._fewest_digits(keys))
        return add_up(self._rounded(keys), weight)

    def _rounded(self, keys: Floats) -> Floats:
        """Toward zero."""
        if not self.dropped.any():
            return keys
        digits = self.dropped[self.target_of(keys[0])]
        return np.vstack([keys[0], (keys[1].view(np.int64) >> digits << digits).view(float)])

    def _fewest_digits(self, keys: Floats) -> Ints:
        """Neighbours become one when the highest digit in which they differ is dropped."""
        slot, value = keys.take(np.lexsort(keys[::-1]), axis=1)
        target, bits = self.target_of(slot), value.view(np.uint64)
        highest = np.frexp((bits[1:] ^ bits[:-1]).astype(float))[1]
        merges = (slot[1:] == slot[:-1]) & (highest <= _MANTISSA)
        merged = np.zeros((len(self.dropped), _MANTISSA + 1), np.int64)
        np.add.at(merged, (target[1:][merges], highest[merges]), 1)
        left = np.bincount(target, minlength=len(merged))[:, None] - merged.cumsum(axis=1)
        return np.asarray(np.minimum((left > self._room).sum(axis=1), _MANTISSA))

    def ends(self, values: Floats) -> tuple[Floats, Floats]:
        """For a value at each target, the least and the greatest that were rounded to it."""
        far = (values.view(np.int64) | (1 << self.dropped) - 1).view(float)
        far = np.where(np.isfinite(values) & (values != 0), far, values)
        far = np.trunc(far) if self.whole else far
        return np.minimum(values, far), np.maximum(values, far)

    def middle(self, values: Floats) -> Floats:
        """Of those ends."""
        middle = np.mean(self.ends(values), axis=0)
        return np.asarray(np.round(middle) if self.whole else middle)


class Cumulative:
    """Its arguments and results have an entry for each target."""

    def __init__(self, histogram: RoundedHistogram, groups: int, bins: int) -> None:
        self.histogram, self._shape = histogram, (groups, bins, 1)
        (slot, self._value), self._weight = histogram.entries()
        self._slot, self._target = slot.astype(np.int64), histogram.target_of(slot)
        keys, weight = add_up(np.vstack([self._target, self._value]), self._weight)
        order = np.lexsort(keys[::-1])
        self._owner, self._values = keys[0, order].astype(np.int64), keys[1, order]
        self._starts = np.searchsorted(self._owner, np.arange(len(histogram.dropped) + 1))
        sums = np.append(0, weight[order].cumsum())
        self._reached = sums[1:] - sums[self._starts[self._owner]]
        self.total = np.diff(sums[self._starts])

    def _first(self, short: Bools) -> Floats:
        """The least value that does not fall short; infinity, if all do."""
        place = self._starts[:-1] + np.bincount(self._owner[short], minlength=len(self.total))
        return np.where(place < self._starts[1:], np.append(self._values, 0)[place], np.inf)

    def reaching(self, weight: Floats) -> Floats:
        """The least value whose cumulative weight is at least this."""
        return self._first(self._reached < (weight - _ROUNDING * self.total)[self._owner])

    def passing(self, weight: Floats) -> Floats:
        """The least value whose cumulative weight is more than this; -inf, if that of none is."""
        return np.where(weight < 0, -np.inf, self._first(self._reached <= weight[self._owner]))

    def around(self, values: Floats) -> Floats:
        """By group and time bin: all the weight, that below these values, and that up to them."""
        own, slots = values[self._target], int(np.prod(self._shape))
        sums = [
            np.bincount(self._slot, self._weight * counts, slots).reshape(self._shape)
            for counts in (True, self._value < own, self._value <= own)
        ]
        return np.concatenate(sums, axis=-1, dtype=float)
