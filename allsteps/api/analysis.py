"""Put a question to one archive or several."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from allsteps.api import arguments
from allsteps.api.archives import retrying
from allsteps.api.arguments import Names, Numbers, PathLike, Values
from allsteps.api.workers import open_pool, progress_bar
from allsteps.output.frames import Result, labels_of
from analyzer.analysis import answer, load_collectors
from analyzer.collector import Collector
from analyzer.collectors import CollectorLike
from analyzer.options import Options
from analyzer.runs import Runs, group_archives
from schemas.archive.catalog import Catalog
from schemas.errors import log
from schemas.parallel import Pool, Progress

if TYPE_CHECKING:
    import pandas as pd

Collectors = CollectorLike | Iterable[CollectorLike] | None


class Query(NamedTuple):
    collectors: list[Collector]
    options: Options


def analyze(
    archive: PathLike | Iterable[PathLike],
    collector: Collectors = None,
    *,
    method: Names = None,
    of: Names = None,
    stat: Names = None,
    burn_in: float | None = None,
    times: Numbers = None,
    points: int | None = None,
    depth: int | None = None,
    wrt: Names = None,
    set: Values = None,
    joint: bool = False,
    normalize: str = "pooled",
    block_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Replay archives and return one row for each estimate. The arguments are the command's flags.

    `collector` may also be a `Collector` class or instance, and `scheduler` a Dask `Client`.
    `block_size` caps the steps in a block, for testing a collector.
    """
    asked = query(
        collector,
        method=method,
        of=of,
        stat=stat,
        burn_in=burn_in,
        times=times,
        points=points,
        depth=depth,
        wrt=wrt,
        set=set,
        joint=joint,
        normalize=normalize,
        block_size=block_size,
    )
    with open_pool(workers, scheduler) as pool, progress_bar(progress) as bar:
        return analyze_paths(arguments.paths(archive), asked, pool, bar).frame()


def query(
    collector: Collectors = None,
    *,
    method: Names = None,
    of: Names = None,
    stat: Names = None,
    times: Numbers = None,
    wrt: Names = None,
    set: Values = None,
    **plain: Any,
) -> Query:
    options = Options(
        methods=arguments.names(method),
        of=arguments.names(of),
        stats=arguments.names(stat),
        times=arguments.numbers(times, "`times`"),
        wrt=arguments.names(wrt),
        set=arguments.values(set),
        **plain,
    )
    if isinstance(collector, str | Collector | type):
        collector = [collector]
    given: list[CollectorLike] = []
    for one in collector or ():
        given += arguments.names(one) if isinstance(one, str) and ".py" not in one else [one]
    return Query(load_collectors(given, options), options)


def analyze_paths(paths: Sequence[Path], asked: Query, pool: Pool, progress: Progress) -> Result:
    return retrying(lambda: analyze_groups(open_groups(paths), asked, pool, progress))


def open_groups(paths: Sequence[Path]) -> list[Runs]:
    groups = group_archives([Catalog.open(path) for path in paths])
    for runs in groups:
        if len(runs.catalogs) > 1:
            log.info(f"Pooled {len(runs):,} runs from {len(runs.catalogs)} archives.")
    return groups


def analyze_groups(groups: Sequence[Runs], asked: Query, pool: Pool, progress: Progress) -> Result:
    result = Result([])
    starts = [runs.network.model.initial_values for runs in groups]
    for runs, own in zip(groups, starts, strict=True):
        label = "+".join(str(catalog.path) for catalog in runs.catalogs)
        rows, burn_in = answer(runs, *asked, pool, progress)
        result.rows += [row | {"archive": label} for row in rows] if len(groups) > 1 else rows
        differs = {n: v for n, v in own.items() if any(v != s.get(n, v) and v == v for s in starts)}
        parameters = {p.name: p.value for p in runs.network.model.parameters}
        result.archives[label] = {
            "burn_in": burn_in,
            "parameters": {
                name: parameters[name] for name in asked.options.wrt if name in parameters
            },
            # What follows from other values by a formula is no axis of a sweep.
            "differs": {n: v for n, v in differs.items() if n not in runs.network.model.formulas},
            "set": dict(asked.options.set),
            "labels": labels_of(runs.network.model, (row["observable"] for row in rows)),
        }
    return result
