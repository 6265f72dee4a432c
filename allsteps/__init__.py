"""Record every step of a stochastic reaction network once; replay the log for each question."""

from importlib import import_module
from typing import TYPE_CHECKING

from allsteps.shadowing import check_not_shadowed

check_not_shadowed()

if TYPE_CHECKING:
    from allsteps.analysis import analyze
    from allsteps.archives import Archive, open_archive
    from allsteps.imports import import_runs
    from allsteps.models import Model, load_model
    from allsteps.plotting import plot
    from allsteps.recordings import record
    from allsteps.upkeep import pack, verify
    from analyzer.block import Block
    from analyzer.collector import Collector, Context
    from analyzer.ratio import Ratio
    from schemas.errors import AllstepsError

# Each name is imported when first used, so that `allsteps --help` loads no numerical library.
_HOMES = {
    "AllstepsError": "schemas.errors",
    "Archive": "allsteps.archives",
    "Block": "analyzer.block",
    "Collector": "analyzer.collector",
    "Context": "analyzer.collector",
    "Model": "allsteps.models",
    "Ratio": "analyzer.ratio",
    "analyze": "allsteps.analysis",
    "import_runs": "allsteps.imports",
    "load_model": "allsteps.models",
    "open_archive": "allsteps.archives",
    "pack": "allsteps.upkeep",
    "plot": "allsteps.plotting",
    "record": "allsteps.recordings",
    "verify": "allsteps.upkeep",
}

__all__ = [
    "AllstepsError",
    "Archive",
    "Block",
    "Collector",
    "Context",
    "Model",
    "Ratio",
    "analyze",
    "import_runs",
    "load_model",
    "open_archive",
    "pack",
    "plot",
    "record",
    "verify",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("allsteps")
        if name not in _HOMES:
            raise AttributeError(f"module 'allsteps' has no attribute '{name}'")
        return getattr(import_module(_HOMES[name]), name)
