"""The registry of estimation methods."""

from analyzer.methods.aps import AllPossibleSteps
from analyzer.methods.base import Method
from analyzer.methods.cv import ControlVariates
from analyzer.methods.lookahead import Lookahead
from analyzer.methods.tf import TrajectoryFollowing
from analyzer.methods.virtual import VirtualPopulation

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        TrajectoryFollowing,
        AllPossibleSteps,
        VirtualPopulation,
        Lookahead,
        ControlVariates,
    )
}
