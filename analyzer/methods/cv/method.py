"""Sum each basis function's generator along the runs, and turn the sums into controls."""

import numpy as np

from analyzer.cells import Pieces, by_time, pieces
from analyzer.evaluator import Evaluator, scope_of
from analyzer.methods.base import (
    Carry,
    DeclinedError,
    Method,
    require_constant_rates,
    require_no_events,
)
from analyzer.methods.cv.basis import Basis, Level, nearest_species
from analyzer.methods.cv.galerkin import Moments, solve_poisson, solve_backward, with_shared
from analyzer.methods.cv.sample import Sample, first_half, sample_halves
from analyzer.methods.cv.selection import Candidate, choose
from analyzer.methods.tf import bounded
from analyzer.neighbours import generator
from analyzer.pilot import largest_jumps
from analyzer.question import Question
from analyzer.tally import Tally
from analyzer.time_average import independent_units
from schemas.archive.format import CONTINUES
from schemas.arrays import Bools, Floats
from schemas.expression import symbol, uses_time
from schemas.steps import Steps

_FEWEST_RUNS = 10
_FEW_REACTIONS = 400
_FEW_TARGETS = 20_000
_BINS = (32, 128)
_MOST_WINDOWS = 16
_RUNS_PER_WINDOW = 60
# What one unseen state may add, in independent samples' worth, for a rigid and a flexible basis.
_UNSEEN = {False: 0.25, True: 1.0}
# This many runs have shown so little of a time course that it is one sample's worth more.
_FEW_RUNS = 45
# A term that rarely changes has a small spread. This share of its largest jump stands in for it.
_SHARE_OF_JUMP = 0.3


class ControlVariates(Method):
    """Coefficients fitted on one half of the runs correct the other half, so they add no bias."""

    name = "cv"

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        if question.raw:
            raise DeclinedError(
                "it has no distributions; ask for one probability, as --of 'X == 3'"
            )
        if uses_time(*question.expressions):
            raise DeclinedError("an observable depends on time itself")
        require_constant_rates(question)
        if question.steady:
            require_no_events(question)
        self._basis: Basis | None = None
        species = nearest_species(question)
        if species and (
            question.steady or (len(question.runs) >= _FEWEST_RUNS and question.times[-1])
        ):
            self._fit(species)

    @classmethod
    def worthwhile(cls, question: Question) -> bool:
        small = len(question.network.model.reactions) <= _FEW_REACTIONS
        return small and not question.raw and question.cells * len(question.terms) <= _FEW_TARGETS

    def _fit(self, species: list[str]) -> None:
        question, network = self.question, self.question.network
        self._edges = question.times if question.steady else _bins(question)
        count = (
            1
            if question.steady
            else np.clip(len(question.runs) // _RUNS_PER_WINDOW, 1, _MOST_WINDOWS)
        )
        self._windows = np.linspace(self._edges[0], self._edges[-1], count + 1)
        counts = [symbol(name) for name in species]
        scope = scope_of(network, [*counts, *generator(network, counts), *question.terms])
        samples = sample_halves(question, Evaluator(network, [], scope), self._windows)
        basis = Basis(question, species, scope, samples)
        if not basis.functions:
            return
        self._basis = basis
        self._functions = Evaluator(network, basis.functions, scope)
        self._generator = Evaluator(
            network, generator(network, basis.functions, question.terms), scope
        )
        self._terms = Evaluator(network, question.terms[1:], scope)
        self._changes = network.dense_changes(scope)
        self._moments = [self._project(sample) for sample in samples]
        self._variances = self._term_variances(samples)
        self.cells, self.width = len(self._edges) - 1, len(basis.functions)

    def _term_variances(self, samples: list[Sample]) -> Floats:
        terms = np.nan_to_num(
            np.hstack([self._terms.on(s.states) for s in samples]), posinf=0, neginf=0
        )
        weight = np.concatenate([s.weight for s in samples])
        centred = terms - np.average(terms, axis=1, weights=weight, keepdims=True)
        return np.asarray(np.average(centred**2, axis=1, weights=weight))

    def _project(self, sample: Sample) -> list[Moments]:
        states = sample.states
        tables = (
            np.vstack([np.ones(states.shape[1]), self._functions.on(states)]),
            np.vstack([np.zeros(states.shape[1]), self._generator.on(states)]),
            self._terms.on(states),
        )
        # A poor fit costs only variance, so values that are no numbers are simply left out.
        basis, rates, terms = (np.nan_to_num(table, posinf=0, neginf=0) for table in tables)
        inside = [sample.window == w for w in range(len(self._windows) - 1)]
        return [Moments.of(basis[:, i], rates[:, i], terms[:, i], sample.weight[i]) for i in inside]

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        """At steady state, minus the integral of Lg; over time, plus the change in g."""
        if self._basis is None:
            return
        for part in bounded(steps, self._generator, self.cells):
            cut = pieces(part, self._edges)
            tally.integrate(part, cut, by_time(part, cut), self._generator)
            if not self.question.steady:
                self._subtract_changes(tally, part, cut, self._generator.inputs(part))

    def _subtract_changes(self, tally: Tally, steps: Steps, cut: Pieces, states: Floats) -> None:
        segments, last = steps.segments, states.take(cut.last, axis=1)
        # A segment that goes on ends with a reaction, and the state after that is in no row of it.
        fires = (segments.ending[cut.segment] == CONTINUES) & (
            cut.stop == segments.end_time[cut.segment]
        )
        last[:, fires] += self._changes[:, steps.reaction[cut.last[fires]]]
        moved = np.flatnonzero(fires | (cut.first < cut.last))
        change = self._functions.on(last[:, moved]) - self._functions.on(
            states[:, cut.first[moved]]
        )
        tally.add(segments.run[cut.segment[moved]], cut.cell[moved], -np.ones(len(moved)), change)

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        if self._basis is None:
            return followed
        levels = self._basis.levels
        with np.errstate(all="ignore"):
            candidates = [self._controls(-tally.sums, level.size, tally) for level in levels]
            corrected = followed.copy()
            corrected[..., 1:] -= self._select(followed, candidates, levels)
        return corrected

    def _controls(self, martingales: Floats, size: int, tally: Tally) -> Floats:
        """By group, cell and term: sums with mean zero that should follow the errors of `tf`."""
        question, groups = self.question, len(martingales)
        in_first = self._in_first_half(tally)
        controls = np.zeros((groups, question.cells, len(question.terms) - 1))
        for fitted_on, corrects in zip(self._moments, (~in_first, in_first), strict=True):
            windows = [moments.level(size) for moments in fitted_on]
            try:
                if question.steady:
                    controls[corrects] = martingales[corrects][:, :size] @ solve_poisson(windows[0])
                else:
                    controls[corrects[:, 0]] = solve_backward(
                        with_shared(windows),
                        np.searchsorted(self._windows, self._edges[:-1], side="right") - 1,
                        np.diff(self._edges),
                        np.searchsorted(self._edges, question.times) - 1,
                        martingales[corrects[:, 0], :, :size],
                    )
            except np.linalg.LinAlgError:
                controls[:] = np.nan
        return controls

    def _in_first_half(self, tally: Tally) -> Bools:
        runs, groups = tally.groups
        group, cell = np.indices((groups, tally.cells))
        return np.asarray(
            cell < tally.cells // 2 if runs == 1 else group < first_half(runs) * groups // runs
        )

    def _select(self, followed: Floats, controls: list[Floats], levels: list[Level]) -> Floats:
        steady, shape = self.question.steady, controls[0].shape

        def by_unit(sums: Floats) -> Floats:
            return independent_units(sums) if steady else sums.reshape(len(sums), -1)

        weight, terms = followed[..., :1], followed[..., 1:]
        axes = (0, 1) if steady else 0
        errors = terms - weight * terms.sum(axis=axes) / weight.sum(axis=axes)
        worth = self._one_sample(by_unit(errors), weight.sum(axis=axes)).ravel()
        few = 0 if steady else _FEW_RUNS / len(self.question.runs)
        candidates = [
            Candidate(by_unit(control), (_UNSEEN[level.flexible] + few) * worth)
            for control, level in zip(controls, levels, strict=True)
        ]
        chosen, multiples = choose(by_unit(errors), candidates)
        if steady:
            multiples = np.repeat(multiples, shape[0] * shape[1] // len(multiples), axis=0)
        chosen = chosen.reshape(shape[2:] if steady else shape[1:])
        return multiples.reshape(shape) * np.select(
            [chosen == k for k in range(len(controls))], controls
        )

    def _one_sample(self, errors: Floats, weight: Floats) -> Floats:
        """What one independent sample adds to each sum: a run, or two correlation times."""
        question = self.question
        conditions = np.tile(question.conditions, 1 + question.squares)
        per_weight = (errors**2).sum(axis=0).reshape(-1, len(conditions)) / weight
        variance = self._variances if question.steady else per_weight
        jumps = conditions if question.steady else np.maximum(conditions, largest_jumps(question))
        spread = np.maximum(np.sqrt(variance), _SHARE_OF_JUMP * jumps)
        return np.asarray(spread * per_weight / variance)


def _bins(question: Question) -> Floats:
    """Edges of the bins in which g is held still. They narrow before each target time."""
    times, runs = question.times, question.runs
    per_run = runs.steps / len(runs)
    count = int(np.clip(per_run / 2 * times[-1] / runs.t_end, *_BINS))
    edges = [np.linspace(0, times[-1], count + 1), times]
    # Down to the length of a step, for species that forget their past within a bin.
    halvings = np.log2(max(1.0, times[-1] / count * per_run / runs.t_end)) + 3
    for k in range(min(int(2 * halvings), 2 * count // len(times))):
        edges.append(times - 2 * times[-1] / count * 2 ** (-k / 2))
    return np.unique(np.clip(np.concatenate(edges), 0, None))
