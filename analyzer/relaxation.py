"""How long the species that bear on a steady question take to forget their past."""

import numpy as np

from analyzer.evaluator import Evaluator, scope_of
from analyzer.methods.cv.galerkin import orthonormal
from analyzer.neighbours import generator
from analyzer.pilot import correlation_times
from analyzer.question import Question
from analyzer.sample import Sample, sample_halves
from schemas.arrays import Array
from schemas.errors import log
from schemas.expressions.trees import symbol

# What is forgotten after this many correlation times is about exp(-10) of the effect.
_MEMORY = 10


def modes(question: Question, species: list[str]) -> Array:
    """The eigenvalues of the counts' mean rates of change, regressed on the counts.

    They show what a correlation time hides: an oscillation, whose lobes cancel in the integral,
    and a total that stays as the start of each run left it.
    """
    network, counts = question.network, [symbol(name) for name in species]
    if not counts or network.model.timed_reactions:
        return np.zeros(0)
    both = [*counts, *generator(network, counts)]
    evaluator = Evaluator(network, both, scope_of(network, both))
    samples = sample_halves(question, evaluator, question.times[[0, -1]])
    states, _, weight = Sample.join(samples)
    table = np.nan_to_num(evaluator.on(states), posinf=0, neginf=0)
    # About one of the states first, so that a constant count leaves no rounding behind.
    table -= table[:, :1]
    centred, rates = np.split(table - np.average(table, 1, weight, keepdims=True), 2)
    whitened = orthonormal((centred * weight) @ centred.T).T
    return np.linalg.eigvals(whitened @ (rates * weight) @ (whitened @ centred).T)


def decay_time(eigenvalues: Array) -> float:
    """Of the slowest mode."""
    slowest = -eigenvalues.real.max(initial=-np.inf)
    return float(1 / slowest) if slowest > 0 else np.inf


def memory_for(question: Question) -> float:
    """How far back a parameter can have had an effect on the observables."""
    species, complete = question.upstream
    if not (question.steady and species and complete):
        return np.inf
    # An observable's own fast noise can hide the slow species that a parameter acts through.
    times = correlation_times(question.about([symbol(name) for name in species]))
    # One that drifts and drives nothing has no steady state to ask about.
    kept = np.isfinite(times) | np.isin(species, list(question.network.driving))
    found = modes(question, [name for name, keep in zip(species, kept, strict=True) if keep])
    # Along a chain of species, the delays add up.
    longest, delay = max(times[kept].max(initial=0), decay_time(found)), times[kept].sum()
    if question.times[0] < delay + longest < question.runs.t_end:
        log.warning(
            f"A parameter may take a time of {delay + longest:.2g} to have its full effect, which "
            "is longer than the burn-in. Raise --burn-in, and perhaps --t-end."
        )
    least = _MEMORY * longest + 2 * delay
    return float(np.clip(question.times[0], least, 2 * least)) or np.inf
