"""The registry of collectors, and the loading of users' own."""

import copy
import hashlib
import importlib.util
import sys
from importlib.metadata import entry_points
from pathlib import Path

from analyzer.block import COLUMNS
from analyzer.collector import Collector
from analyzer.collectors.autocorrelation import Autocorrelation
from analyzer.collectors.distribution import Distribution
from analyzer.collectors.moments import Course, Steady
from analyzer.collectors.passage import Passage
from analyzer.replay import blaming
from schemas.errors import AllstepsError, unknown

ENTRY_POINTS = "allsteps.collectors"

_MOMENTS = {"--method", "--stat", "--depth", "--wrt", "--set"}
_TIMES = {"--times", "--points"}
# Each with the flags that it takes.
BUILT_IN: dict[str, tuple[type[Collector], set[str]]] = {
    "steady": (Steady, {*_MOMENTS, "--burn-in", "--normalize"}),
    "course": (Course, {*_MOMENTS, *_TIMES}),
    "distribution": (
        Distribution,
        {"--method", "--depth", "--burn-in", "--normalize", "--joint", *_TIMES},
    ),
    "passage": (Passage, _TIMES),
    "autocorrelation": (Autocorrelation, {"--burn-in", *_TIMES}),
}

CollectorLike = str | Collector | type[Collector]


def flags_of(collector: Collector) -> set[str]:
    taken = (flags for kind, flags in BUILT_IN.values() if type(collector) is kind)
    return next(taken, {"--burn-in", *_TIMES})


def load_collector(given: CollectorLike) -> Collector:
    """A fresh collector, from a name, `file.py:Name`, a class or an instance."""
    found: object = _find(given) if isinstance(given, str) else given
    if isinstance(found, type) and issubclass(found, Collector):
        with blaming(found.__name__):
            found = found()
    if not isinstance(found, Collector):
        raise AllstepsError(f"{given} is not a collector. Derive it from allsteps.Collector.")
    for column in found.columns:
        if column not in (*COLUMNS, "run"):
            raise unknown(f"column of the collector {type(found).__name__}:", column, COLUMNS)
    return copy.copy(found)


def _find(name: str) -> object:
    if name in BUILT_IN:
        return BUILT_IN[name][0]
    file, _, attribute = name.rpartition(":")
    if file.endswith(".py"):
        module = _import_file(Path(file))
        if not hasattr(module, attribute):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            raise unknown(f"collector in {file}:", attribute, classes)
        return getattr(module, attribute)
    if name.endswith(".py"):
        raise AllstepsError(f"Name the collector in the file too, as in '{name}:MyCollector'.")
    installed = entry_points(group=ENTRY_POINTS)
    if name not in installed.names:
        raise unknown("collector", name, [*BUILT_IN, *installed.names])
    with blaming(name):
        return installed[name].load()


def _import_file(path: Path) -> object:
    if not path.is_file():
        raise AllstepsError(f"No such file of collectors: {path}.")
    # Under a name of its own, so that it hides no other module.
    name = "allsteps_collector_" + hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    with blaming(str(path)):
        spec.loader.exec_module(module)
    return module
