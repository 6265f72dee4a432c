"""Questions about other parameter values, from the likelihood of each recorded path.

A path's log-likelihood is the sum of ln a_j over its firings minus the integral of a0. Its
derivative, the score, gives sensitivities; a difference of two reweights the runs. At steady state
only the recent past is kept, so that the variance stays bounded (Warren and Allen, 2012).
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from analyzer.cells import by_time, instants, pieces
from analyzer.evaluator import Evaluator
from analyzer.methods.base import Carry, DeclinedError, Method, Visits, require_constant_rates
from analyzer.methods.tf import TrajectoryFollowing, bounded, dwell_in
from analyzer.pilot import correlation_time
from analyzer.question import Question
from analyzer.tally import Tally
from analyzer.upstream import nearest_species
from schemas.arrays import Array, Bools, Floats, Ints
from schemas.calculus import NotSmoothError, derivatives
from schemas.errors import unknown
from schemas.expression import ZERO, Expr, apply, bind, names_in, symbol, total
from schemas.jit import kernel
from schemas.model import Model, evaluation_order
from schemas.steps import Steps

# The memory, in correlation times: what is forgotten is about exp(-12) of the effect.
_LEAST_MEMORY, _MOST_MEMORY = 12, 40
_FEWEST_EFFECTIVE_RUNS = 50


def memory_for(question: Question) -> float:
    if not question.steady:
        return np.inf
    # An observable's own fast noise can hide the slow species that a parameter acts through.
    upstream = [symbol(name) for name in nearest_species(question)]
    tau = correlation_time(question.about(upstream), patient=True) if upstream else np.inf
    return float(np.clip(question.times[0], _LEAST_MEMORY * tau, _MOST_MEMORY * tau))


@kernel
def _accumulate(
    steps: tuple[Floats, Floats, Bools],
    jump: Floats,
    slope: Floats,
    memory: float,
    held: Floats,
    out: Floats,
) -> None:
    """The sum as each stay begins, over between one and two memories before it."""
    time, dwell, starts_run = steps
    older, newer, renewal = held[0], held[1], held[2]
    for i in range(len(time)):
        if starts_run[i]:
            older, newer, renewal = 0.0, 0.0, memory
        elif time[i] >= renewal:
            older, newer, renewal = newer, 0.0, time[i] + memory
        out[i] = older + newer
        newer += slope[i] * dwell[i] + jump[i]
    held[0], held[1], held[2] = older, newer, renewal


class PathWeights(Method):
    """Trajectory following, weighted by a function of a sum along the path."""

    name = "tf"
    switched_on: ClassVar[str]

    def _weigh(
        self, jumps: dict[int, Expr], slope: Expr, misses: Sequence[Expr], memory: float
    ) -> None:
        """The sum gains `jumps[j]` when j fires, and `slope` per unit of time.

        Each of `misses` must stay zero: it is the rate of what the runs could never have done.
        """
        network = self.question.network
        self._memory, self._changed = memory, list(jumps)
        self._sums = Evaluator(network, [ZERO, *jumps.values(), slope, total(misses)])
        self._output = np.zeros(2 + len(network.model.reactions), np.int64)
        self._output[2 + np.array(self._changed, int)] = 1 + np.arange(len(jumps))

    def _parts(self, steps: Steps, carry: Carry) -> Iterator[tuple[Steps, Floats, Floats]]:
        """Bounded parts of the steps, each with the sum as its stays begin, and its slope."""
        for larger in steps.pieces(self._sums.most_rows):
            for part in bounded(larger, self.question.evaluator, self.question.cells):
                table = self._sums.along(part)
                if (table[-1] * part.dwell).any():
                    raise DeclinedError(self.switched_on)
                jump = table[self._output[part.reaction.astype(int) + 2], np.arange(len(part))]
                starts_run = np.zeros(len(part), bool)
                starts_run[part.segments.start[part.segments.step == 0]] = True
                held, start = carry.setdefault("held", np.zeros(3)), np.empty(len(part))
                columns = part.time, part.dwell, starts_run
                _accumulate(columns, jump, table[-2], self._memory, held, start)
                yield part, start, table[-2]

    def _weight(self, sums: Floats) -> Floats:
        raise NotImplementedError

    def _integral(self, start: Floats, slope: Floats, elapsed: Floats) -> Floats:
        """Of the weight, over the first `elapsed` of a stay."""
        raise NotImplementedError

    def _visit(self, steps: Steps, start: Floats, slope: Floats) -> Visits:
        question, evaluator = self.question, self.question.evaluator
        if question.steady:

            def integral(rows: Ints | slice, elapsed: Floats) -> Floats:
                return self._integral(start[rows], slope[rows], elapsed)

            cut = pieces(steps, question.times)
            return dwell_in(steps, cut, by_time(steps, cut, integral), evaluator)
        at = instants(steps, question.times)
        times = question.times[at.cell]
        weight = self._weight(start[at.row] + slope[at.row] * (times - steps.time[at.row]))
        table = evaluator.on(evaluator.inputs_at(steps, at.row), times)
        return Visits(steps.segments.run[at.segment], at.cell, weight, table, np.arange(len(times)))


def _require_only_rates(model: Model, changed: set[str]) -> None:
    for name in (*model.species_names, *(p.name for p in model.variables)):
        if name in changed:
            raise DeclinedError(f"it sets the initial value of {name}")
    if built_in := changed.intersection(model.structural):
        raise DeclinedError(f"{min(built_in)} sets a stoichiometry")
    for event in model.events:
        if names_in(*event.expressions) & changed:
            raise DeclinedError(f"it takes part in the event '{event.name}'")


class Sensitivity(PathWeights):
    """Sums the derivatives of the terms' sums in one parameter."""

    switched_on = "it switches on a reaction whose rate is zero in these runs"

    def __init__(self, question: Question, parameter: str, memory: float) -> None:
        super().__init__(question)
        network, model = question.network, question.network.model
        if parameter not in model.initial_values:
            raise unknown("parameter", parameter, [p.name for p in model.parameters])
        require_constant_rates(question)
        try:
            slopes = _slopes(model, parameter)
            rates = derivatives([r.guarded_law for r in model.reactions], slopes)
            terms = derivatives(question.terms_of(list(question.observables.values())), slopes)
        except NotSmoothError as error:
            raise DeclinedError(f"it acts through {error}, which is not smooth") from None
        changed = {j: slope for j, slope in enumerate(rates) if slope is not ZERO}
        self._weigh(
            {j: slope / network.propensities[j] for j, slope in changed.items()},
            -total(changed.values()),
            [apply("if", network.propensities[j], 0, apply("abs", d)) for j, d in changed.items()],
            memory,
        )
        # An observable that holds the parameter changes with it even on the same path.
        self._direct = None
        if any(term is not ZERO for term in terms):
            self._direct = TrajectoryFollowing(question.about(terms))

    def _weight(self, sums: Floats) -> Floats:
        return sums

    def _integral(self, start: Floats, slope: Floats, elapsed: Floats) -> Floats:
        return (start + slope * elapsed / 2) * elapsed

    def visits(self, steps: Steps, carry: Carry) -> Iterator[Visits]:
        for part in self._parts(steps, carry):
            yield self._visit(*part)
        for visits in self._direct.visits(steps, carry) if self._direct else ():
            yield visits._replace(table=visits.table[1:])

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        if not np.isfinite(tally.sums).all():
            raise DeclinedError("a rate or an observable has no finite derivative in these runs")
        return tally.sums


def _slopes(model: Model, parameter: str) -> dict[str, float]:
    """How fast the parameter, and everything defined from it, changes with it."""
    slopes = {parameter: 1.0}
    for name in evaluation_order(model.formulas):
        formula = model.formulas[name]
        if name != parameter and names_in(formula) & slopes.keys():
            used = {n: model.initial_values[n] for n in names_in(formula)}
            if slope := bind(derivatives([formula], slopes), used)[0].value:
                slopes[name] = slope
    _require_only_rates(model, set(slopes))
    return slopes


class Reweighted(PathWeights):
    """Sums the terms as at other parameter values, then two measures of the weights."""

    switched_on = "the new values let a reaction fire where its rate was zero in these runs"

    def __init__(self, question: Question, memory: float) -> None:
        super().__init__(question)
        network, old = question.network, question.network.model
        new = old.with_values(question.options.set)
        require_constant_rates(question)
        changed = {n for n, value in new.initial_values.items() if value != old.initial_values[n]}
        _require_only_rates(old, {n for n in changed if np.isfinite(new.initial_values[n])})
        touched = [j for j, r in enumerate(old.reactions) if names_in(r.law) & changed]
        rates = bind([old.reactions[j].propensity for j in touched], new.constants)
        pairs = [(network.propensities[j], rate) for j, rate in zip(touched, rates, strict=True)]
        self._weigh(
            {j: apply("ln", b / a) for j, (a, b) in zip(touched, pairs, strict=True)},
            total(a - b for a, b in pairs),
            [apply("if", a, apply("lt", b, 0), apply("abs", b)) for a, b in pairs],
            memory,
        )
        # ln E[w^2] grows at about this rate. Unlike the weights, it has no heavy tail to miss.
        spreading = total(apply("if", a, (b - a) ** 2 / a, ZERO) for a, b in pairs)
        self._spreading = Evaluator(network, [spreading])
        self._edges = question.times if question.steady else np.concatenate([[0], question.times])
        self.width += 2

    def _weight(self, sums: Floats) -> Floats:
        return np.exp(sums)

    def _integral(self, start: Floats, slope: Floats, elapsed: Floats) -> Floats:
        growth = slope * elapsed
        mean = np.divide(np.expm1(growth), growth, out=np.ones_like(growth), where=growth != 0)
        return np.asarray(np.exp(start) * mean * elapsed)

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for part, start, slope in self._parts(steps, carry):
                tally.add(*self._visit(part, start, slope))
                squared = self._visit(part, 2 * start, 2 * slope)
                tally.add(*squared._replace(table=squared.table[:1]), at=self.width - 2)
                cut = pieces(part, self._edges)
                tally.add(
                    *dwell_in(part, cut, by_time(part, cut), self._spreading), at=self.width - 1
                )

    def effective_runs(self, tally: Tally, followed: Floats) -> Array:
        """For the window or each time: Kish's effective size, or the rates' forecast if less."""
        question, axes = self.question, (0, 1) if self.question.steady else 0
        plain = followed[..., :1].sum(axis=axes)
        weights, squares, spread = (tally.sums[..., [k]].sum(axis=axes) for k in (0, -2, -1))
        if question.steady:
            spread = spread * min(1.5 * self._memory, question.times[[0, -1]].mean())
        else:
            spread = spread.cumsum(axis=0)
        with np.errstate(all="ignore"):
            share = np.minimum(
                np.nan_to_num(weights**2 / (squares * plain)), np.exp(-spread / plain)
            )
        return np.asarray(share * len(question.runs))

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        least, times = self.effective_runs(tally, followed).min(), self.question.times
        windows = max(1.0, (times[-1] - times[0]) / (2 * self._memory))
        if not least * windows >= _FEWEST_EFFECTIVE_RUNS:
            raise DeclinedError(
                f"the {len(self.question.runs):,} runs are worth {least:.1f} effective runs there, "
                f"and {_FEWEST_EFFECTIVE_RUNS / windows:.3g} are needed; try nearer values, "
                "earlier times or more runs"
            )
        return tally.sums[..., :-2]
