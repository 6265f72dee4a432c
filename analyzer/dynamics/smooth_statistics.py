"""The statistics that are smooth functions of a few means, such as a variance or a correlation."""

from dataclasses import dataclass

import numpy as np

from schemas.arrays import Array, Bools, Floats, Ints

OF_ONE, OF_PAIRS = ("mean", "var", "sd", "fano", "cv2"), ("cov", "corr")
# A variance below this share of the mean square is lost to rounding.
_RESOLUTION = 1e-12


@dataclass(frozen=True)
class SmoothStatistic:
    """Of each observable, or of each pair. It is a function of its `own` sums.

    Those are the weight, and then blocks with a column for each estimate: the members, their
    squares if those are summed, a pair's product, and the weight that meets a condition.
    """

    name: str
    members: Ints  # the observables of each estimate, in one row or two
    columns: Ints  # the term behind each of its own sums
    centre: Floats  # of each member, which its terms are taken about
    conditional: bool

    def __len__(self) -> int:
        return int(self.members.shape[1])

    def own(self, sums: Array) -> Array:
        """From the sums of the terms. No two estimates share a column, other than the first."""
        same = np.array_equal(self.columns, np.arange(sums.shape[-1]))
        return sums if same else sums.take(self.columns, axis=-1)

    def of_members(self, array: Array) -> list[Array]:
        """From something for each observable, in the last axis, that for each estimate's."""
        return [array[..., row] for row in self.members]

    def weight(self, own: Array) -> Array:
        return own[..., -len(self) :] if self.conditional else own[..., :1]

    def _averages(self, own: Array, power: int) -> list[Array]:
        """Of this power of each member, about its centre."""
        count = len(self.members)
        return [self._average(own, (power - 1) * count + k) for k in range(count)]

    def _average(self, own: Array, block: int) -> Array:
        return np.asarray(own[..., 1 + block * len(self) :][..., : len(self)] / self.weight(own))

    def means(self, own: Array) -> list[Array]:
        return [m + centre for m, centre in zip(self._averages(own, 1), self.centre, strict=True)]

    def variances(self, own: Array, mean_variance: Floats | float = 0.0) -> list[Array]:
        moments = zip(self._averages(own, 1), self._averages(own, 2), strict=True)
        found = (square - mean * mean + mean_variance for mean, square in moments)
        return [np.where(variance.real < 0, 0, variance) for variance in found]

    def unresolved(self, own: Floats) -> list[Bools]:
        """From total sums: where each member's variance is too small to tell from rounding."""
        pairs = zip(self.variances(own), self._averages(own, 2), strict=True)
        return [variance < _RESOLUTION * square for variance, square in pairs]

    def __call__(self, own: Array, mean_variance: Floats | float = 0.0) -> Array:
        """A sample's variance is too small by that of its own mean, and so is a covariance."""
        if self.name == "mean":
            return self.means(own)[0]
        if self.name in OF_PAIRS:
            a, b = self._averages(own, 1)
            covariance = self._average(own, 4) - a * b
            if self.name == "cov":
                return np.asarray(covariance + mean_variance)
            a, b = self.variances(own)
            return np.asarray(covariance / np.sqrt(a * b))
        (mean,), (variance,) = self.means(own), self.variances(own, mean_variance)
        if self.name == "sd":
            return np.asarray(np.sqrt(variance))
        if self.name == "cv2":
            return np.asarray(variance / (mean * mean))
        return np.asarray(variance / mean if self.name == "fano" else variance)
