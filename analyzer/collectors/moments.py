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
from analyzer.estimators.base import Carry, DeclinedError, Interval, Summation
from analyzer.estimators.estimand import Estimand
from analyzer.estimators.likelihood_ratio.path_weights import PathWeights
from analyzer.estimators.likelihood_ratio.reweighting import Reweighted
from analyzer.estimators.likelihood_ratio.sensitivity import Sensitivity
from analyzer.pilot.burn_in import Pilot
from analyzer.pilot.sums import largest_jumps
from analyzer.pilot.time_scales import memory_for
from analyzer.replay.runs import Runs
from analyzer.replay.tally import Tally
from analyzer.stats.diagnostics import (
    Diagnostics,
    drifting,
    loses_weight,
    mixes_slowly,
    moves_at_all,
)
from analyzer.stats.intervals import Estimates, Statistic, bound_the_unseen, exactly, widened
from schemas.archive.steps import Steps
from schemas.arrays import Array, Bools, Floats
from schemas.errors import AllstepsError, unknown
from schemas.results import Caution, Row

STATISTICS = ("mean", "var", "sd", "fano")
_WHAT_IF = "`set`"
# Of a complex-step derivative, which has no cancellation and so can be as small as this.
_STEP = 1e-40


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
        times = self.estimand.times[-self.estimand.bins :]
        self._jumps = largest_jumps(runs, self.observables.expressions, times)

    def _memory(self, runs: Runs) -> float:
        """How far back a parameter can have had an effect."""
        return np.inf

    def _diagnose(self, key: str, sums: Floats, followed: Floats, tally: Tally) -> Diagnostics:
        return Diagnostics(False, False)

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
                {"ess": what_if.effective_runs(tallies[_WHAT_IF], sums["tf"])},
            )
        followed = sums[keys["tf"]]
        diagnostics = {n: self._diagnose(k, sums[k], followed, tallies[k]) for n, k in keys.items()}
        for stat in self.stat:
            found: dict[str, Estimates] = {}
            for name, key in keys.items():
                found[name] = self._estimate(key, stat, sums[key], found.get("tf"))
            for name in filter(found.__contains__, self._shown):
                own = diagnostics[name].noted_on(
                    self._unless_rare(keys[name], found[name], tallies)
                )
                yield from self._rows(name, stat, own, comparisons(found, name) | extra)
            for parameter in self.wrt:
                slopes = self._derivative(stat, followed, sums[_wrt(parameter)], diagnostics["tf"])
                slopes = self._unless_rare(_wrt(parameter), slopes, tallies)
                yield from self._rows("tf", stat, slopes, {"parameter": np.array(parameter)})

    def _unless_rare(self, key: str, found: Estimates, tallies: dict[str, Tally]) -> Estimates:
        if isinstance(summation := self._summations[key], PathWeights):
            return found.withheld(summation.too_rare(tallies[key]), Caution.FEW_FIRINGS)
        return found

    def _final_sums(self, tallies: Tallies) -> dict[str, Floats]:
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
                    own = summation.sums(tallies.sums[key], followed)
                    if not np.isfinite(own).all():
                        raise DeclinedError(
                            "an observable is no number in a state next to the runs"
                        )
                    sums[key] = self._normalized(own)
        self._announce(tallies.declined)
        return sums

    def _estimate(
        self, key: str, stat: str, sums: Floats, plain: Estimates | None = None
    ) -> Estimates:
        estimand, observables, interval = (
            self.estimand,
            self.observables,
            self._summations[key].interval,
        )
        found = estimand.estimate(partial(observables.statistic, "mean"), sums)
        probability = observables.conditions & (stat == "mean")
        if stat != "mean":
            found = self._spread(stat, sums, found)
        elif Interval.UNSEEN_STEP in interval:
            # An estimator that removes noise keeps only its share of that step.
            kept = np.fmin(1, 2 * found.stderr / np.fmax(plain.stderr, 1e-300)) if plain else 1
            unseen = np.where(probability, 0, kept * self._jumps / estimand.runs)
            found = found._replace(low=found.low - unseen, high=found.high + unseen)
        if probability.any():
            found = found.where(probability, self._as_probabilities(key, found))
        if Interval.HEAVY_TAILS in interval:
            jumps = np.where(probability, 1, self._jumps) if stat == "mean" else 0.0
            found = widened(found, jumps / estimand.runs, probability)
        if (found.zero_variance & ~estimand.certain).any():
            jumps = self._jumps.reshape(-1, *found.value.shape).max(axis=0)
            jumps = np.where(probability | (jumps == 0), 1, jumps) ** (1 if stat == "mean" else 2)
            trials = np.maximum(found.replicates, estimand.runs)
            found = bound_the_unseen(found, trials, probability, jumps)
        found = exactly(found, estimand.certain)
        unsigned = (observables.counts | (stat in ("var", "sd"))) & (found.value >= 0)
        found = found._replace(low=np.where(unsigned, np.maximum(found.low, 0), found.low))
        return found.noting_undefined()

    def _spread(self, stat: str, sums: Floats, mean: Estimates) -> Estimates:
        statistic = partial(
            self.observables.statistic, stat, mean_variance=np.nan_to_num(mean.stderr**2)
        )
        found = self.estimand.estimate(statistic, sums)
        with np.errstate(all="ignore"):
            faint = self.observables.unresolved(self.estimand.total(sums))
        zero = np.where(np.isfinite(found.value), 0.0, np.nan)
        found = found.where(faint & mean.zero_variance, found._replace(value=zero, stderr=zero))
        reason = Caution.ONE_RUN if (mean.replicates == 1).all() else Caution.ROUNDING
        return found.withheld(faint & ~mean.zero_variance, reason)

    def _derivative(self, stat: str, sums: Floats, slopes: Floats, plain: Diagnostics) -> Estimates:
        def statistic(both: Array) -> Array:
            level, change = np.split(both, 2, axis=-1)
            return np.asarray(
                self.observables.statistic(stat, level + 1j * _STEP * change).imag / _STEP
            )

        both = np.concatenate([sums, slopes], axis=-1)
        found = self.estimand.estimate(statistic, both)
        # Without variation in the observable, a derivative of zero says nothing.
        level = self._estimate("tf", stat, sums)
        unknown = (level.note != "") & (found.stderr <= 1e-12 * (1 + np.abs(level.value)))
        blank = np.full_like(found.value, np.nan)
        blind = found._replace(stderr=blank, low=blank, high=blank).noting(True, Caution.NO_SLOPE)
        found = found.where(unknown, blind).noting_undefined()
        return plain._replace(drifts=plain.drifts | self._drifts(statistic, both)).noted_on(found)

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
        drifts = self._summations[key].nonstationary(tally) | loses_weight(sums, followed)
        drifts |= observables.monotone & moves_at_all(mean, followed)
        for statistic in (mean, variance)[: 1 + observables.squares]:
            drifts |= drifting(statistic, sums) | drifting(statistic, followed)
        return Diagnostics(drifts, mixes_slowly(mean, followed, self.estimand.times))
