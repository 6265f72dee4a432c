"""Decide how much of which control to subtract, by how each did on the other half."""

import os

import numpy as np

from schemas.arrays import Floats

# A control must save this share of the variance, and more among few units, to be used at all.
_LEAST_SAVING = 0.1
_LUCK = 6.0
# A control's mean is zero; this many standard errors from it, the runs are not at steady state.
_IMPLAUSIBLE = 5.0
_TAIL = float(os.environ.get("CV_TAIL", 1.0))


def choose(errors: Floats, candidates: list[Floats]) -> tuple[Floats, Floats]:
    """For each column, the candidate to use (or -1), and for each unit the multiple to subtract.

    `errors` and each candidate have a row for each independent unit. A unit's multiple is fitted
    on the other units.
    """
    count = len(errors)
    plain = (errors**2).sum(axis=0)
    best = plain * max(0.0, 1 - _LEAST_SAVING - _LUCK / count)
    chosen, multiples = np.full(errors.shape[1], -1), np.zeros_like(errors)
    for k, control in enumerate(candidates):
        centred = control - control.mean(axis=0)
        products, squares = errors * centred, centred**2
        multiple = (products.sum(axis=0) - products) / (squares.sum(axis=0) - squares)
        multiple = np.clip(np.nan_to_num(multiple), 0, 2)
        left = errors - multiple * control
        left -= left.mean(axis=0)
        # What is left is heavy-tailed: the next unit may hold a rarer state than any so far.
        # Keeping a share of the plain error keeps the sum near normal, and so its error bar honest.
        rare = _TAIL * (left**2).max(axis=0)
        variance = (left**2).sum(axis=0)
        share = np.sqrt(np.minimum(np.maximum(rare, 0) / plain, 1))
        score = variance + rare
        plausible = control.sum(axis=0) ** 2 <= _IMPLAUSIBLE**2 * squares.sum(axis=0)
        better = (score < best) & plausible
        best, chosen = np.where(better, score, best), np.where(better, k, chosen)
        multiples = np.where(better, multiple * (1 - share), multiples)
    return chosen, multiples
