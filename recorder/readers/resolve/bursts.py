"""The sizes that a drawn stoichiometry can take, and the chance of each.

A uniform number takes one of 2^52 values. Ranges of them are halved until interval arithmetic shows
that each gives one size. So the tail ends where no draw could reach, whatever the formula.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from schemas.arrays import Floats, Ints
from schemas.expressions.bounds import Enclosure, bounds
from schemas.expressions.trees import WHOLE_VALUED, Expr, fold, number, substitute, symbol
from schemas.kernels.compiler import compile_program
from schemas.kernels.machine import evaluate
from schemas.model.draws import draws_in, parameters_of, quantiles

MOST_SIZES = 1 << 16
_UNIFORMS = 1 << 52
_LOW, _HIGH = symbol("low"), symbol("high")
_TRUNCATE = "Truncate the distribution, by giving its least and most value as two more arguments"


class BurstError(Exception):
    """Its text is the rest of a sentence that begins with the name of the burst."""


def outcomes(sizes: Sequence[Expr]) -> dict[tuple[float, ...], float]:
    """The chance of each set of values of these formulas, which hold only numbers and draws."""
    chances = {tuple(sizes): 1.0}
    while any(draws_in(*formulas) for formulas in chances):
        before, chances = chances, defaultdict(float)
        for formulas, chance in before.items():
            for following, share in _after_one_draw(formulas, chance * _UNIFORMS):
                chances[following] += chance * share
            if len(chances) > MOST_SIZES:
                raise _too_many()
    whole = sum(chances.values())
    return dict(sorted((tuple(f.value for f in key), p / whole) for key, p in chances.items()))


def _after_one_draw(
    formulas: tuple[Expr, ...], weight: float
) -> list[tuple[tuple[Expr, ...], float]]:
    """What the formulas may become once their first draw is made, each with its chance.

    `weight` is how many of the 2^52 uniform numbers lead here. Outcomes that less than one of them
    would give are left out.
    """
    if not (draws := draws_in(*formulas)):
        return [(formulas, 1.0)]
    parts = _rounded_parts(draws[0], formulas)
    return [
        (tuple(substitute(formulas, dict(zip(parts, map(number, values), strict=True)))), share)
        for values, share in _shares(draws[0], parts).items()
        if weight * share >= 1
    ]


def _rounded_parts(draw: Expr, formulas: Sequence[Expr]) -> tuple[Expr, ...]:
    """The smallest parts of the formulas that round a draw. No other part may read that draw."""
    parts: dict[Expr, None] = {}

    def reads(node: Expr, args: list[bool]) -> bool:
        if node is not draw and not any(args):
            return False
        if node.op in WHOLE_VALUED and draws_in(node) == [draw]:
            parts[node] = None
            return False
        return True

    if any(fold(formulas, reads)):
        raise BurstError(
            f"takes fractions from {draw.op}(). Round each draw by itself, as in "
            "floor(exponential(0.2)), which is geometric, or use poisson() or binomial()"
        )
    return tuple(parts)


@lru_cache(maxsize=16)
def _shares(draw: Expr, parts: tuple[Expr, ...]) -> dict[tuple[float, ...], float]:
    """The share of the uniform numbers that give each set of values of the rounded parts."""
    ranges = bounds(parts, {draw: Enclosure(_LOW, _HIGH)})
    program = compile_program([end for ends in ranges for end in ends], [_LOW, _HIGH])
    parameters = [parameter.value for parameter in parameters_of(draw)]

    def ends(first: Ints, last: Ints) -> tuple[Floats, Floats]:
        drawn = [quantiles(draw, parameters, (k + 0.5) / _UNIFORMS) for k in (first, last)]
        found = evaluate(program, np.sort(drawn, axis=0))
        return found[::2], found[1::2]

    first, last = np.array([0]), np.array([_UNIFORMS - 1])
    values, counts = [], []
    while len(first):
        low, high = ends(first, last)
        if np.isnan(low[:, first == last]).any() or np.isnan(quantiles(draw, parameters, 0.5)):
            raise BurstError("is no number. Check the distribution's parameters and limits")
        settled = (low == high).all(axis=0) | (first == last)
        values.append(low[:, settled].T)
        counts.append((last - first + 1)[settled])
        first, last = first[~settled], last[~settled]
        if len(first) > MOST_SIZES:
            # The mean is finite only if size times chance falls off along the tails.
            tails = np.array([0, _UNIFORMS - 1, 1 << 26, _UNIFORMS - (1 << 26)])
            far, near = np.abs(ends(tails, tails)[0]).max(axis=0).reshape(2, 2).max(axis=1)
            raise (
                BurstError(f"has no finite mean. {_TRUNCATE}")
                if far >= near * 2**25
                else _too_many()
            )
        middle = (first + last) // 2
        first, last = np.concatenate([first, middle + 1]), np.concatenate([middle, last])
    distinct, which = np.unique(np.vstack(values), axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), np.concatenate(counts)) / _UNIFORMS
    return dict(zip(map(tuple, distinct.tolist()), shares.tolist(), strict=True))


def _too_many() -> BurstError:
    return BurstError(f"can take over {MOST_SIZES:,} values, and each needs a channel. {_TRUNCATE}")
