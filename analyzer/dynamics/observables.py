"""The expressions that an analysis is about, and what the network says of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from analyzer.dynamics.generator import reaction_effects
from analyzer.dynamics.upstream import Upstream, upstream_of
from analyzer.replay.evaluator import Evaluator
from analyzer.replay.integrals import Integrator
from schemas.arrays import Array, Bools, Floats
from schemas.errors import AllstepsError, log
from schemas.expressions.calculus import is_condition, linear_forms
from schemas.expressions.trees import ONE, Expr, bind, names_in, symbol, uses_time
from schemas.model.network import Network
from schemas.model.resolved import ResolvedModel

_MOST_DEFAULT_SPECIES = 200
# A variance below this share of the mean square is lost to rounding.
_RESOLUTION = 1e-12


def parse_observables(model: ResolvedModel, texts: Sequence[str]) -> dict[str, Expr]:
    """Each expression by its text. By default, the species and the model's own observables."""
    if texts:
        return {text: model.parse(text) for text in texts}
    named = {q.name: q.formula for q in model.quantities if q.reported}
    if named and len(model.species) > _MOST_DEFAULT_SPECIES:
        log.info(f"Showing the model's {len(named)} named observables. Ask for species with `of`.")
        return named
    if not named and not model.species:
        raise AllstepsError("The model has no species. Say what to estimate with `of`.")
    return {name: symbol(name) for name in model.species_names} | named


@dataclass(frozen=True)
class Observables:
    """Estimators sum their `terms`, and `statistic` makes means and variances of those sums."""

    network: Network
    formulas: Mapping[str, Expr]  # by their texts
    values: Mapping[str, float] = field(default_factory=dict)  # other than the recorded ones
    # If squares are summed too, what they are taken about.
    centre: Floats | None = None

    @staticmethod
    def of(network: Network, expressions: Sequence[Expr]) -> Observables:
        return Observables(network, {str(k): e for k, e in enumerate(expressions)})

    def __len__(self) -> int:
        return len(self.formulas)

    @property
    def squares(self) -> bool:
        return self.centre is not None

    @cached_property
    def texts(self) -> list[str]:
        return list(self.formulas)

    @cached_property
    def expressions(self) -> list[Expr]:
        """With the parameters replaced by their values."""
        model = self.network.model
        asked = model.with_values(self.values) if self.values else model
        return bind(list(self.formulas.values()), asked.constants)

    def terms_of(self, expressions: Sequence[Expr]) -> list[Expr]:
        if self.centre is None:
            return [ONE, *expressions]
        centred = [e - c for e, c in zip(expressions, self.centre.tolist(), strict=True)]
        return [ONE, *centred, *(e * e for e in centred)]

    @cached_property
    def terms(self) -> list[Expr]:
        """One, each observable about its centre, and then their squares if those are needed."""
        return self.terms_of(self.expressions)

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.network, self.terms)

    @cached_property
    def integrator(self) -> Integrator:
        return Integrator(self.evaluator, self.terms, self.expressions, self.centre)

    @cached_property
    def upstream(self) -> Upstream:
        return upstream_of(self.network, self.expressions)

    @cached_property
    def causes(self) -> list[list[str]]:
        """For each observable, the species upstream of it alone."""
        return [upstream_of(self.network, [e]).species for e in self.expressions]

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
    def _assigned(self) -> set[str]:
        return {name for event in self.network.model.events for name in event.assignments}

    @cached_property
    def conserved(self) -> Bools:
        """Which observables have one value in all the runs, and at all times."""
        forms = linear_forms(self.expressions)

        def is_conserved(expression: Expr) -> bool:
            names = names_in(expression)
            if names & self._assigned.union(self.network.model.drawn) or uses_time(expression):
                return False
            sums = [forms[expression].weights] if expression in forms else [{n: 1.0} for n in names]
            return not any(reaction_effects(self.network, weights).any() for weights in sums)

        return np.array([is_conserved(e) for e in self.expressions])

    @cached_property
    def monotone(self) -> Bools:
        """Which observables reactions move in one direction only, and no event moves."""
        forms = linear_forms(self.expressions)

        def is_monotone(expression: Expr) -> bool:
            if expression not in forms or names_in(expression) & self._assigned:
                return False
            effects = reaction_effects(self.network, forms[expression].weights)
            return bool((effects >= 0).all() or (effects <= 0).all())

        return np.array([is_monotone(e) for e in self.expressions])

    def unresolved(self, sums: Floats) -> Bools:
        """From total sums: where the variance is too small to tell from rounding."""
        square = sums[..., 1 + len(self) :] / sums[..., :1]
        return np.asarray(self.statistic("var", sums) < _RESOLUTION * square)

    def statistic(self, name: str, sums: Array, mean_variance: Floats | float = 0.0) -> Array:
        """From sums of the terms. The sample's variance is too small by that of its own mean."""
        centred = sums[..., 1 : 1 + len(self)] / sums[..., :1]
        mean = centred + (0.0 if self.centre is None else self.centre)
        if name == "mean":
            return np.asarray(mean)
        variance = sums[..., 1 + len(self) :] / sums[..., :1] - centred * centred + mean_variance
        variance = np.where(variance.real < 0, 0, variance)
        if name == "sd":
            return np.asarray(np.sqrt(variance))
        return np.asarray(variance / mean if name == "fano" else variance)
