"""Decide how much of which control to subtract, by how each did on the half that it corrects."""

from typing import NamedTuple

import numpy as np

from schemas.arrays import Floats

# A control must narrow the interval by 5% to be used, beyond what a useless one would seem to save.
# Among n replicates that is a chi-square of one degree over n, which passes 6 / n once in 70 times.
_LEAST_SAVING, _SAVING_BY_CHANCE = 0.1, 6.0


class Candidate(NamedTuple):
    control: Floats  # a row for each replicate
    unseen: Floats  # the square of the error that it could make where no run has been


def choose(errors: Floats, candidates: list[Candidate]) -> tuple[Floats, Floats]:
    """For each column, the candidate to use (or -1), and each replicate's multiple of it.

    A replicate's multiple is fitted on the other ones. The error that a good control leaves comes
    from rare states, so its spread in the sample says too little. Each multiple therefore leaves
    in a share of the plain error, large enough to hide one more such state: the sum is then near
    normal, and its error bar and gain are true.
    """
    plain = (errors**2).sum(axis=0)
    best = plain * max(0.0, 1 - _LEAST_SAVING - _SAVING_BY_CHANCE / len(errors))
    chosen, multiples = np.full(errors.shape[1], -1), np.zeros_like(errors)
    for k, (control, unseen) in enumerate(candidates):
        centred = control - control.mean(axis=0)
        products, squares = errors * centred, centred**2
        multiple = (products.sum(axis=0) - products) / (squares.sum(axis=0) - squares)
        multiple = np.clip(np.nan_to_num(multiple), 0, 2)
        left = errors - multiple * control
        left = (left - left.mean(axis=0)) ** 2
        rare = np.maximum(left.max(axis=0), unseen)
        variance = left.sum(axis=0) + rare
        better = variance < best
        best, chosen = np.where(better, variance, best), np.where(better, k, chosen)
        multiples = np.where(better, multiple * (1 - np.sqrt(rare / plain)), multiples)
    return chosen, multiples
