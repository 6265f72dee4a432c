"""The registry of exact simulation methods. The tests run every one on the same problems."""

from recorder.methods.base import Method
from recorder.methods.dependency import Dependency
from recorder.methods.direct import Direct
from recorder.methods.rssa_cr import RssaCr
from schemas.errors import AllstepsError, unknown
from schemas.network import Network

METHODS: dict[str, type[Method]] = {method.name: method for method in (Direct, Dependency, RssaCr)}


def choose_method(name: str, network: Network) -> str:
    """The method of that name, or the fastest for `auto`. The choice depends on the model alone."""
    if name == "auto":
        large = len(network.model.reactions) > 150 and not RssaCr.objection(network.model)
        return RssaCr.name if large else Direct.name
    if name not in METHODS:
        raise unknown("simulation method", name, ["auto", *METHODS])
    if reason := METHODS[name].objection(network.model):
        raise AllstepsError(f"--method {name} would not be exact: {reason}. Use --method direct.")
    return name
