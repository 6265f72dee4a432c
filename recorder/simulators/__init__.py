"""The registry of exact simulators. The tests run every one on the same problems."""

from collections import Counter

from recorder.simulators.base import Simulator
from recorder.simulators.direct.bursts import merged_channels
from recorder.simulators.direct.simulator import Direct
from recorder.simulators.sparse.dependency import Dependency
from recorder.simulators.sparse.rssa_cr import RssaCr
from schemas.errors import unknown
from schemas.expressions.trees import names_in
from schemas.model.network import Network

SIMULATORS: dict[str, type[Simulator]] = {kind.name: kind for kind in (Direct, Dependency, RssaCr)}

# Sparse simulators overtake `direct` at about 40 reactions on one run, and at about 200 on many.
_MOST_FOR_DIRECT = 100
# Intervals around counts as small as this save few updates, unless many laws read the count.
_SMALL_COUNT = 20
_FEW_READERS = 16


def choose_simulator(name: str, network: Network) -> str:
    """The simulator of that name, or the fastest for `auto`. That depends on the model alone."""
    if name == "auto":
        return _fastest(network).name
    if name not in SIMULATORS:
        raise unknown("simulation method", name, ["auto", *SIMULATORS])
    return name


def _fastest(network: Network) -> type[Simulator]:
    model = network.model
    if len(merged_channels(model)) <= _MOST_FOR_DIRECT:
        return Direct
    if network.initial[: len(model.species)].max() > _SMALL_COUNT:
        return RssaCr
    readers = Counter(name for reaction in model.reactions for name in names_in(reaction.law))
    return (
        RssaCr if max(readers[name] for name in model.species_names) > _FEW_READERS else Dependency
    )
