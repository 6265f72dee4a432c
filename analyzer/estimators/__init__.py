"""The registry of estimators."""

from analyzer.estimators.aps import AllPossibleSteps
from analyzer.estimators.base import Estimator
from analyzer.estimators.cv import ControlVariates
from analyzer.estimators.lookahead import Lookahead
from analyzer.estimators.tf import TrajectoryFollowing
from analyzer.estimators.virtual import VirtualPopulation

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind
    for kind in (
        TrajectoryFollowing,
        AllPossibleSteps,
        VirtualPopulation,
        Lookahead,
        ControlVariates,
    )
}
