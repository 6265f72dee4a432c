"""Lipshtat's virtual population: an inert product grows by the integral of its propensity."""

from collections.abc import Sequence

import numpy as np

from analyzer.cells import by_time, pieces
from analyzer.evaluator import Evaluator
from analyzer.methods.base import Carry, DeclinedError, Method, require_constant_rates
from analyzer.methods.tf import bounded
from analyzer.neighbours import reaction_effects
from analyzer.question import Question
from analyzer.tally import Tally
from schemas.archive.steps import Steps
from schemas.arrays import Floats
from schemas.expressions.calculus import linear_forms
from schemas.expressions.trees import Expr, names_in, total
from schemas.model.network import Network

_FEW_REACTIONS = 400


def reactive(network: Network) -> dict[str, str]:
    """Each value that is not an inert product, with the reason."""
    model = network.model
    made = {name for reaction in model.reactions for name in reaction.change}
    reasons = {name: "no reaction makes it" for name in network.names if name not in made}
    reasons |= dict.fromkeys(network.driving, "a rate depends on it")
    for reaction in model.reactions:
        reasons |= dict.fromkeys(reaction.reactants, f"it reacts in '{reaction.name}'")
    for event in model.events:
        involved = {*event.assignments, *names_in(*event.expressions)}
        reasons |= dict.fromkeys(involved, f"the event '{event.name}' involves it")
    return reasons


def growth_rates(network: Network, weights: Sequence[dict[str, float]]) -> list[Expr]:
    """The mean rate of change of each weighted sum of species."""

    def rate(form: dict[str, float]) -> Expr:
        effects = reaction_effects(network, form)
        return total(network.propensities[j] * effects[j] for j in np.flatnonzero(effects))

    return [rate(form) for form in weights]


class VirtualPopulation(Method):
    """Without --of it takes the inert products and passes over the other species."""

    name = "virtual"

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        if question.steady or question.raw:
            raise DeclinedError("it gives only the mean of a time course (-c course)")
        if question.squares:
            raise DeclinedError("it removes the noise of the firings, so it estimates only means")
        require_constant_rates(question)
        forms, reasons = linear_forms(question.expressions), reactive(question.network)
        objections, self.answered, weights = [], [], []
        for k, (text, expression) in enumerate(
            zip(question.observables, question.expressions, strict=True)
        ):
            if (form := forms.get(expression)) is None or not form.weights:
                objections.append(
                    f"'{text}' is not linear in the counts, and it estimates only means"
                )
            elif name := next((name for name in form.weights if name in reasons), None):
                objections.append(f"{name} is no inert product: {reasons[name]}")
            else:
                self.answered.append(k)
                weights.append(form.weights)
        if objections and question.options.of and question.options.methods:
            raise DeclinedError(objections[0])
        if not weights:
            raise DeclinedError("no observable is an inert product")
        self._rates = Evaluator(question.network, growth_rates(question.network, weights))
        self._edges = np.concatenate([[0], question.times])
        self.width = len(weights)

    @classmethod
    def worthwhile(cls, question: Question) -> bool:
        network = question.network
        if question.steady or question.raw or question.squares:
            return False
        small = len(network.model.reactions) <= _FEW_REACTIONS
        return small and bool(names_in(*question.expressions) - reactive(network).keys())

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        for part in bounded(steps, self._rates, self.cells):
            cut = pieces(part, self._edges)
            tally.integrate(part, cut, by_time(part, cut), self._rates)

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        question = self.question
        runs, columns = followed[..., :1], np.array(self.answered) + 1
        initial = question.initial[self.answered]
        sums = followed.copy()
        sums[..., columns] = runs * initial + tally.sums.cumsum(axis=1)
        return sums
