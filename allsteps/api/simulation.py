"""Simulate a model onto a grid of times, and keep no steps."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from allsteps.api import arguments
from allsteps.api.arguments import Inputs, Names, Numbers, SimulationMethod, Units, Values
from allsteps.api.grids import GridRuns, as_dataset, make_grid
from allsteps.api.models import ModelLike, load_model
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
from recorder.simulators import choose_simulator
from schemas.archive.format import Settings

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
    input: Inputs = None,
    method: SimulationMethod = "auto",
    units: Units = "auto",
    system_size: float | None = None,
    max_steps: int | str = DEFAULT_MAX_STEPS,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
    _convert: Callable[[GridRuns], Any] = as_dataset,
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
        A variable for each observable, over `run` and `time`. Counts are integers.

    Example:
        >>> runs = allsteps.simulate("sir", t_end=4, runs=100, points=5, seed=1)
        >>> runs["I"].mean("run").shape
        (5,)
    """
    check_runs(runs := int(runs))
    resolved = load_model(
        model, set=set, input=input, units=units, system_size=system_size
    )._resolved
    seed = None if seed is None else int(seed)
    asked = Experiment(
        resolved, float(t_end), seed, method=method, max_steps=int(max_steps), stop_when=stop_when
    )
    network = asked.network
    grid = make_grid(network, asked.t_end, points, times, of)
    say_warnings(resolved.notes)
    seed = new_seed() if seed is None else seed
    settings = Settings(asked.t_end, seed, choose_simulator(method, network), "compact")
    with open_pool(workers, scheduler) as pool, progress_bar(progress) as bar:
        batches = Simulation(grid, settings, asked.max_steps).batches(runs, pool, bar("simulating"))
        result: xr.Dataset = _convert(GridRuns(grid, range(runs), settings, batches))
    return result
