"""The multilevel cross-entropy method (Rubinstein 1997; for reactions, Daigle and others, 2011).

Each round takes the progress that its best runs reach as the goal, and fits the tilt that makes
such runs usual. The runs that are recorded afterwards are new ones, so any tilt leaves them exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from recorder.rare import fit
from recorder.rare.routes import Route, routes_of
from recorder.rare.trial import Records, Survey, Trial
from schemas.arrays import Floats
from schemas.errors import AllstepsError, log
from schemas.expressions.trees import bind
from schemas.kernels.compiler import compile_program
from schemas.kernels.machine import evaluate
from schemas.model.network import Network
from schemas.model.stopping import STOPPED, stop_condition
from schemas.model.tilt import Tilt
from schemas.parallel import Pool

_PLAIN_RUNS = 256
# A round has as many runs as take about so many steps, within these limits.
_STEPS_PER_ROUND, _FEWEST_RUNS, _MOST_RUNS = 2e7, 1000, 4000
# The share of the runs that set a round's goal. An event that is likelier than this is not rare.
_ELITE = 0.1
_FEWEST_ELITE = 8
# Cross-entropy fits to the weights, and least variance to their squares, which does not converge.
# A power in between lightens the weights' tail.
_POWER, _LEAST_EFFECTIVE = 1.5, 100
# After so many rounds at the event, the cells stay, and each round's counts add to the last's.
_ARRIVALS_BEFORE_POOLING = 3
_MOST_STALLS, _MOST_ARRIVALS, _MOST_ROUNDS = 4, 10, 100
# A tilt is done if this share of the runs counts, or so many rounds have not gained this factor.
_EFFICIENT, _PATIENCE, _GAIN = 0.5, 3, 1.2
# How often a run fires a reaction that hardly ever would. A round without progress multiplies it.
# It starts well below the elite's share, or such runs would set the goal and hide the usual way.
_EXPLORATION, _EXPLORATION_GROWTH = 0.03, 8
_LEAST_PROBABILITY = 1e-100
# The share of the probability that a route which was not found may have, with no warning.
_NEGLIGIBLE = 0.003


class Reach(NamedTuple):
    """How far the runs of a round got."""

    goal: float  # as a progress, which is zero at the event
    share: float  # of the way there
    probability: float

    def __str__(self) -> str:
        where = "there" if self.goal == 0 else f"{min(self.share, 0.99):.0%} of the way"
        return f"get {where}, which has a probability of about {self.probability:.2g}"

    @property
    def arrived(self) -> bool:
        return self.goal == 0 and self.share == 1 and self.probability >= _LEAST_PROBABILITY


class Pursuit(NamedTuple):
    tilt: Tilt
    reach: Reach


@dataclass(frozen=True)
class RarePilot:
    """For a network that stops at the event."""

    network: Network
    seed: int
    t_end: float
    max_steps: int
    pool: Pool
    on_progress: Callable[[float], None]

    def tilts(self) -> tuple[list[Tilt], list[str]]:
        """One for each route to the event, and what users of the runs must be told."""
        model = self.network.model
        routes = routes_of(model.parse(stop_condition(model) or ""), model.constants)
        plain = fit.untilted(self.network, model.parse(STOPPED))
        survey = self._trial(plain, 0).survey(_PLAIN_RUNS, 1, self.pool)
        if (share := len(survey.records.run) / _PLAIN_RUNS) >= _ELITE:
            at_once = share == 1 and not survey.records.step.any()
            how = "holds from the start" if at_once else f"comes true in {share:.0%} of the runs"
            log.info(f"{stop_condition(model)} {how}. That is not rare, so no rate is tilted.")
            return [plain], []
        with threadpool_limits(1, user_api="blas"):
            found = [self._pursue(routes, k, survey) for k in range(len(routes))]
        total = sum(reach.probability for _, reach in found if reach.arrived)
        if not total:
            raise self._failure(max(found, key=lambda one: one.reach.probability).reach)
        cautions = [
            f"The pilot found no way to {route}, whose probability may be up to "
            f"{reach.probability:.1g}. If there is one, the estimates miss it."
            for route, (_, reach) in zip(routes, found, strict=True)
            if not reach.arrived and reach.probability > _NEGLIGIBLE * total
        ]
        # A route that is seldom taken is kept, since the pilot's estimate of it may be far too low.
        return [tilt for tilt, reach in found if reach.arrived], cautions

    def _trial(self, tilt: Tilt, *key: int) -> Trial:
        """Its runs share no random number with those of another round, or of the archive."""
        (seed,) = np.random.SeedSequence(self.seed, spawn_key=key).generate_state(1, np.uint64)
        return Trial(self.network.model, tilt, int(seed), self.t_end, self.max_steps)

    def _first_tilt(self, route: Route, alone: bool, plain: Survey) -> tuple[Tilt, float]:
        """It changes no rate. Also gives the progress at the start."""
        network, states = self.network, plain.samples[:-1]
        values = evaluate(compile_program(route.shortfalls, network.inputs), states)
        finite = [row[np.isfinite(row)].tolist() or [0.0] for row in values]
        spreads = [float(np.std(row)) if min(row) < max(row) else 0.0 for row in finite]
        progress = route.progress(network, spreads, alone)
        program = compile_program(bind([progress], network.model.constants), network.inputs)
        start = evaluate(program, np.append(network.initial, 0)[:, None]).item()
        return fit.untilted(network, progress), start if start == start else -math.inf

    def _pursue(self, routes: list[Route], k: int, plain: Survey) -> Pursuit:
        network, name = self.network, f" for {routes[k]}" * (len(routes) > 1)
        tilt, start = self._first_tilt(routes[k], len(routes) == 1, plain)
        affordable = _STEPS_PER_ROUND * _PLAIN_RUNS / plain.steps
        runs = int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS))
        reach, direction, survey = Reach(start, 0.0, 1.0), tilt.direction, plain
        stalls, efficiencies = 0, list[float]()
        for number in range(1, _MOST_ROUNDS + 1):
            exploration = _EXPLORATION * _EXPLORATION_GROWTH**stalls
            tried = fit.exploring(tilt, network, survey.exposure, exploration)
            survey = (trial := self._trial(tried, k, number)).survey(runs, reach.goal, self.pool)
            if (goal := _next_goal(survey.records, runs, reach.goal)) is None:
                log.info(f"Pilot{name}, round {number}: no progress.")
                if (stalls := stalls + 1) > _MOST_STALLS:
                    break
                continue
            stalls, elite = 0, _first_at(survey.records, goal)
            share = 1 - goal / start if -math.inf < start < 0 else float(goal == 0)
            reach = Reach(goal, share, float(np.exp(elite.log_weight).sum()) / runs)
            log.info(f"Pilot{name}, round {number}: {len(elite.run):,} of {runs:,} runs {reach}.")
            if reach.probability < _LEAST_PROBABILITY:
                break
            if len(efficiencies) < _ARRIVALS_BEFORE_POOLING:
                # The direction is that of the round before, since it takes counts to find it.
                tilt = replace(tilt, direction=direction)
                tilt, counts = fit.with_edges(tilt, network, survey, goal, self.t_end), np.zeros(1)
            weights = _tempered(elite.log_weight)
            counts = counts + trial.count(elite, weights, tilt.cell(), self.pool)
            tilt = fit.fitted(tilt, network, counts)
            direction = fit.direction_of(tilt, network, counts)
            efficiencies += [_effective(elite.log_weight).sum() / runs] * (goal == 0)
            self.on_progress((k + (share + 1 - 0.5 ** len(efficiencies)) / 2) / len(routes))
            if _has_settled(efficiencies):
                break
        return Pursuit(fit.exploring(tilt, network, survey.exposure, _EXPLORATION), reach)

    def _failure(self, best: Reach) -> AllstepsError:
        condition = stop_condition(self.network.model)
        if best.probability < _LEAST_PROBABILITY:
            return AllstepsError(
                f"{condition} is too rare to estimate: the pilot's runs {best}. Nothing was "
                f"recorded, since that is below {_LEAST_PROBABILITY:g}."
            )
        extent = f"its runs {best}, and no further" if best.share else "no run gets any closer"
        return AllstepsError(
            f"The pilot makes no progress towards {condition}: {extent}. Nothing was recorded. "
            "Check that the model can get there by `t_end`. If it can, state `rare` by a count "
            "that changes step by step on the way there."
        )


def _has_settled(efficiencies: list[float]) -> bool:
    """From the effective share of the runs, in each round that got to the event."""
    if len(efficiencies) < 2:
        return False
    stagnant = max(efficiencies[-_PATIENCE:]) < _GAIN * max(efficiencies[:-_PATIENCE], default=0)
    return efficiencies[-1] >= _EFFICIENT or stagnant or len(efficiencies) >= _MOST_ARRIVALS


def _next_goal(records: Records, runs: int, goal: float) -> float | None:
    """What the best runs reach, or failing that the least step forward that a few of them take."""
    best = np.full(runs, -np.inf)
    np.maximum.at(best, records.run, records.progress)
    further = np.sort(best[(best > goal) | (best == 0)])
    return float(further[-int(_ELITE * runs) :][0]) if len(further) >= _FEWEST_ELITE else None


def _first_at(records: Records, goal: float) -> Records:
    """For each run that gets this far, in order, the first step at which it does."""
    rows = np.flatnonzero(records.progress >= goal)
    rows = rows[np.unique(records.run[rows], return_index=True)[1]]
    return Records._make(column[rows] for column in records)


def _effective(log_weights: Floats) -> Floats:
    """The weights, scaled so that they add up to Kish's effective number of runs."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights * weights.sum() / np.square(weights).sum())


def _tempered(log_weights: Floats) -> Floats:
    """The highest power of the weights, up to `_POWER`, that leaves enough runs to fit to."""
    runs, power = len(log_weights), _POWER
    enough = np.clip(_LEAST_EFFECTIVE, runs / 10, runs / 4)
    while (weights := _effective(power * log_weights)).sum() < enough:
        power *= 0.9
    return weights
