"""Collectors `steady` and `course`: means, variances and their derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from analyzer.collectors.by_estimator import AtSteadyState, OverTime, Tallies, comparisons
from analyzer.collectors.other_values import AtOtherValues, wrt_key
from analyzer.dynamics.observables import Observables
from analyzer.estimators.base import Carry, DeclinedError, Differentiation, Summation, Summed
from analyzer.estimators.estimand import Estimand
from analyzer.pilot.burn_in import Pilot
from analyzer.replay.tally import Tally
from analyzer.stats.intervals import Estimates
from analyzer.stats.jackknife import Spread, differentiated
from analyzer.stats.stationarity import Diagnostics, drifting, moves_at_all
from schemas.archive.steps import Steps
from schemas.arrays import Floats
from schemas.errors import AllstepsError, unknown
from schemas.results import Caution, Row

STATISTICS = ("mean", "var", "sd", "fano")


@dataclass(eq=False)
class Moments(AtOtherValues):
    stat: tuple[str, ...] = ("mean",)

    def __post_init__(self) -> None:
        for name in self.stat:
            if name not in STATISTICS:
                raise unknown("statistic", name, STATISTICS)
        super().__post_init__()

    def plan(self, pilot: Pilot) -> None:
        self.plan_for(pilot, self._observables(pilot, self.set))

    def plan_for(self, pilot: Pilot, observables: Observables) -> None:
        self._ask(pilot, observables, squares=set(self.stat) != {"mean"})
        self._weigh(pilot.runs)
        # Only the methods that were named give derivatives of their own.
        for name in self.method:
            for parameter in self.wrt:
                if own := self.estimators[name].derivative(self.estimand, pilot.runs, parameter):
                    self._summations[wrt_key(parameter) + name] = own
        self._groups = self._group_runs(max(s.size for s in self._summations.values()))

    def _diagnose(self, key: str, sums: Floats, followed: Floats, tally: Tally) -> Diagnostics:
        return Diagnostics()

    def _tally(self, summation: Summation[Estimand]) -> Any:
        return summation.tally(self._groups)

    def _add(self, key: str, tally: Tally, steps: Steps, carry: Carry) -> None:
        self._summations[key].add(tally, steps, carry)

    def finish(self, accumulator: Tallies) -> Iterator[Row]:
        sums, tallies = self._final_sums(accumulator), accumulator.sums
        keys, extra = self._keys(accumulator.declined), self._effective_runs(tallies)
        first = {name: sums[key][self.stat[0]].sums for name, key in keys.items()}
        followed = first["tf"]
        diagnostics = {
            n: self._diagnose(k, first[n], followed, tallies[k]) for n, k in keys.items()
        }
        for stat in self.stat:
            spreads = {name: self._spread(stat, sums[key][stat].sums) for name, key in keys.items()}
            for name in filter(keys.__contains__, self._shown):
                spread = sums[keys[name]][stat].judged(spreads[name], spreads["tf"])
                found = self._estimates(keys[name], stat, spread, spreads["tf"], followed)
                found = diagnostics[name].noted_on(self._unless_rare(keys[name], found, tallies))
                yield from self._rows(name, stat, found, comparisons(spreads, name) | extra)
            for parameter in self.wrt:
                own = {key: by_stat[stat] for key, by_stat in sums.items()}
                yield from self._derivatives(stat, parameter, own, tallies, spreads, diagnostics)

    def _derivatives(
        self,
        stat: str,
        parameter: str,
        sums: dict[str, Summed],
        tallies: dict[str, Any],
        levels: dict[str, Spread],
        diagnostics: dict[str, Diagnostics],
    ) -> Iterator[Row]:
        key, statistic = wrt_key(parameter), partial(self.observables.statistic, stat)
        slopes, spreads = {"tf": sums[key]}, dict[str, Spread]()
        for name in self.method:
            if isinstance(own := self._summations.get(key + name), Differentiation):
                parts = (sums[k].sums for k in ("tf", name, key))
                slopes[name] = own.best(stat, tallies[key + name], *parts)
        for name, slope in slopes.items():
            both = np.concatenate([sums[name].sums, slope.sums], axis=-1)
            spreads[name] = self.estimand.spread(differentiated(statistic), both)
            drifts = diagnostics[name].drifts | self._slope_drifts(statistic, both)
            found = self._derivative(
                parameter,
                slope.judged(spreads[name], spreads["tf"]),
                levels["tf"],
                self.estimand.certain,
                diagnostics[name]._replace(drifts=drifts),
            )
            extra = {"parameter": np.array(parameter)}
            extra |= comparisons(spreads, name) if name != "tf" else {}
            yield from self._rows(name, stat, self._unless_rare(key, found, tallies), extra)

    def _final_sums(self, tallies: Tallies) -> dict[str, dict[str, Summed]]:
        """By summation and statistic."""
        followed, texts = tallies.sums["tf"].sums, self.observables.texts
        broken = np.flatnonzero(~np.isfinite(followed[..., 1:]).all(axis=(0, 1)))
        if len(broken):
            raise AllstepsError(
                f"'{texts[broken[0] % len(texts)]}' is infinite or no number in some state of the "
                "runs. Guard it, as in 'if(X > 0, 1/X, 0)'."
            )
        sums = {}
        for key, summation in self._summations.items():
            with self._declining(key, tallies.declined):
                if key not in tallies.declined:
                    own = summation.sums_for(self.stat, tallies.sums[key], followed)
                    if not all(np.isfinite(part.sums).all() for part in own.values()):
                        raise DeclinedError(
                            "an observable is no number in a state next to the runs"
                        )
                    sums[key] = {
                        stat: part._replace(sums=self._normalized(part.sums))
                        for stat, part in own.items()
                    }
        self._announce(tallies.declined)
        return sums

    def _spread(self, stat: str, sums: Floats) -> Spread:
        observables, estimand = self.observables, self.estimand
        mean = estimand.spread(partial(observables.statistic, "mean"), sums)
        if stat == "mean":
            return mean
        noise = np.nan_to_num(mean.stderr**2)
        found = estimand.spread(partial(observables.statistic, stat, mean_variance=noise), sums)
        with np.errstate(all="ignore"):
            faint = observables.unresolved(estimand.total(sums)) & np.isfinite(found.value)
        # Either nothing varies, or rounding has swamped what does.
        lost = np.where(mean.zero_variance, 0.0, np.inf)
        return found.where(faint, found._replace(value=lost, stderr=lost))

    def _estimates(
        self, key: str, stat: str, spread: Spread, plain: Spread, followed: Floats
    ) -> Estimates:
        estimand, observables = self.estimand, self.observables
        probability = observables.conditions & (stat == "mean")
        found = self._interval(key, spread, plain, estimand.unseen_in(stat, followed), probability)
        lost = Caution.ROUNDING if spread.dof.all() else Caution.NO_ERROR_BAR
        found = found.withheld(np.isinf(spread.stderr), lost).exactly(estimand.certain)
        unsigned = (observables.counts | (stat in ("var", "sd"))) & (found.value >= 0)
        return found._replace(low=np.where(unsigned, np.maximum(found.low, 0), found.low))

    def _rows(self, name: str, stat: str, found: Estimates, extra: Row) -> Iterator[Row]:
        extra = {key: np.broadcast_to(column, found.value.shape) for key, column in extra.items()}
        for k, text in enumerate(self.observables.texts):
            for at in (
                ()
                if k in self._summations[name].passed_over
                else np.ndindex(found.value.shape[:-1])
            ):
                what = {
                    "method": name,
                    "observable": text,
                    "statistic": stat,
                    "time": self.estimand.time_of(at),
                }
                yield (
                    what
                    | found.row((*at, k))
                    | {key: column[*at, k] for key, column in extra.items()}
                )


@dataclass(eq=False)
class Course(Moments, OverTime):
    name = "course"


@dataclass(eq=False)
class Steady(Moments, AtSteadyState):
    name = "steady"
    integrates_stays = True

    def _diagnose(self, key: str, sums: Floats, followed: Floats, tally: Tally) -> Diagnostics:
        observables = self.observables
        mean, variance = (partial(observables.statistic, stat) for stat in ("mean", "var"))
        drifts = self._summations[key].nonstationary(tally) | self._loses_weight(sums, followed)
        drifts |= observables.monotone & moves_at_all(mean, followed)
        for statistic in (mean, variance)[: 1 + observables.squares]:
            drifts |= drifting(statistic, sums) | drifting(statistic, followed)
        return Diagnostics(drifts, self._mixes_slowly(mean, followed), self._scheduled)
