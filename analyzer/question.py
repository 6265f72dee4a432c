"""What every method is asked: averages of some expressions, over a window or at some times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from analyzer.cells import instants
from analyzer.evaluator import Evaluator
from analyzer.jump_chain import JumpChain
from analyzer.neighbours import reaction_effects
from analyzer.options import Options
from analyzer.runs import Runs
from analyzer.upstream import Upstream, upstream_of
from schemas.arrays import Array, Bools, Floats
from schemas.errors import AllstepsError, log
from schemas.expressions.calculus import is_condition, linear_forms
from schemas.expressions.trees import ONE, Expr, bind, names_in, symbol, uses_time
from schemas.model.network import Network
from schemas.model.resolved import ResolvedModel

_MOST_DEFAULT_SPECIES = 200
_GLANCES = 4
# A variance below this share of the mean square is lost to rounding.
_RESOLUTION = 1e-12


def observables(model: ResolvedModel, texts: Sequence[str]) -> dict[str, Expr]:
    """Each expression by its text. By default, the species and the model's own observables."""
    if texts:
        return {text: model.parse(text) for text in texts}
    named = {q.name: q.formula for q in model.quantities if q.reported}
    if named and len(model.species) > _MOST_DEFAULT_SPECIES:
        log.info(f"Showing the model's {len(named)} named observables. Ask for species with --of.")
        return named
    if not named and not model.species:
        raise AllstepsError("The model has no species. Say what to estimate with --of.")
    return {name: symbol(name) for name in model.species_names} | named


@dataclass(frozen=True)
class Question:
    """Methods sum `terms`, in cells that lie between `times` if `steady`, or else at them."""

    runs: Runs
    observables: dict[str, Expr]
    steady: bool
    times: Floats
    options: Options = field(default_factory=Options)
    squares: bool = False
    # Whether the observables themselves are wanted at each visit, as for a distribution.
    raw: bool = False

    def __post_init__(self) -> None:
        for text, expression in self.observables.items():
            if self.steady and uses_time(expression):
                raise AllstepsError(
                    f"'{text}' depends on time itself, so it has no steady state. Use -c course."
                )

    @property
    def network(self) -> Network:
        return self.runs.network

    @property
    def cells(self) -> int:
        return len(self.times) - self.steady

    def about(self, expressions: Sequence[Expr]) -> Question:
        """The same times, for the plain values of other expressions."""
        others = {str(k): expression for k, expression in enumerate(expressions)}
        return replace(self, observables=others, squares=False, raw=True)

    @cached_property
    def expressions(self) -> list[Expr]:
        """The observables, at the parameter values that are asked about."""
        model = self.network.model
        asked = model.with_values(self.options.set) if self.options.set else model
        return bind(list(self.observables.values()), asked.constants)

    @cached_property
    def upstream(self) -> Upstream:
        return upstream_of(self.network, self.expressions)

    @cached_property
    def causes(self) -> list[list[str]]:
        """For each observable, the species upstream of it alone."""
        return [upstream_of(self.network, [e]).species for e in self.expressions]

    @cached_property
    def initial(self) -> Floats:
        """The observables in the initial state."""
        evaluator = Evaluator(self.network, self.expressions, range(len(self.network.names)))
        return evaluator.on(self.network.initial[:, None])[:, 0]

    @cached_property
    def centre(self) -> Floats:
        """What squares are taken about, so that a count that stays large keeps its variance."""
        if not self.squares:
            return np.zeros(len(self.observables))
        first, evaluator, seen = self.runs.head(0), Evaluator(self.network, self.expressions), []
        for time in self.times[:: max(1, len(self.times) // _GLANCES)]:
            for steps in first.read(time, time):
                rows = instants(steps, np.array([time])).row
                seen.append(evaluator.on(evaluator.inputs_at(steps, rows), time))
        values = np.nan_to_num(np.hstack(seen), posinf=0, neginf=0)
        least = values[np.arange(len(values)), np.abs(values).argmin(axis=1)]
        return np.where(np.abs(least) > 1e3, least, 0.0)

    def terms_of(self, expressions: Sequence[Expr]) -> list[Expr]:
        centred = [e - c for e, c in zip(expressions, self.centre.tolist(), strict=True)]
        return [ONE, *centred, *([e * e for e in centred] if self.squares else [])]

    @cached_property
    def terms(self) -> list[Expr]:
        """One, each observable about its centre, and then their squares if those are needed."""
        return self.terms_of(self.expressions)

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.network, self.terms)

    @cached_property
    def chain(self) -> JumpChain:
        return JumpChain(self.network, self.expressions)

    @cached_property
    def chain_evaluator(self) -> Evaluator:
        """The terms, on the jump chain's states."""
        return Evaluator(self.network, self.terms, self.chain.scope)

    @cached_property
    def conditions(self) -> Bools:
        """Which observables are true or false, so that their means are probabilities."""
        return np.array([is_condition(e) for e in self.expressions])

    @cached_property
    def counts(self) -> Bools:
        """Which observables are just a species."""
        species = set(self.network.model.species_names)
        return np.array([e.name in species for e in self.expressions])

    @cached_property
    def certain(self) -> Bools:
        """Which answers hold no chance, by observable and, over time, by time before that."""
        if self.steady:
            return self._fixed()
        # Events of equal priority draw lots, even at time zero.
        lots = any(event.priority for event in self.network.model.events)
        return np.asarray(self._fixed() | ((self.times == 0) & (not lots))[:, None])

    def _fixed(self) -> Bools:
        """Which observables no reaction or event can change."""
        network, forms = self.network, linear_forms(self.expressions)
        assigned = {name for event in network.model.events for name in event.assignments}

        def is_fixed(expression: Expr) -> bool:
            names = names_in(expression)
            if names & assigned or uses_time(expression):
                return False
            sums = [forms[expression].weights] if expression in forms else [{n: 1.0} for n in names]
            return not any(reaction_effects(network, weights).any() for weights in sums)

        return np.array([is_fixed(e) for e in self.expressions])

    @cached_property
    def one_way(self) -> Bools:
        """Which observables reactions move in one direction only, and no event moves."""
        forms = linear_forms(self.expressions)
        assigned = {name for event in self.network.model.events for name in event.assignments}

        def is_one_way(expression: Expr) -> bool:
            if expression not in forms or names_in(expression) & assigned:
                return False
            effects = reaction_effects(self.network, forms[expression].weights)
            return bool((effects >= 0).all() or (effects <= 0).all())

        return np.array([is_one_way(e) for e in self.expressions])

    def unresolved(self, sums: Floats) -> Bools:
        """From total sums: where the variance is too small to tell from rounding."""
        square = sums[..., 1 + len(self.observables) :] / sums[..., :1]
        return np.asarray(self.statistic("var", sums) < _RESOLUTION * square)

    def statistic(self, name: str, sums: Array, mean_variance: Floats | float = 0.0) -> Array:
        """From sums of the terms. The sample's variance is too small by that of its own mean."""
        count = len(self.observables)
        centred = sums[..., 1 : 1 + count] / sums[..., :1]
        if name == "mean":
            return np.asarray(centred + self.centre)
        variance = sums[..., 1 + count :] / sums[..., :1] - centred * centred + mean_variance
        variance = np.where(variance.real < 0, 0, variance)
        if name == "sd":
            return np.asarray(np.sqrt(variance))
        return np.asarray(variance / (centred + self.centre) if name == "fano" else variance)
