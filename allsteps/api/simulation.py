"""Simulate a model onto a grid of times, and keep no steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from allsteps.api import arguments
from allsteps.api.arguments import Inputs, Names, Numbers, Scans, SimulationMethod, Units, Values
from allsteps.api.grids import GridRuns, as_dataset, make_grid, same_grid
from allsteps.api.models import Model, ModelLike
from allsteps.api.scans.axes import PointModels, points_of, read_axes
from allsteps.api.scans.grids import ScanRuns, as_scan_dataset, simulate_points
from allsteps.api.workers import open_pool, progress_bar
from recorder.recording import (
    DEFAULT_MAX_STEPS,
    DEFAULT_RUNS,
    Experiment,
    check_runs,
    new_seed,
    say_warnings,
)
from recorder.simulation import Simulation
from schemas.archive.format import Settings
from schemas.archive.scan import Point

if TYPE_CHECKING:
    import xarray as xr


@arguments.checked
def simulate(
    model: ModelLike,
    *,
    t_end: float | str,
    stop_when: str | None = None,
    runs: int | str = DEFAULT_RUNS,
    points: int | None = None,
    times: Numbers = None,
    of: Names = None,
    seed: int | str | None = None,
    set: Values = None,
    scan: Scans = None,
    input: Inputs = None,
    method: SimulationMethod = "auto",
    units: Units = "auto",
    system_size: float | None = None,
    max_steps: int | str = DEFAULT_MAX_STEPS,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
    _convert: Callable[[GridRuns | ScanRuns], Any] | None = None,
) -> "xr.Dataset":
    """Simulate a model exactly, and keep the runs on a grid of times. No step is stored.

    With the same seed and method, these are the very runs that `record` gives.

    Args:
        model: As for `load_model`.
        t_end: When each run ends.
        stop_when: A condition, such as 'X >= 50'. Once it holds, a run stays as it is.
        runs: How many. Default: 1,000.
        points: So many evenly spaced times, from 0 to `t_end`. Default: 51.
        times: These times instead. They are sorted.
        of: Observables, such as S1, 'U*V' or 'I == 0'. Default: each species.
        seed: Default: a random one, which is the result's attribute `seed`.
        set: Other values for parameters or initial counts, as a dict or as text like "k=5".
        scan: As for `record`. Each of its points has so many `runs`.
        method: The simulator.
        input: As for `load_model`.
        units: As for `load_model`.
        system_size: As for `load_model`.
        max_steps: Stop with an error if one run takes more steps.
        workers: How many cores to use. Default: all.
        scheduler: The address of a Dask cluster to run on, or its `Client`.
        progress: Show a bar on standard error, if that is a terminal.
        _convert: Private. It lets the command line write the runs as they come.

    Returns:
        A variable for each observable, over any scanned names, `run` and `time`. Counts are
        integers.

    Example:
        >>> runs = allsteps.simulate("sir", t_end=4, runs=100, points=5, seed=1)
        >>> runs["I"].mean("run").shape
        (5,)
    """
    check_runs(runs := int(runs))
    axes = read_axes(scan, set)
    models = PointModels(model, axes, set=set, input=input, units=units, system_size=system_size)

    def experiment_of(loaded: Model) -> Experiment:
        return Experiment(
            loaded._resolved,
            float(t_end),
            None if seed is None else int(seed),
            method=method,
            max_steps=int(max_steps),
            stop_when=stop_when,
        )

    asked = experiment_of(models.first)
    grid = make_grid(asked.network, asked.t_end, points, times, of)
    if not axes:
        say_warnings(asked.model.notes)
    settings = Settings(
        asked.t_end, new_seed() if seed is None else int(seed), asked.simulator, "compact"
    )

    def simulation_at(point: Point) -> Simulation:
        there = experiment_of(models.at(point))
        own = same_grid(grid, there.network, of)
        return Simulation(own, replace(settings, method=there.simulator), asked.max_steps)

    found = GridRuns(grid, range(runs), settings, ())
    with open_pool(workers, scheduler) as pool, progress_bar(progress) as bar:
        work = runs, pool, bar("simulating")
        if axes:
            scanned = ScanRuns(axes, found, simulate_points(points_of(axes), simulation_at, *work))
            result = (_convert or as_scan_dataset)(scanned)
        else:
            batches = Simulation(grid, settings, asked.max_steps).batches(*work)
            result = (_convert or as_dataset)(found._replace(batches=batches))
    return cast("xr.Dataset", result)
