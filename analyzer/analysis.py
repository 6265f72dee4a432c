"""From runs, collectors and options to the rows of the result table."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from analyzer.collector import Collector, Context
from analyzer.collectors import CollectorLike, flags_of, load_collector
from analyzer.methods import METHODS
from analyzer.options import Options
from analyzer.replay import blaming, replay
from analyzer.runs import Runs
from schemas.errors import AllstepsError, log, unknown
from schemas.parallel import Pool, Progress, no_progress
from schemas.results import Row, complete


class Answer(NamedTuple):
    rows: list[Row]
    burn_in: float | None  # as given, or as chosen


def load_collectors(given: Sequence[CollectorLike], options: Options) -> list[Collector]:
    """The collectors, once it is known that no flag will be ignored unsaid."""
    for name in options.methods:
        if name not in METHODS:
            raise unknown("method", name, METHODS)
    collectors = [load_collector(one) for one in given or [_usual_collector(options)]]
    for flag in (flag for flag, present in options.given().items() if present):
        lacking = [c.name for c in collectors if flag not in flags_of(c)]
        unused = len(lacking) == len(collectors)
        if (flag == "--set" and lacking) or (flag in ("--method", "--wrt") and unused):
            wanted = f"-m {','.join(options.methods)}" if flag == "--method" else flag
            raise AllstepsError(f"The collector {lacking[0]} does not take {wanted}. Leave it out.")
        if unused:
            log.warning(f"{flag} has no effect on the collector {lacking[0]}.")
    return collectors


def _usual_collector(options: Options) -> str:
    if options.joint:
        return "distribution"
    return "course" if options.times or options.points else "steady"


def answer(
    runs: Runs,
    collectors: Sequence[Collector],
    options: Options,
    pool: Pool,
    progress: Progress = no_progress,
) -> Answer:
    context = Context(runs, options)
    prepared = [copy.copy(collector) for collector in collectors]
    rows = []
    # The matrices are small: threads inside BLAS would only fight ours.
    with threadpool_limits(1, user_api="blas"):
        for collector in prepared:
            with blaming(collector):
                collector.context = context
                collector.prepare(context)
        accumulators = replay(runs, prepared, pool, options.block_size, progress("analyzing"))
        for collector, accumulator in zip(prepared, accumulators, strict=True):
            with blaming(collector):
                known = {"collector": collector.name, "runs": len(runs)}
                rows += [complete({**known, **row}) for row in collector.finish(accumulator)]
    return Answer(rows, context.burn_in)
