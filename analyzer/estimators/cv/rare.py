"""Reactions that the runs may not have fired, and that would lead to states unlike theirs.

No g can be fitted for what follows such a firing, so `cv` would answer as if there were none.
"""

from typing import NamedTuple

import numpy as np

from analyzer.dynamics.observables import Observables
from analyzer.estimators.estimand import Estimand
from analyzer.pilot.sample import Sample
from analyzer.replay.evaluator import Evaluator
from schemas.arrays import Bools, Floats
from schemas.errors import listing, log
from schemas.expressions.trees import Expr

# A reaction that is expected to fire this often in all the runs fails to once in 400 times.
_COMMON = 6.0


class Channels(NamedTuple):
    """The reactions that change a species upstream of the observables."""

    names: list[str]
    rates: list[Expr]
    changes: Floats  # a row for each of those species

    @staticmethod
    def of(observables: Observables) -> "Channels":
        network = observables.network
        changes = network.dense_changes(network.index[n] for n in observables.upstream.species)
        chosen = np.flatnonzero(changes.any(axis=0)).tolist()
        names = [network.model.reaction_names[j] for j in chosen]
        return Channels(names, [network.propensities[j] for j in chosen], changes[:, chosen])


def unseen_firings(
    estimand: Estimand, channels: Channels, rates: Evaluator, samples: list[Sample], edges: Floats
) -> Floats:
    """By time and observable: how many such firings that bear on it may be missing."""
    observables, expected = estimand.observables, _expected_firings(estimand, rates, samples, edges)
    novel = np.array([_lead_elsewhere(channels.changes, row) for row in expected])
    if not novel.any():
        return np.zeros((len(expected), len(observables)))
    if novel[-1].any():
        names = listing([f"'{channels.names[j]}'" for j in np.flatnonzero(novel[-1])], 3)
        log.warning(
            f"All the runs together hold about {expected[-1, novel[-1]].sum():.2g} firings of "
            f"{names}, so an error bar may miss what follows them. Record more runs."
        )
    among = np.array([np.isin(observables.upstream.species, own) for own in observables.causes])
    bearing = among @ (channels.changes != 0)
    return np.asarray((np.minimum(expected, 1) * novel) @ bearing.T)


def _expected_firings(
    estimand: Estimand, rates: Evaluator, samples: list[Sample], edges: Floats
) -> Floats:
    """In all the runs, by reaction: in the whole steady window, or up to each time."""
    states, time_bin, weight = Sample.join(samples)
    table = np.nan_to_num(rates.on(states), posinf=0)
    time = np.maximum(np.bincount(time_bin, weight, len(edges) - 1), 1e-300)
    means = np.array([np.bincount(time_bin, row * weight, len(time)) / time for row in table])
    totals = np.cumsum(means * np.diff(edges) * estimand.runs, axis=1)
    so_far = np.array([np.interp(estimand.history(0), edges, [0, *row]) for row in totals]).T
    return np.atleast_2d(estimand.total_history(np.diff(so_far, axis=0)[None]))


def _lead_elsewhere(changes: Floats, expected: Floats) -> Bools:
    """Which reactions are rare, and make a change that no sum of the common ones does."""
    rare = (expected > 0) & (expected < _COMMON)
    if not rare.any():
        return rare
    common = changes[:, expected >= _COMMON]
    beyond = changes - common @ np.linalg.lstsq(common, changes)[0]
    return np.asarray(rare & (np.abs(beyond).max(axis=0) > 1e-6))
