"""A quick look at the first runs, for choices that must be made before the one full pass."""

from dataclasses import replace

import numpy as np

from analyzer.evaluator import Evaluator
from analyzer.methods.tf import TrajectoryFollowing, bounded, look
from analyzer.neighbours import moves, reaction_effects
from analyzer.question import Question
from analyzer.statistics import ratio
from analyzer.tally import Groups, Tally
from analyzer.time_average import drifting, time_average, window_edges
from schemas.arrays import Floats
from schemas.errors import log
from schemas.expressions.calculus import linear_forms
from schemas.expressions.trees import ZERO, Expr, apply, names_in, substitute, symbol

_STEPS = 1 << 21
_MOST_RUNS = 1024
_CELLS, _GROUPS = 200, 8
_RUNS_FOR_JUMPS, _MOST_CURVED, _MOST_REACTIONS = 32, 32, 400
# The burn-in is this many times what the pilot needs to settle, as the full sample sees more.
_MARGIN = 4
_LEAST_BURN_IN, _MOST_BURN_IN, _TOO_SLOW = 0.1, 0.5, 1.0


def _follow(question: Question, groups: int) -> Floats:
    method = TrajectoryFollowing(question)
    tally = Tally(Groups(len(question.runs), groups), method.cells, method.width)
    for steps in question.runs.read():
        method.add(tally, steps, {})
    return tally.sums


def choose_burn_in(question: Question) -> float:
    """Well after the observables, and whatever drives them, have settled. It is announced."""
    t_end, driving = question.runs.t_end, question.network.driving
    # No burn-in would cure a count that only grows.
    settling = [
        e for e, grows in zip(question.expressions, question.one_way, strict=True) if not grows
    ]
    causes = [symbol(name) for name in question.upstream.species if name in driving]
    watched = question.about(list(dict.fromkeys([*settling, *causes])))
    runs, edges = question.runs.head(_STEPS, most=_MOST_RUNS), np.linspace(0, t_end, _CELLS + 1)
    with np.errstate(all="ignore"):
        sums = _follow(replace(watched, runs=runs, times=edges), min(len(runs), _GROUPS))
        early, late = np.split(ratio(sums.sum(axis=0)), 2)
        distance, noise = np.abs(early - late.mean(axis=0)), _late_noise(sums) * (1 + 1e-9)
    arrives = distance <= noise + 1e-12 * np.abs(early)
    strays = distance > 4.5 * noise + 1e-12 * np.abs(early)
    last_stray = np.where(strays.any(axis=0), len(early) - strays[::-1].argmax(axis=0), 0)
    settled = np.where(arrives.any(axis=0), np.maximum(arrives.argmax(axis=0), last_stray), _CELLS)
    needed = _MARGIN * settled.max(initial=0) / _CELLS
    burn_in = float(f"{np.clip(needed, _LEAST_BURN_IN, _MOST_BURN_IN) * t_end:.2g}")
    log.info(f"Chose a burn-in of {burn_in:g}. Set another with --burn-in.")
    if needed > _TOO_SLOW:
        log.warning(
            "The runs are short for how slowly they settle, so a steady state may keep a trace of "
            "their start. A higher --t-end cures that, and needs fewer runs."
        )
    return burn_in


def _late_noise(sums: Floats) -> Floats:
    """How much a mean wanders in the later half. One curve alone may keep still by chance."""
    late = sums[:, _CELLS // 2 :]
    curve = ratio(late.sum(axis=0))
    by_group = (ratio(late) - curve).var(axis=1).mean(axis=0) / max(1, len(late) - 1)
    return np.asarray(np.sqrt(np.maximum(curve.var(axis=0), by_group)))


def correlation_times(question: Question) -> Floats:
    """Each observable's integrated one: zero if it does not vary, and infinite if it drifts."""
    runs, (start, stop) = question.runs.head(_STEPS, most=_MOST_RUNS), question.times[[0, -1]]
    pilot = replace(question, runs=runs, times=window_edges(len(runs), start, stop), squares=True)
    sums = _follow(pilot, len(runs))

    def mean(sums: Floats) -> Floats:
        return pilot.statistic("mean", sums)

    with np.errstate(all="ignore"):
        variance = pilot.statistic("var", sums.sum(axis=(0, 1)))
        times = time_average(mean, sums).stderr ** 2 * len(runs) * (stop - start) / (2 * variance)
    return np.where(drifting(mean, sums), np.inf, np.nan_to_num(times, posinf=0))


def largest_jumps(question: Question) -> Floats:
    """By cell and term: the most that one reaction could change it, near the runs.

    This is how far a run that is rarer than all those seen might stand from them.
    """
    network, terms = question.network, question.terms[1:]
    forms, jumps = linear_forms(terms), np.zeros((question.cells, len(terms)))
    curved: dict[int, Expr] = {}
    for k, term in enumerate(terms):
        if term in forms:
            jumps[:, k] = np.abs(reaction_effects(network, forms[term].weights)).max(initial=0)
        elif len(curved) < _MOST_CURVED and len(network.model.reactions) <= _MOST_REACTIONS:
            curved[k] = ZERO
            for rate, after in moves(network, names_in(term)):
                step = apply("abs", substitute([term], after)[0] - term)
                curved[k] = (
                    apply("max", curved[k], apply("if", rate, step, ZERO)) if after else curved[k]
                )
    if curved:
        evaluator, largest = Evaluator(network, list(curved.values())), jumps[:, list(curved)]
        for steps in question.runs.head(_STEPS // 8, most=_RUNS_FOR_JUMPS).read():
            for part in bounded(steps, evaluator, question.cells):
                visits = look(part, question.times[-question.cells :], evaluator)
                np.maximum.at(largest, visits.cell, np.nan_to_num(visits.table.T, posinf=0))
        jumps[:, list(curved)] = largest
    return jumps
