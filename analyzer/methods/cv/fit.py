"""All that is settled before the pass: the bins of time, the basis, and its projections."""

import numpy as np

from analyzer.evaluator import Evaluator, scope_of
from analyzer.methods.cv.basis import Basis
from analyzer.methods.cv.galerkin import Moments, solve_backward, solve_poisson, with_shared
from analyzer.methods.cv.rare import Channels, unseen_firings
from analyzer.neighbours import generator
from analyzer.question import Question
from analyzer.sample import Sample, sample_halves
from schemas.arrays import Floats
from schemas.expressions.trees import symbol

# One species has a small basis, and can afford four times as many.
_FEWEST_BINS, _MOST_BINS = 32, 128
# Over time, the projection is made anew in each of some windows.
_MOST_WINDOWS = 16
_RUNS_PER_WINDOW = 60


class Fit:
    def __init__(self, question: Question, species: list[str]) -> None:
        self._question, network = question, question.network
        self.edges = question.times if question.steady else _bins(question, len(species))
        windows = min(max(len(question.runs) // _RUNS_PER_WINDOW, 1), _MOST_WINDOWS)
        self._windows = np.linspace(
            self.edges[0], self.edges[-1], 2 if question.steady else windows + 1
        )

        counts = [symbol(name) for name in species]
        channels = Channels.of(question)
        scope = scope_of(network, [*counts, *channels.rates, *question.terms])
        samples = sample_halves(question, Evaluator(network, [], scope), self._windows)
        basis = Basis(question, species, scope, samples)
        self.basis, self.levels = basis.functions, basis.levels
        self.functions = Evaluator(network, basis.functions, scope)
        rates = generator(network, basis.functions, partial=question.terms)
        self.generator = Evaluator(network, rates, scope)
        self.changes = network.dense_changes(scope)

        propensities = Evaluator(network, channels.rates, scope)
        self.unseen_firings = unseen_firings(
            question, channels, propensities, samples, self._windows
        )

        evaluator = Evaluator(network, question.terms[1:], scope)
        terms = [_finite(evaluator.on(sample.states)) for sample in samples]
        self._moments = [self._project(*half) for half in zip(samples, terms, strict=True)]
        values, weight = np.hstack(terms), np.concatenate([sample.weight for sample in samples])
        centred = values - np.average(values, axis=1, weights=weight, keepdims=True)
        #: Of each term, over all the time that was sampled.
        self.variances: Floats = np.average(centred**2, axis=1, weights=weight)

    def _project(self, sample: Sample, terms: Floats) -> list[Moments]:
        constant = np.ones(len(sample.weight))
        basis = _finite(np.vstack([constant, self.functions.on(sample.states)]))
        rates = _finite(np.vstack([0 * constant, self.generator.on(sample.states)]))
        inside = [sample.window == w for w in range(len(self._windows) - 1)]
        return [Moments.of(basis[:, i], rates[:, i], terms[:, i], sample.weight[i]) for i in inside]

    def controls(self, half: int, martingales: Floats) -> Floats:
        """Turn sums for the first so many functions, in the last axis, into sums for the terms.

        The coefficients are those fitted on the given half of the data.
        """
        windows = [moments.level(martingales.shape[-1]) for moments in self._moments[half]]
        if self._question.steady:
            return martingales @ solve_poisson(windows[0])
        return solve_backward(
            with_shared(windows),
            np.searchsorted(self._windows, self.edges[:-1], side="right") - 1,
            np.diff(self.edges),
            np.searchsorted(self.edges, self._question.times) - 1,
            martingales,
        )


def _finite(table: Floats) -> Floats:
    """A poor fit costs only variance, so values that are no numbers are simply left out."""
    return np.nan_to_num(table, posinf=0, neginf=0)


def _bins(question: Question, species: int) -> Floats:
    """Edges of the bins in which g is held still. They narrow before each target time."""
    times, runs = question.times, question.runs
    steps = runs.steps / len(runs) * times[-1] / runs.t_end
    count = int(np.clip(steps / 2, _FEWEST_BINS, _MOST_BINS * (4 if species == 1 else 1)))
    edges = [np.linspace(0, times[-1], count + 1), times]
    # Down to less than a step, for species that forget their past within a bin.
    halvings = np.log2(max(1.0, steps / count)) + 3
    for k in range(min(int(2 * halvings), 2 * count // len(times))):
        edges.append(times - 2 * times[-1] / count * 2 ** (-k / 2))
    return np.unique(np.clip(np.concatenate(edges), 0, None))
