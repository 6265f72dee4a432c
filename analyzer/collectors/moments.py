"""Collectors `steady` and `course`: means, variances and their derivatives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from analyzer.collectors.by_estimator import (
    AtSteadyState,
    ByEstimator,
    OverTime,
    Tallies,
    comparisons,
)
from analyzer.estimators.base import Carry, DeclinedError, Summation
from analyzer.estimators.estimand import Estimand
from analyzer.estimators.likelihood_ratio.path_weights import PathWeights
from analyzer.estimators.likelihood_ratio.reweighting import Reweighted
from analyzer.estimators.likelihood_ratio.sensitivity import Sensitivity
from analyzer.pilot.burn_in import Pilot
from analyzer.pilot.time_scales import memory_for
from analyzer.replay.runs import Runs
from analyzer.replay.tally import Tally
from analyzer.stats.intervals import Estimates, Unseen, interval
from analyzer.stats.jackknife import Spread, Statistic, derivative
from analyzer.stats.stationarity import Diagnostics, drifting, mixes_slowly, moves_at_all
from schemas.archive.steps import Steps
from schemas.arrays import Array, Bools, Floats
from schemas.errors import AllstepsError, unknown
from schemas.results import Caution, Row

STATISTICS = ("mean", "var", "sd", "fano")
_WHAT_IF = "`set`"


def _wrt(parameter: str) -> str:
    return f"`wrt='{parameter}'`"


@dataclass(eq=False)
class Moments(ByEstimator):
    stat: tuple[str, ...] = ("mean",)
    wrt: tuple[str, ...] = ()
    set: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.stat:
            if name not in STATISTICS:
                raise unknown("statistic", name, STATISTICS)
        if self.wrt and self.set:
            raise AllstepsError("Give `wrt` or `set`, not both; or record at the new values.")
        if self.set and set(self.method) - {"tf"}:
            raise AllstepsError("`set` reweights the real steps, so it goes with tf only.")
        self.method = ("tf",) if self.set else self.method

    def plan(self, pilot: Pilot) -> None:
        runs = pilot.runs
        self._ask(pilot, self._observables(pilot, self.set), squares=set(self.stat) != {"mean"})
        weighted = {_wrt(name): partial(Sensitivity, parameter=name) for name in self.wrt}
        memory = self._memory(runs) if self.wrt or self.set else np.inf
        for key, kind in ({_WHAT_IF: Reweighted} if self.set else weighted).items():
            with self._declining(key, {}):
                if reason := runs.unmet(PathWeights.needs):
                    raise DeclinedError(reason)
                self._summations[key] = kind(self.estimand, memory=memory)
        self._groups = self._group_runs(max(s.bins * s.width for s in self._summations.values()))

    def _memory(self, runs: Runs) -> float:
        """How far back a parameter can have had an effect."""
        return np.inf

    def _diagnose(self, key: str, sums: Floats, followed: Floats, tally: Tally) -> Diagnostics:
        return Diagnostics()

    def _drifts(self, statistic: Statistic, sums: Floats) -> Bools | bool:
        return False

    def _refusal(self, key: str, reason: str) -> str:
        if key in self.estimators:
            return super()._refusal(key, reason)
        return (
            f"{key} cannot be answered from these runs: {reason}. Record at the other values "
            "instead, with `allsteps.record` and `set`."
        )

    def _tally(self, summation: Summation[Estimand]) -> Tally:
        return Tally(self._groups, summation.bins, summation.width)

    def _add(self, key: str, tally: Tally, steps: Steps, carry: Carry) -> None:
        self._summations[key].add(tally, steps, carry)

    def finish(self, accumulator: Tallies) -> Iterator[Row]:
        sums, tallies, extra = self._final_sums(accumulator), accumulator.sums, Row()
        # The summation behind each name in the column `method`.
        keys = {name: name for name in sums if name in self.estimators}
        if isinstance(what_if := self._summations.get(_WHAT_IF), Reweighted):
            keys, extra = (
                {"tf": _WHAT_IF},
                {"ess": what_if.effective_runs(tallies[_WHAT_IF], tallies["tf"].sums)},
            )
        first = {name: sums[key][self.stat[0]] for name, key in keys.items()}
        followed = first["tf"]
        diagnostics = {
            n: self._diagnose(k, first[n], followed, tallies[k]) for n, k in keys.items()
        }
        for stat in self.stat:
            spreads = {name: self._spread(stat, sums[key][stat]) for name, key in keys.items()}
            for name in filter(keys.__contains__, self._shown):
                found = self._estimates(keys[name], stat, spreads[name], spreads["tf"], followed)
                found = diagnostics[name].noted_on(self._unless_rare(keys[name], found, tallies))
                yield from self._rows(name, stat, found, comparisons(spreads, name) | extra)
            for parameter in self.wrt:
                both = np.concatenate([followed, sums[_wrt(parameter)][stat]], axis=-1)
                found = self._derivative(stat, both, spreads["tf"], diagnostics["tf"])
                found = self._unless_rare(_wrt(parameter), found, tallies)
                yield from self._rows("tf", stat, found, {"parameter": np.array(parameter)})

    def _unless_rare(self, key: str, found: Estimates, tallies: dict[str, Tally]) -> Estimates:
        if isinstance(summation := self._summations[key], PathWeights):
            return found.withheld(summation.too_rare(tallies[key]), Caution.FEW_FIRINGS)
        return found

    def _final_sums(self, tallies: Tallies) -> dict[str, dict[str, Floats]]:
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
                    if not all(np.isfinite(part).all() for part in own.values()):
                        raise DeclinedError(
                            "an observable is no number in a state next to the runs"
                        )
                    sums[key] = {stat: self._normalized(part) for stat, part in own.items()}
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
        spread = self._summations[key].judged(stat, spread, plain)
        found = self._interval(key, spread, plain, estimand.unseen_in(stat, followed), probability)
        lost = Caution.ROUNDING if spread.dof.all() else Caution.NO_ERROR_BAR
        found = found.withheld(np.isinf(spread.stderr), lost).exactly(estimand.certain)
        unsigned = (observables.counts | (stat in ("var", "sd"))) & (found.value >= 0)
        return found._replace(low=np.where(unsigned, np.maximum(found.low, 0), found.low))

    def _derivative(self, stat: str, sums: Floats, level: Spread, plain: Diagnostics) -> Estimates:
        """`sums` has those of `tf` and then their derivatives. `level` is the estimate itself."""

        def statistic(both: Array) -> Array:
            return derivative(
                partial(self.observables.statistic, stat), *np.split(both, 2, axis=-1)
            )

        spread = self.estimand.spread(statistic, sums)
        found = interval(spread, self.estimand.runs, Unseen(step=0.0))
        # Without variation in the observable, a derivative of zero says nothing.
        flat = spread.stderr <= 1e-12 * (1 + np.abs(level.value))
        blind = flat & level.zero_variance & ~self.estimand.certain
        blank = np.full_like(found.value, np.nan)
        found = found.exactly(flat).where(
            blind, found.exactly(flat)._replace(stderr=blank, low=blank, high=blank)
        )
        found = found.noting(blind, Caution.NO_SLOPE)
        return plain._replace(drifts=plain.drifts | self._drifts(statistic, sums)).noted_on(found)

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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.normalize == "per-run" and (self.wrt or self.set):
            raise AllstepsError("`normalize='per-run'` does not go with `wrt` or `set`.")

    def _memory(self, runs: Runs) -> float:
        return memory_for(runs, self.observables, self.estimand.times[0])

    def _drifts(self, statistic: Statistic, sums: Floats) -> Bools:
        return drifting(statistic, sums)

    def _diagnose(self, key: str, sums: Floats, followed: Floats, tally: Tally) -> Diagnostics:
        observables = self.observables
        mean, variance = (partial(observables.statistic, stat) for stat in ("mean", "var"))
        drifts = self._summations[key].nonstationary(tally) | self._loses_weight(sums, followed)
        drifts |= observables.monotone & moves_at_all(mean, followed)
        for statistic in (mean, variance)[: 1 + observables.squares]:
            drifts |= drifting(statistic, sums) | drifting(statistic, followed)
        return Diagnostics(
            drifts, mixes_slowly(mean, followed, self.estimand.times), self._scheduled
        )
