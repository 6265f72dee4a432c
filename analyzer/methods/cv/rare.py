"""Reactions that the runs may not have fired, and that would lead to states unlike theirs.

No g can be fitted for what follows such a firing, so `cv` would answer as if there were none.
"""

from typing import NamedTuple

import numpy as np

from analyzer.evaluator import Evaluator
from analyzer.question import Question
from analyzer.sample import Sample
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
    def of(question: Question) -> "Channels":
        network = question.network
        changes = network.dense_changes(network.index[n] for n in question.upstream.species)
        chosen = np.flatnonzero(changes.any(axis=0)).tolist()
        names = [network.model.reaction_names[j] for j in chosen]
        return Channels(names, [network.propensities[j] for j in chosen], changes[:, chosen])


def unseen_firings(
    question: Question, channels: Channels, rates: Evaluator, samples: list[Sample], edges: Floats
) -> Floats:
    """By time and observable: how many such firings that bear on it may be missing."""
    expected = _expected_firings(question, rates, samples, edges)
    novel = np.array([_lead_elsewhere(channels.changes, row) for row in expected])
    if not novel.any():
        return np.zeros((len(expected), len(question.expressions)))
    if novel[-1].any():
        names = listing([f"'{channels.names[j]}'" for j in np.flatnonzero(novel[-1])], 3)
        log.warning(
            f"All the runs together hold about {expected[-1, novel[-1]].sum():.2g} firings of "
            f"{names}, so an error bar may miss what follows them. Record more runs."
        )
    among = np.array([np.isin(question.upstream.species, own) for own in question.causes])
    bearing = among @ (channels.changes != 0)
    return np.asarray((np.minimum(expected, 1) * novel) @ bearing.T)


def _expected_firings(
    question: Question, rates: Evaluator, samples: list[Sample], edges: Floats
) -> Floats:
    """In all the runs, by reaction: in the whole steady window, or up to each time."""
    states, window, weight = Sample.join(samples)
    table = np.nan_to_num(rates.on(states), posinf=0)
    time = np.maximum(np.bincount(window, weight, len(edges) - 1), 1e-300)
    means = np.array([np.bincount(window, row * weight, len(time)) / time for row in table])
    totals = np.cumsum(means * np.diff(edges) * len(question.runs), axis=1)
    times = question.times[-1:] if question.steady else question.times
    return np.array([np.interp(times, edges, [0, *row]) for row in totals]).T


def _lead_elsewhere(changes: Floats, expected: Floats) -> Bools:
    """Which reactions are rare, and make a change that no sum of the common ones does."""
    rare = (expected > 0) & (expected < _COMMON)
    if not rare.any():
        return rare
    common = changes[:, expected >= _COMMON]
    beyond = changes - common @ np.linalg.lstsq(common, changes)[0]
    return np.asarray(rare & (np.abs(beyond).max(axis=0) > 1e-6))
