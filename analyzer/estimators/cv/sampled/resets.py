"""What events do to a run's departure from the mean: a reset erases it, and division halves it."""

import numpy as np

from schemas.arrays import Floats, Ints
from schemas.expressions.trees import names_in
from schemas.model.network import Network

_MOST_SPECIES = 32


class Resets:
    """In each time bin, the jumps by events are regressed on the counts as they would be without.

    That serves any trigger, delay and draw. Only the species that events assign or read take part.
    """

    def __init__(self, network: Network, species: Ints) -> None:
        assignments = [pair for event in network.model.events for pair in event.assignments.items()]
        moved = [(name, value) for name, value in assignments if network.index[name] in species]
        names = {name for name, _ in moved} | names_in(*(value for _, value in moved))
        used = [network.index[name] for name in names & network.index.keys()]
        # Their places among `species`.
        self.rows = np.flatnonzero(np.isin(species, used))[:_MOST_SPECIES]
        self._species, count = species[self.rows], len(self.rows)
        self.width = (1 + count) * (1 + 2 * count) if count else 0

    def moments(self, counts: Floats, changes: Floats) -> Floats:
        """By run and bin, from the counts at the edges and the changes by reactions."""
        counts = counts[..., self._species]
        without = np.insert(counts[:, :-1] + changes[..., self._species], 0, 1, axis=-1)
        both = np.concatenate([without, counts[:, 1:] - without[..., 1:]], axis=-1)
        return (without[..., None] * both[..., None, :]).reshape(*both.shape[:2], -1)

    def slopes(self, moments: Floats) -> Floats:
        """A matrix for each bin, from the sums of those moments."""
        if not (count := len(self.rows)):
            return np.zeros((len(moments), 0, 0))
        sums = moments.reshape(len(moments), 1 + count, -1)
        covariance = sums[:, 1:, 1:] - sums[:, 1:, :1] * sums[:, :1, 1:] / sums[:, :1, :1]
        # The ridge is the variance that one molecule in one run makes.
        inverse = np.linalg.pinv(covariance[..., :count] + np.eye(count), hermitian=True)
        return np.asarray(inverse @ covariance[..., count:]).swapaxes(1, 2)
