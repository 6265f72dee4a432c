"""The first phase of an analysis: what is asked, checked before any archive is opened."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from analyzer.collectors import CollectorLike, load_collector
from analyzer.collectors.base import configured, options_of
from analyzer.collectors.crosscorrelation import Crosscorrelation
from analyzer.dynamics.smooth_statistics import OF_ONE, OF_PAIRS
from analyzer.estimators import ESTIMATORS
from analyzer.replay.collector import Collector, Context
from analyzer.stats.quantiles import level_of
from schemas.archive.grid import MAX_POINTS
from schemas.errors import AllstepsError, log, unknown
from schemas.model.resolved import ResolvedModel

# What a collector does anyway if it has no such option.
_IMPLIED = {"method": ("tf",), "stat": ("mean",), "burn_in": 0}


@dataclass(frozen=True)
class Request:
    collectors: tuple[Collector, ...]
    options: Mapping[str, Any]  # the arguments of `allsteps.analyze` that were given

    @property
    def expressions(self) -> tuple[str, ...]:
        """All that the user typed."""
        return (*self.options.get("of", ()), *self.options.get("given", ()))

    def context(self, model: ResolvedModel, runs: int, t_end: float) -> Context:
        """Refuses times that such runs do not reach."""
        remedy, options = "or record with a higher `t_end`.", self.options
        burn_in, times = options.get("burn_in"), options.get("times", ())
        if (burn_in or 0) >= t_end:
            raise AllstepsError(
                f"`burn_in={burn_in:g}` leaves nothing: the runs end at {t_end:g}. "
                f"Lower it, {remedy}"
            )
        if (last := max(times, default=0)) > t_end * (1 + 1e-12):
            raise AllstepsError(
                f"`times={last:g}` is past the end of the runs, {t_end:g}. Leave it out, {remedy}"
            )
        names, of = (model.species_names, model.reaction_names), options.get("of", ())
        return Context(*names, runs, t_end, of, burn_in, times, options.get("points"))


def make_request(options: Mapping[str, Any]) -> Request:
    """Each option goes to the collectors and estimators that have a field of its name."""
    times = options.get("times", ())
    if set(map(str, options.get("collector", ()))) == {Crosscorrelation.name}:
        times = [abs(lag) for lag in times]
    _check_times(options.get("burn_in"), times, options.get("points"))
    if options.get("block_size", 1) < 1:
        raise AllstepsError(f"`block_size` must be at least 1, not {options['block_size']}.")
    for name in options.get("stat", ()):
        _check_statistic(name)
    for name in options.get("method", ()):
        if name not in ESTIMATORS:
            raise unknown("method", name, ESTIMATORS)
    estimators = {name: configured(kind, options) for name, kind in ESTIMATORS.items()}
    given: Sequence[CollectorLike] = options.get("collector") or [_usual_collector(options)]
    collectors = tuple(
        load_collector(one, {**own, "estimators": estimators})
        for one in given
        for own in _by_kind_of_statistic(one, options)
    )
    named = [estimators[name] for name in options.get("method", ())]
    for name, value in options.items():
        general = name in ("collector", "of", "block_size") or value == _IMPLIED.get(name)
        if not (general or any(name in options_of(estimator) for estimator in named)):
            _check_is_used(name, collectors)
    return Request(collectors, options)


def _check_statistic(name: str) -> None:
    if name in (*OF_ONE, *OF_PAIRS):
        return
    if level := level_of(name):
        if name.startswith("q0."):
            log.warning(f"{name} is the {100 * level:g}% quantile: the number is a percentage.")
    elif re.fullmatch(r"[qpQP][-\d.]+%?", name):
        raise AllstepsError(
            f"Unknown statistic '{name}'. A quantile is q and a percentage above 0 and below 100, "
            "such as q05 or q97.5."
        )
    else:
        raise unknown("statistic", name, (*OF_ONE, *OF_PAIRS, "median", "q05", "q95"))


def _by_kind_of_statistic(
    collector: CollectorLike, options: Mapping[str, Any]
) -> list[Mapping[str, Any]]:
    """Quantiles need a histogram and the others only sums, so each kind has a collector."""
    if collector not in ("steady", "course") or "stat" not in options:
        return [options]
    kinds = ([s for s in options["stat"] if bool(level_of(s)) is kind] for kind in (False, True))
    return [{**options, "stat": tuple(names)} for names in kinds if names]


def _usual_collector(options: Mapping[str, Any]) -> str:
    if "joint" in options:
        return "distribution"
    return "course" if options.keys() & {"times", "points"} else "steady"


def _check_times(burn_in: float | None, times: Sequence[float], points: int | None) -> None:
    if burn_in is not None and not burn_in >= 0:
        raise AllstepsError(f"`burn_in` must be zero or more, not {burn_in}.")
    if not all(0 <= time < math.inf for time in times):
        raise AllstepsError("`times` must be finite numbers, zero or more.")
    if times and points is not None:
        raise AllstepsError("Give `times` or `points`, not both.")
    if points is not None and not 2 <= points <= MAX_POINTS:
        raise AllstepsError(f"`points` must be from 2 to {MAX_POINTS:,}, not {points}.")


def _check_is_used(option: str, collectors: Sequence[Collector]) -> None:
    """To pass over `set`, `given`, `method` or `wrt` would be to answer another question."""
    lacking = [c.name for c in collectors if option not in options_of(c)]
    unused = len(lacking) == len(collectors)
    if (option in ("set", "given") and lacking) or (option in ("method", "wrt") and unused):
        raise AllstepsError(f"The collector {lacking[0]} does not take `{option}`. Leave it out.")
    if owner := next(
        (name for name, kind in ESTIMATORS.items() if option in options_of(kind)), None
    ):
        log.warning(f"`{option}` has no effect without `method='{owner}'`.")
    elif unused:
        log.warning(f"`{option}` has no effect on the collector {lacking[0]}.")
