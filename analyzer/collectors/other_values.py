"""`wrt` and `set`, which `steady`, `course` and `distribution` all take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from analyzer.collectors.given import Conditional
from analyzer.estimators.base import DeclinedError
from analyzer.estimators.likelihood_ratio.path_weights import PathWeights
from analyzer.estimators.likelihood_ratio.reweighting import Reweighted
from analyzer.estimators.likelihood_ratio.sensitivity import Sensitivity
from analyzer.pilot.time_scales import memory_for
from analyzer.replay.runs import Runs
from analyzer.stats.intervals import Estimates, Unseen, interval
from analyzer.stats.jackknife import Spread, Statistic, differentiated
from analyzer.stats.stationarity import Diagnostics, drifting
from analyzer.stats.subpopulation import Subpopulation
from schemas.arrays import Bools, Floats
from schemas.errors import AllstepsError
from schemas.results import Caution, Row

WHAT_IF = "`set`"


def wrt_key(parameter: str) -> str:
    return f"`wrt='{parameter}'`"


@dataclass(eq=False)
class AtOtherValues(Conditional):
    """It has a summation for each derivative, or one for the new values, beside the estimators'."""

    wrt: tuple[str, ...] = ()
    set: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.wrt and self.set:
            raise AllstepsError("Give `wrt` or `set`, not both; or record at the new values.")
        if self.set and set(self.method) - {"tf"}:
            raise AllstepsError("`set` reweights the real steps, so it goes with tf only.")
        if (self.wrt or self.set) and not self._pooled:
            raise AllstepsError("`normalize='per-run'` does not go with `wrt` or `set`.")
        self.method = ("tf",) if self.set else self.method

    def _weigh(self, runs: Runs) -> None:
        estimand, memory = self.estimand, np.inf
        if (self.wrt or self.set) and estimand.averaged:
            memory = memory_for(runs, self.observables, estimand.times[0])
        weighted = {wrt_key(name): partial(Sensitivity, parameter=name) for name in self.wrt}
        for key, kind in ({WHAT_IF: Reweighted} if self.set else weighted).items():
            with self._declining(key, {}):
                if reason := runs.unmet(PathWeights.needs):
                    raise DeclinedError(reason)
                self._summations[key] = kind(estimand, memory=memory)

    def _refusal(self, key: str, reason: str) -> str:
        if key in self.estimators:
            return super()._refusal(key, reason)
        return (
            f"{key} cannot be answered from these runs: {reason}. Record at the other values "
            "instead, with `allsteps.record` and `set`."
        )

    def _keys(self, declined: Mapping[str, str]) -> dict[str, str]:
        """The summation behind each name in the column `method`."""
        names = [name for name in self._summations if name in self.estimators]
        return {"tf": WHAT_IF} if self.set else {n: n for n in names if n not in declined}

    def _worth(self, tallies: Mapping[str, Any]) -> Floats | float:
        """How many plain runs the runs are worth."""
        if isinstance(what_if := self._summations.get(WHAT_IF), Reweighted):
            return what_if.effective_runs(tallies[WHAT_IF], tallies["tf"].sums)
        return self.estimand.runs

    def _met(self, tallies: Mapping[str, Any]) -> Subpopulation | None:
        return self._subpopulation(tallies[self._keys({})["tf"]].sums, self._worth(tallies))

    def _effective_runs(self, tallies: Mapping[str, Any], met: Subpopulation | None) -> Row:
        if met and not self.estimand.averaged:
            return {"ess": met.size}
        return {"ess": self._worth(tallies)} if self.set else {}

    def _unless_rare(
        self,
        key: str,
        found: Estimates,
        certain: Bools,
        tallies: Mapping[str, Any],
        met: Subpopulation | None,
    ) -> Estimates:
        """Allow for too few firings behind the weights, and too few runs that meet `given`."""
        if isinstance(summation := self._summations[key], PathWeights):
            found = found.withheld(summation.too_rare(tallies[key]) & ~certain, Caution.FEW_FIRINGS)
        return met.noted_on(found) if met else found

    def _slope_drifts(self, statistic: Statistic, both: Floats) -> Bools:
        """`both` has the sums of `tf`, and then their derivatives."""
        if self.estimand.averaged:
            return drifting(differentiated(statistic), both)
        return np.array(False)

    def _derivative(
        self,
        parameter: str,
        spread: Spread,
        level: Spread,
        certain: Bools,
        diagnostics: Diagnostics,
        met: Subpopulation | None,
    ) -> Estimates:
        """`level` is the estimate itself."""
        found = interval(
            met.narrowed(spread) if met else spread, self.estimand.runs, Unseen(step=0.0)
        )
        scale = abs(self.estimand.network.model.initial_values[parameter]) or 1
        flat = spread.stderr <= 1e-12 * (np.abs(level.value) / scale + np.abs(spread.value))
        # Without variation in the observable, a derivative of zero says nothing.
        blind = flat & level.zero_variance & ~certain
        found, blank = found.exactly(flat), np.full_like(found.value, np.nan)
        found = found.where(blind, found._replace(stderr=blank, low=blank, high=blank))
        return diagnostics.noted_on(found.noting(blind, Caution.NO_SLOPE))
