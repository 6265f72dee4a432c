"""All Possible Steps (Lipshtat, J. Chem. Phys. 126, 184103, 2007).

It pays where one step forgets much of the state, which is at copy numbers of a few.
"""

from functools import cached_property

import numpy as np

from analyzer.cells import by_arrival, pieces
from analyzer.evaluator import Evaluator
from analyzer.methods.base import Carry, DeclinedError
from analyzer.methods.hypothetical import ENDLESS_STAY, Hypothetical
from analyzer.methods.tf import bounded
from analyzer.neighbours import difference, moves, weighted
from analyzer.question import Question
from analyzer.tally import Tally
from schemas.archive.steps import Steps
from schemas.arrays import Floats
from schemas.expressions.calculus import linear_forms
from schemas.expressions.trees import ZERO, apply, names_in, substitute, total

# Up to this many reactions, one program holds every neighbour's total propensity.
_MOST_UNROLLED = 320
_FEW_REACTIONS = 64
# A few seconds of work on states in memory, counted in propensities.
_AFFORDABLE = 5e8


class AllPossibleSteps(Hypothetical):
    name = "aps"
    uses_draws = True

    @classmethod
    def worthwhile(cls, question: Question) -> bool:
        reactions = len(question.network.model.reactions)
        if question.steady and not question.raw:
            return reactions <= _FEW_REACTIONS
        return reactions <= 8 or question.runs.steps * reactions**2 <= _AFFORDABLE

    @cached_property
    def _table_one(self) -> Evaluator:
        """For each term f, sum_j a_j f(x + nu_j) / a0(x + nu_j), to be weighted by -ln(u) / a0."""
        network, terms = self.question.network, self.question.terms
        a0 = total(network.propensities)
        stays, gains, forms = [], [ZERO] * len(terms), linear_forms(terms)
        for rate, after in moves(network, names_in(a0, *terms)):
            a0_there, *there = substitute([a0, *terms], after)
            stays.append(apply("if", rate, rate / a0_there, ZERO))
            for k, (old, new) in enumerate(zip(terms, there, strict=True)):
                # Most reactions leave most terms alone, so only differences are added.
                if new is not old:
                    gains[k] += weighted(stays[-1], difference(old, new, forms, after))
        stay = total(stays)
        outputs = [stay * term + gain for term, gain in zip(terms, gains, strict=True)]
        return Evaluator(network, outputs, self.question.chain.scope)

    def add(self, tally: Tally, steps: Steps, carry: Carry) -> None:
        question = self.question
        if not question.steady or len(question.network.model.reactions) > _MOST_UNROLLED:
            return super().add(tally, steps, carry)
        evaluator = self._table_one
        for part in bounded(steps, evaluator, question.cells):
            cut = pieces(part, question.times)
            if not np.isfinite(waits := question.chain.waits(part)).all():
                raise DeclinedError(ENDLESS_STAY)
            tally.integrate(part, cut, by_arrival(part, cut, waits), evaluator)

    def sums(self, tally: Tally, followed: Floats) -> Floats:
        if not np.isfinite(tally.sums[..., 0]).all():
            raise DeclinedError(ENDLESS_STAY)
        return tally.sums
