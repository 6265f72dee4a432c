"""Find a tilt for each way to a rare event.

The runs that are recorded afterwards are new ones, so any tilts leave their mean weight exact. But
a way that no tilt leads along is missing from any sample of them, with no sign of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from recorder.rare import fit
from recorder.rare.ascent import ELITE, LEAST_PROBABILITY, Ascent, Level
from recorder.rare.routes import detours, routes_of
from recorder.rare.trial import Survey, TiltTrial
from schemas.errors import AllstepsError, log
from schemas.expressions.trees import Expr
from schemas.model.network import Network
from schemas.model.stopping import STOPPED, stop_condition
from schemas.model.tilt import Tilt
from schemas.parallel import Pool

_PLAIN_RUNS = 256
# A round has as many runs as take about so many steps, within these limits.
_STEPS_PER_ROUND, _FEWEST_RUNS, _MOST_RUNS = 2e7, 1000, 4000
# A way whose share of the probability is below this does not matter.
_NEGLIGIBLE = 0.01
# An event is missed by tilts that would give it so many times the mean weight.
_MISSED = 300
# The search for other ways may take this share of the steps so far, or else so many.
_SEARCH_SHARE, _SEARCH_STEPS, _MOST_DETOURS = 1 / 3, 1e7, 8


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
        """The tilts, and what users of the runs must be told."""
        model = self.network.model
        condition = stop_condition(model) or STOPPED
        routes = routes_of(model.parse(condition), model.constants)
        untilted = fit.untilted(self.network, model.parse(STOPPED), self.t_end)
        plain = self._trial((), untilted, 0).survey(_PLAIN_RUNS, 1, self.pool)
        if (share := len(plain.records.run) / _PLAIN_RUNS) >= ELITE:
            at_once = share == 1 and not plain.records.step.any()
            how = "holds from the start" if at_once else f"comes true in {share:.0%} of the runs"
            log.info(f"{condition} {how}. That is not rare, so no rate is tilted.")
            return [untilted], []
        ways: list[tuple[str, Ascent]] = []
        with threadpool_limits(1, user_api="blas"):
            for k, route in enumerate(routes):
                progress = route.progress(self.network, plain.samples[:-1], len(routes) == 1)
                ways.append((str(route), ascent := self._ascent((k,), progress, plain)))
                self._complete(ascent, plain, f" for {route}" * (len(routes) > 1))
            if not any(ascent.level.arrived for _, ascent in ways):
                raise self._failure(max((a.level for _, a in ways), key=lambda r: r.probability))
            ways += self._other_ways([ascent for _, ascent in ways], plain)
        arrived = [ascent for _, ascent in ways if ascent.level.arrived]
        total = sum(ascent.level.probability for ascent in arrived)
        cautions = [
            f"The pilot could not follow the way by {name}, whose probability may be up to "
            f"{ascent.level.probability:.1g}. If it leads to the event, the estimates miss it."
            for name, ascent in ways
            if not ascent.level.arrived and ascent.level.probability > _NEGLIGIBLE * total
        ]
        # A way that is seldom taken is kept, since the pilot's estimate of it may be far too low.
        return [ascent.tilt for ascent in arrived], cautions

    def _trial(self, way: tuple[int, ...], tilt: Tilt, number: int) -> TiltTrial:
        """Its runs share no random number with those of another round, or of the archive."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(*way, number))
        seed = int(sequence.generate_state(1, np.uint64)[0])
        return TiltTrial(self.network.model, tilt, seed, self.t_end, self.max_steps)

    def _ascent(self, way: tuple[int, ...], progress: Expr, plain: Survey) -> Ascent:
        return Ascent(
            self.network,
            fit.untilted(self.network, progress, self.t_end),
            plain,
            partial(self._trial, way),
            self.pool,
        )

    def _complete(self, ascent: Ascent, plain: Survey, name: str) -> None:
        affordable = _STEPS_PER_ROUND * _PLAIN_RUNS / plain.steps
        runs = int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS))
        while not ascent.is_over:
            count = ascent.climb(runs)
            news = f"{count:,} of {runs:,} runs {ascent.level}" if count else "no progress"
            log.info(f"Pilot{name}, round {ascent.rounds}: {news}.")
            self.on_progress((ascent.level.share + 1 - 0.5 ** len(ascent.efficiencies)) / 2)

    def _other_ways(self, known: list[Ascent], plain: Survey) -> Iterator[tuple[str, Ascent]]:
        """Drive one count after another to its extremes, and see whether that brings the event.

        The way that makes the most progress at first need not be the likeliest in the end, as when
        a switch upstream could flip.
        """
        budget = max(_SEARCH_SHARE * sum(ascent.steps for ascent in known), _SEARCH_STEPS)
        for k, (name, progress) in enumerate(detours(self.network, plain.samples[:-1])):
            if budget <= 0 or k == _MOST_DETOURS:
                return
            ascent = self._ascent((len(known), k), progress, plain)
            found = self._finds_more(ascent, [one for one in known if one.level.arrived])
            budget -= ascent.steps
            if found:
                self._complete(ascent, plain, f" for another way, by {name}")
                known.append(ascent)
                yield name, ascent

    def _finds_more(self, ascent: Ascent, arrived: list[Ascent]) -> bool:
        """Climb until it meets events that those miss, or is too unlikely to matter."""
        tilts, total = [one.tilt for one in arrived], sum(a.level.probability for a in arrived)
        while not ascent.is_over:
            progressed = ascent.climb(_FEWEST_RUNS)
            if ascent.missed_by(tilts, _MISSED * total) > _NEGLIGIBLE * total:
                return True
            too_rare = ascent.level.probability < _NEGLIGIBLE * total
            if too_rare or ascent.level.arrived or (not progressed and ascent.stalls > 1):
                break
        return False

    def _failure(self, best: Level) -> AllstepsError:
        condition = stop_condition(self.network.model)
        if best.probability < LEAST_PROBABILITY:
            return AllstepsError(
                f"{condition} is too rare to estimate: the pilot's runs {best}. Nothing was "
                f"recorded, since that is below {LEAST_PROBABILITY:g}."
            )
        extent = f"its runs {best}, and no further" if best.share else "no run gets any closer"
        return AllstepsError(
            f"The pilot makes no progress towards {condition}: {extent}. Nothing was recorded. "
            "Check that the model can get there by `t_end`. If it can, state `rare` by a count "
            "that changes step by step on the way there."
        )
