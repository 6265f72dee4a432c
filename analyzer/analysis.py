"""An analysis goes one way: request, pilot, one pass over the steps, finish."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from threadpoolctl import threadpool_limits

from analyzer.collectors.base import BuiltIn, configured
from analyzer.collectors.passage import Passage
from analyzer.collectors.rare_passage import RarePassage
from analyzer.collectors.ratio import Ratio
from analyzer.pilot.burn_in import Pilot
from analyzer.pilot.schedule import last_change
from analyzer.replay.block import WEIGHT
from analyzer.replay.collector import Collector, Context
from analyzer.replay.runs import Runs
from analyzer.replay.stops import Stops
from analyzer.replay.tasks import blaming, replay
from analyzer.replay.weights import weighted_runs
from analyzer.request import Request, make_request
from schemas.archive.invariants import Invariant
from schemas.arrays import Floats
from schemas.errors import AllstepsError, log
from schemas.expressions.trees import walk
from schemas.model.resolved import ResolvedModel
from schemas.model.stopping import stop_condition
from schemas.model.time_unit import time_unit
from schemas.parallel import Pool, Progress, listening, no_progress
from schemas.results import Row, complete, mark_best


@dataclass(frozen=True)
class Result:
    rows: list[Row]
    # By each `archive` label, or by path if there is one: the burn-ins, the parameter values, the
    # values in which that archive differs from the others, those that it was reweighted to, the
    # observables' display names, those that count molecules, the unit of time, the methods that
    # were named, and how many runs stopped on a condition.
    archives: dict[str, dict[str, Any]] = field(default_factory=dict)
    # What it came from, unless it was read from a table.
    request: Request = field(default=Request((), {}))
    groups: Sequence[Runs] = ()


def analyze_runs(
    groups: Sequence[Runs],
    request: Request,
    pool: Pool,
    progress: Progress = no_progress,
    burn_in: float | None = None,
) -> Result:
    """Each group of runs by itself. `burn_in` stands in for one that the pilot would choose."""
    rows, archives, options, asked = list[Row](), {}, request.options, request
    groups = [runs.counting(request.expressions) for runs in groups]
    starts = [runs.network.model.initial_values for runs in groups]
    for runs, start in zip(groups, starts, strict=True):
        request = _for_weighted_runs(asked) if runs.network.model.tilts else asked
        model, pilot = runs.network.model, Pilot(runs, options.get("burn_in", burn_in))
        # The matrices are small: threads inside BLAS would only fight ours.
        with threadpool_limits(1, user_api="blas"):
            context = request.context(model, len(runs), runs.t_end)
            context = replace(context, _weights=_weights(runs, request, pool, progress))
            with listening(progress("pilot")):
                collectors = [_prepared(one, context, pilot) for one in request.collectors]
            stops = [Stops(runs.network)] if stop_condition(model) and not model.tilts else []
            block_size, on_progress = options.get("block_size"), progress("analyzing")
            sums = replay(runs, [*collectors, *stops], pool, block_size, on_progress)
            stopped = sums.pop() if stops else None
            own = [row for pair in zip(collectors, sums, strict=True) for row in _finished(*pair)]
        label = "+".join(str(catalog.path) for catalog in runs.catalogs)
        if stops:
            log.info(
                f"{stopped:,} of the {len(runs):,} runs of {label} stopped when "
                f"{stop_condition(model)}. From then on, each counts as it was at its stop."
            )
        rows += [row | {"archive": label} for row in own] if len(groups) > 1 else own
        differs = {
            n: v for n, v in start.items() if any(v != s.get(n, v) and v == v for s in starts)
        }
        archives[label] = {
            "burn_in": pilot.burn_in,
            "stopped": stopped,
            "burn_ins": {
                c.name: c.start_time if isinstance(c, BuiltIn) else context.burn_in
                for c in collectors
            },
            "parameters": {
                p.name: p.value for p in model.parameters if p.name in options.get("wrt", ())
            },
            # What follows from other values by a formula is no axis of a sweep.
            "differs": {n: v for n, v in differs.items() if n not in model.formulas},
            "set": dict(options.get("set", {})),
            "methods": list(options.get("method", ())),
            **wording_of(model, (row["observable"] for row in own)),
        }
    weighted = all(runs.network.model.tilts for runs in groups)
    return Result(rows, archives, request if weighted else asked, groups)


def _for_weighted_runs(request: Request) -> Request:
    """`passage` is the collector for them, in a form of its own."""
    if "collector" not in request.options:
        try:
            request = make_request({**request.options, "collector": ("passage",)})
        except AllstepsError as error:
            raise AllstepsError(f"Only passage applies to weighted runs. {error}") from None
    rare = configured(RarePassage, request.options)
    collectors = tuple(rare if isinstance(one, Passage) else one for one in request.collectors)
    return replace(request, collectors=collectors)


def _weights(runs: Runs, request: Request, pool: Pool, progress: Progress) -> Floats | None:
    """If a user's collector asks for them."""
    if runs.network.model.tilts and any(WEIGHT in one.columns for one in request.collectors):
        return weighted_runs(runs, pool, progress("weighing")).weight
    return None


def _prepared(given: Collector, context: Context, pilot: Pilot) -> Collector:
    collector = copy.copy(given)
    _check_suits(collector, pilot.runs)
    with blaming(collector):
        collector.context = context
        if isinstance(collector, Ratio):
            collector._last_change = last_change(pilot.runs)
        collector.plan(pilot) if isinstance(collector, BuiltIn) else collector.prepare(context)
    return collector


def _check_suits(collector: Collector, runs: Runs) -> None:
    remedy, asks = "", WEIGHT in collector.columns
    if not (
        reason := runs.unmet(
            collector._needs - {Invariant.EQUAL_WEIGHTS} if asks else collector._needs
        )
    ):
        return
    if reason == runs.unmet([Invariant.EQUAL_WEIGHTS]):
        own = f" Add '{WEIGHT}' to its columns, and multiply by block.{WEIGHT}."
        remedy = " Use passage, or record plain runs." if isinstance(collector, BuiltIn) else own
    raise AllstepsError(f"The collector {collector.name} cannot use these runs: {reason}.{remedy}")


def _finished(collector: Collector, accumulator: Any) -> list[Row]:
    known = {"collector": collector.name, "runs": collector.context.runs}
    with blaming(collector):
        rows = [complete({**known, **row}) for row in collector.finish(accumulator)]
    mark_best(rows)
    return rows


def wording_of(model: ResolvedModel, observables: Iterable[object]) -> dict[str, Any]:
    """What the model file says of these observables and of time, for the labels of figures."""
    texts = dict.fromkeys(map(str, observables))
    # The name of a pair or of a joint distribution lists its members.
    wanted = dict.fromkeys(name.strip() for text in texts for name in text.split(","))
    labels = {s.name: s.label for s in model.species} | {q.name: q.label for q in model.quantities}
    # A species, or a sum of them. One that only counts a reaction's firings is no molecule.
    counts = {name for name in model.species_names if not name.endswith(".firings")}
    counts |= {
        q.name
        for q in model.quantities
        if q.name in wanted and all(e.op == "add" or e.name in counts for e in walk([q.formula]))
    }
    return {
        "labels": {name: labels[name] for name in wanted if labels.get(name, "") not in ("", name)},
        "counts": [t for t in wanted if all(term.strip() in counts for term in t.split("+"))],
        "time_unit": time_unit(model.source),
    }
