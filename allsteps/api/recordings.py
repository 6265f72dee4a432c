"""Record a model to an archive."""

import inspect
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from allsteps.api import arguments
from allsteps.api.analysis import OPTIONS, changed
from allsteps.api.archives import Archive
from allsteps.api.arguments import (
    F,
    Inputs,
    Layout,
    Names,
    PathLike,
    Scans,
    SimulationMethod,
    Units,
    Values,
)
from allsteps.api.models import Model, ModelLike
from allsteps.api.scans.axes import PointModels, points_of, read_axes
from allsteps.api.scans.scan import Scan
from allsteps.api.temporary import temporary_folder
from allsteps.api.workers import open_pool, progress_bar
from recorder.recording import DEFAULT_MAX_STEPS, DEFAULT_RUNS, Experiment, check_runs, recording
from recorder.simulators import SIMULATORS
from schemas.archive.scan import ScanIndex
from schemas.errors import AllstepsError, counted, listing, log
from schemas.parallel import Pool, Progress

if TYPE_CHECKING:
    from allsteps.api.until import Goal

DEFAULT_CAP = 1_000_000


def _with_options_of_analyze(function: F) -> F:
    """Spell out its `**analysis`, for `help` and for the checks."""
    signature, target = inspect.signature(function), cast(Any, function)
    own = {n: p for n, p in signature.parameters.items() if n != "analysis"}
    more = {n: p for n, p in OPTIONS.items() if n not in (*own, "block_size")}
    target.__signature__ = signature.replace(parameters=[*own.values(), *more.values()])
    target.__annotations__ |= {name: parameter.annotation for name, parameter in more.items()}
    return function


@arguments.checked
@_with_options_of_analyze
def record(
    model: ModelLike,
    output: PathLike | None = None,
    *,
    t_end: float | str,
    stop_when: str | None = None,
    rare: str | None = None,
    runs: int | str | None = None,
    seed: int | str | None = None,
    set: Values = None,
    scan: Scans = None,
    input: Inputs = None,
    layout: Layout | None = None,
    method: SimulationMethod | Names = None,
    units: Units = "auto",
    system_size: float | None = None,
    max_steps: int | str = DEFAULT_MAX_STEPS,
    overwrite: bool = False,
    until: float | None = None,
    stop_rule: Literal["interval", "eta"] = "interval",
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
    **analysis: Any,
) -> Archive | Scan:
    """Simulate a model exactly, and store every step. Repeating a call continues it.

    Args:
        model: As for `load_model`.
        output: A name that ends in .h5 gives one file; any other a folder, which is faster.
            Default: a temporary compact folder, which goes when the archive's object does.
        t_end: When each run ends. A higher one than the archive has continues its runs.
        stop_when: A condition, such as 'X >= 50'. Once it holds, a run stays as it is.
        rare: A condition that seldom comes true. The runs are driven towards it, stop there and
            have weights, from which `analyze` gives its probability.
        runs: How many the archive should hold. Default: 1,000; with `until`, a cap of a million.
        seed: Default: a random one, which is stored.
        set: Other values for parameters or initial counts, as a dict or as text like "k=5".
        scan: Several values for each of some parameters or initial counts, as a dict or as text
            like "k=1,2,5", "k=0:10:11" or "k=0.1:100:7:log". The output is then a folder with an
            archive for each point of their grid. `runs` and `until` hold for each point.
        layout: full stores every column, and is the default for small models. compact stores 9 to
            12 bytes a step. Analysis is the same for both.
        method: The simulator. With `until`, it may also name estimators, as for `analyze`.
        input: As for `load_model`.
        units: As for `load_model`.
        system_size: As for `load_model`.
        max_steps: Stop with an error if one run takes more steps.
        overwrite: Replace what the output holds, instead of continuing it.
        until: Record until each 95% interval's half-width is under this share of its estimate.
        stop_rule: interval, or eta for the paper's rule, which is no error bar.
        workers: How many cores to use. Default: all.
        scheduler: The address of a Dask cluster to run on, or its `Client`.
        progress: Show a bar on standard error, if that is a terminal.
        **analysis: With `until`, what must be precise: `collector`, `of`, `stat`, `given`,
            `burn_in`, `times`, `points`, `depth`, `wrt`, `joint` and `normalize`, as for `analyze`.

    Returns:
        The `Archive`, or the `Scan`. After `until`, its `result` has the estimates.

    Example:
        >>> allsteps.record("sir", "sir.h5", t_end=4, runs=100, seed=1).runs
        100
    """
    simulator, estimators = _sort_methods(arguments.names(method, "`method`"))
    options = changed(analysis | {"method": estimators})
    if until is None:
        _check_unused([*options, *["stop_rule"] * (stop_rule != "interval")])
    check_runs(runs := (DEFAULT_CAP if until else DEFAULT_RUNS) if runs is None else int(runs))
    axes = read_axes(scan, set)
    models = PointModels(model, axes, set=set, input=input, units=units, system_size=system_size)

    def experiment_of(loaded: Model) -> Experiment:
        return Experiment(
            loaded._resolved,
            float(t_end),
            None if seed is None else int(seed),
            layout or ("compact" if output is None else None),
            simulator,
            int(max_steps),
            overwrite,
            loaded._given,
            temporary=output is None,
            stop_when=stop_when,
            rare=rare,
        )

    experiment, goal = experiment_of(models.first), None
    if until is not None:
        from allsteps.api.until import Goal

        goal = Goal(until, stop_rule, options, experiment)
    with (
        temporary_folder() if output is None else nullcontext(arguments.path(output)) as path,
        open_pool(workers, scheduler) as pool,
        progress_bar(progress) as bar,
    ):
        if not axes:
            return _record_one(experiment, path, runs, goal, pool, bar)
        from allsteps.api.scans.recording import ScanRecording

        job = ScanRecording(
            path, points_of(axes), lambda point: experiment_of(models.at(point)), runs, goal
        )
        return job.run(pool, bar)


def _record_one(
    experiment: Experiment, path: Path, runs: int, goal: "Goal | None", pool: Pool, bar: Progress
) -> Archive:
    if index := ScanIndex.read(path):
        raise AllstepsError(
            f"{path} holds a scan over {listing(index.names)}. Add `scan` to go on with it, or "
            "choose another output."
        )
    with recording(experiment, path, pool, bar) as session:
        if not goal:
            if session.runs:
                log.info(f"{path} already holds {counted(session.runs, 'finished run')}.")
            session.extend(runs)
        reached = goal and goal.pursue(session, runs, pool, bar)
    if not (goal and reached):
        return Archive(path)
    from analyzer.analysis import side_by_side

    return Archive(path, side_by_side([reached.estimates], goal.request, ()), reached.converged)


def _check_unused(names: list[str]) -> None:
    for name in names:
        if name not in ("joint", "normalize", "stop_rule"):
            raise AllstepsError(
                f"`{name}` is for analysis. Add `until`, or give it to `allsteps.analyze`."
            )
        # Programs that pass these must keep working.
        log.warning(f"`{name}` has no effect without `until`.")


def _sort_methods(names: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """The simulator, and the estimators."""
    estimators = []
    if others := [name for name in names if name not in ("auto", *SIMULATORS)]:
        from analyzer.estimators import ESTIMATORS

        estimators = [name for name in others if name in ESTIMATORS]
    simulators = [name for name in names if name not in estimators] or ["auto"]
    if len(simulators) > 1:
        raise AllstepsError(f"Choose one simulation method, not {' and '.join(simulators)}.")
    return simulators[0], tuple(estimators)
