"""The reactions that bear on some observables, as a system to evaluate in any states."""

import numpy as np

from analyzer.dynamics.observables import Observables
from analyzer.replay.evaluator import Evaluator, scope_of
from schemas.arrays import Floats
from schemas.expressions.trees import bind, symbol


class Channels:
    """Those that change a species upstream. A state has a row for each value in `scope`."""

    def __init__(self, observables: Observables) -> None:
        network, model = observables.network, observables.network.model
        self.species = observables.upstream.species
        indices = [network.index[name] for name in self.species]
        changes = network.dense_changes(indices)
        chosen = np.flatnonzero(changes.any(axis=0)).tolist()
        self.reactions: list[int] = chosen
        self.names = [model.reaction_names[j] for j in chosen]
        # A row for each of `species`.
        self.changes: Floats = changes[:, chosen]
        rates = bind([model.reactions[j].propensity for j in chosen], model.constants)
        self.scope = scope_of(
            network, [*map(symbol, self.species), *rates, *observables.expressions]
        )
        self.rows = np.searchsorted(self.scope, indices)
        self._rates = Evaluator(network, rates, self.scope)

    def rates(self, states: Floats, time: Floats | float) -> Floats:
        """A row for each reaction. What is no number counts as zero."""
        return np.nan_to_num(self._rates.on(states, time), posinf=0, neginf=0)

    def jacobian(self, states: Floats, time: float) -> Floats:
        """Of the mean rates of change of `species`, for one more molecule, averaged over states."""
        count = len(self.species)
        more = np.repeat(states[:, None], count + 1, axis=1)
        more[self.rows, np.arange(count)] += 1
        rates = self.rates(more.reshape(len(states), -1), time).reshape(-1, *more.shape[1:])
        drifts = self.changes @ rates.mean(axis=2)
        return np.asarray(drifts[:, :count] - drifts[:, count:])
