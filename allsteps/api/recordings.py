"""Record a model to an archive."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from allsteps.api import arguments
from allsteps.api.archives import Archive
from allsteps.api.arguments import Names, Numbers, PathLike, Values
from allsteps.api.models import Model, load_model
from allsteps.api.workers import open_pool, progress_bar
from recorder.recording import DEFAULT_MAX_STEPS, Experiment, check_runs, recording
from recorder.simulators import SIMULATORS
from schemas.errors import AllstepsError, counted, log

if TYPE_CHECKING:
    from allsteps.api.analysis import Collectors

DEFAULT_RUNS = 1000
DEFAULT_CAP = 1_000_000


def record(
    model: Model | PathLike,
    output: PathLike,
    *,
    t_end: float,
    runs: int | None = None,
    seed: int | None = None,
    set: Values = None,
    layout: str | None = None,
    method: Names = None,
    units: str = "auto",
    system_size: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    overwrite: bool = False,
    until: float | None = None,
    stop_rule: str = "interval",
    collector: Collectors = None,
    of: Names = None,
    stat: Names = None,
    burn_in: float | None = None,
    times: Numbers = None,
    points: int | None = None,
    depth: int | None = None,
    wrt: Names = None,
    joint: bool = False,
    normalize: str = "pooled",
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Archive:
    """Simulate a model exactly and store every step. The arguments are the command's flags.

    Repeating a call continues it, and a higher `runs` adds runs. With `until`, `runs` is the cap,
    the arguments from `collector` on say what must be precise, and `method` may name estimators.
    """
    simulator, estimators = _sort_methods(arguments.names(method))
    question: dict[str, Any] = {
        "collector": collector,
        "method": estimators or None,
        "of": of,
        "stat": stat,
    }
    question |= {"burn_in": burn_in, "times": times, "points": points, "depth": depth, "wrt": wrt}
    if until is None and (stray := [name for name, value in question.items() if value is not None]):
        flag = "-m " + estimators[0] if stray[0] == "method" else "--" + stray[0].replace("_", "-")
        raise AllstepsError(
            f"{flag} is for analysis. Add `until`, or give it to `allsteps.analyze`."
        )
    usual = DEFAULT_RUNS if until is None else DEFAULT_CAP
    check_runs(runs := usual if runs is None else arguments.whole(runs, "`runs`"))

    loaded = load_model(model, set=set, units=units, system_size=system_size)
    experiment = Experiment(
        loaded._resolved,
        arguments.number(t_end, "`t_end`"),
        None if seed is None else arguments.whole(seed, "`seed`"),
        layout,
        simulator,
        arguments.whole(max_steps, "`max_steps`"),
        overwrite,
        loaded._given,
    )
    goal, result, converged, path = None, None, None, arguments.path(output)
    if until is not None:
        from allsteps.api.analysis import query
        from allsteps.api.until import Goal

        asked = query(joint=joint, normalize=normalize, **question)
        asked.options.check_within(experiment.t_end)
        goal = Goal(until, stop_rule, asked, experiment.model)
    with (
        open_pool(workers, scheduler) as pool,
        progress_bar(progress) as bar,
        recording(experiment, path, pool, bar) as session,
    ):
        if goal:
            result, converged = goal.pursue(session, runs, pool, bar)
        else:
            if session.runs:
                log.info(f"{path} already holds {counted(session.runs, 'finished run')}.")
            session.extend(runs)
    return Archive(path, result, converged)


def _sort_methods(names: tuple[str, ...]) -> tuple[str, list[str]]:
    """The simulation method, and the estimators."""
    estimators = []
    if others := [name for name in names if name not in ("auto", *SIMULATORS)]:
        from analyzer.methods import METHODS

        estimators = [name for name in others if name in METHODS]
    simulators = [name for name in names if name not in estimators] or ["auto"]
    if len(simulators) > 1:
        raise AllstepsError(f"Choose one simulation method, not {' and '.join(simulators)}.")
    return simulators[0], estimators
