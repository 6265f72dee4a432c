"""Which species bear on a question."""

import numpy as np

from analyzer.question import Question
from schemas.expression import names_in
from schemas.network import Network

MOST_SPECIES = 48
# Pairs of a species and a reaction that changes it. Each is a few instructions at every step.
MOST_PAIRS = 1500


def nearest_species(question: Question) -> list[str]:
    """The species that bear on the observables, nearest first, as many as the cost allows."""
    network, species = question.network, set(question.network.model.species_names)
    order = sorted(names_in(*question.expressions) & species, key=network.index.__getitem__)
    chosen: list[str] = []
    pairs = 0
    for name in order:  # which grows on the way
        changing = np.flatnonzero(network.effect({network.index[name]: 1})[2:])
        if len(changing) and pairs + len(changing) <= MOST_PAIRS and len(chosen) < MOST_SPECIES:
            chosen.append(name)
            pairs += len(changing)
            causes = names_in(*(network.propensities[j] for j in changing)) & species
            order += sorted(causes.difference(order), key=network.index.__getitem__)
    return [name for name in chosen if not question.steady or _can_be_steady(network, name)]


def _can_be_steady(network: Network, name: str) -> bool:
    """A count that only grows or only shrinks, or that nothing pulls back, never settles."""
    effect = network.effect({network.index[name]: 1})
    return bool(effect.min() < 0 < effect.max()) and name in network.driving
