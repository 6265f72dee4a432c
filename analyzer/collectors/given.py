"""`given`, which `steady`, `course` and `distribution` all take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from analyzer.collectors.by_estimator import ByEstimator
from analyzer.dynamics.observables import Observables, parse_given
from analyzer.pilot.burn_in import Pilot
from analyzer.stats.batch_means import replicates_of
from analyzer.stats.subpopulation import Subpopulation
from schemas.arrays import Floats
from schemas.errors import AllstepsError, counted
from schemas.results import Caution, Row, cautions_of


@dataclass(eq=False)
class Conditional(ByEstimator):
    """Its estimates are over the states in which all the conditions hold."""

    given: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.given and not self._pooled:
            raise AllstepsError("`normalize='per-run'` does not go with `given`.")

    def _observables(self, pilot: Pilot, values: Mapping[str, float] | None = None) -> Observables:
        given = parse_given(pilot.runs.network.model, self.given)
        return replace(super()._observables(pilot, values), given=given)

    def _subpopulation(self, sums: Floats, runs: Floats | float) -> Subpopulation | None:
        """From the sums of the real visits, which are worth so many runs."""
        estimand, weights = self.estimand, self.observables.meeting(sums)
        if not (condition := self.observables.condition):
            return None
        certain = replace(
            estimand, observables=Observables.of(estimand.network, [condition])
        ).certain
        if estimand.averaged:
            return Subpopulation.in_window(replicates_of(weights), estimand.runs, certain)
        count = runs * self.observables.share(estimand.total(sums))
        return Subpopulation.at_instants(weights, estimand.runs, np.round(count, 6), certain)


def check_met(rows: Sequence[Row]) -> None:
    """Refuse a result in which `given` left every row empty."""
    unmet = {Caution.NEVER_MET, Caution.CANNOT_BE_MET}
    if not (rows and all(cautions_of(row) & unmet for row in rows)):
        return
    condition = rows[0]["given"]
    where = "after the burn-in" if rows[0]["time"] is None else "at the times asked for"
    if not any(Caution.NEVER_MET in cautions_of(row) for row in rows):
        raise AllstepsError(f"'{condition}' cannot hold {where}, in any run. Change `given`.")
    raise AllstepsError(
        f"'{condition}' never holds {where}, in {counted(rows[0]['runs'], 'run')}. Widen `given`, "
        "or record more runs."
    )
