"""Archives as users hold them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from allsteps.api import arguments
from allsteps.api.arguments import Names, Numbers, PathLike
from allsteps.api.grids import GridRuns, as_dataset, make_grid, sample_archive
from allsteps.api.models import Model
from allsteps.api.on_disk import OnDisk
from allsteps.api.workers import open_pool, progress_bar
from analyzer.replay.runs import Runs, group_archives
from schemas.archive.catalog import Catalog, recording_of
from schemas.archive.counting import counting
from schemas.archive.format import FULL_COLUMNS
from schemas.archive.scan import ScanIndex
from schemas.archive.shard import ReplacedError
from schemas.arrays import Array
from schemas.errors import AllstepsError, counted, log
from schemas.model.stopping import stop_condition

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from allsteps.api.scans.scan import Scan
    from analyzer.analysis import Result

T = TypeVar("T")


class Archive(OnDisk):
    """A recording on disk, as it was when it was opened. It serves wherever a path does.

    Get one from `record` or `open_archive`. It keeps no file open.

    Attributes:
        path: Where it is.
        model: The `Model` that was simulated.
        runs: How many runs analysis uses.
        steps: How many steps those hold.
        t_end: When they end.
        seed: None if the runs were merged from several archives.
        layout: "full" or "compact".
        converged: After `record(until=...)`, whether it reached the precision.

    Example:
        >>> archive = allsteps.open_archive("d.h5")
        >>> archive.runs, archive.t_end
        (200, 40.0)
    """

    def __init__(
        self, path: Path, result: "Result | None" = None, converged: bool | None = None
    ) -> None:
        self._catalog = catalog = Catalog.open(path)
        super().__init__(path, result, converged)
        self.model = Model(catalog.model.untilted, catalog.settings.given)
        self.runs, self.steps = catalog.settled, catalog.runs(0, catalog.settled).steps
        self.t_end = catalog.settings.t_end
        self.seed = catalog.settings.seed
        self.layout = catalog.settings.layout

    def __repr__(self) -> str:
        return (
            f"<Archive {self.path}: {counted(self.runs, 'run')} of {self.model.name} to "
            f"t = {self.t_end:g}, {counted(self.steps, 'step')}, {self.layout}, seed {self.seed}>"
        )

    @property
    def _size(self) -> str:
        return f"{counted(self.runs, 'run')} and {counted(self.steps, 'step')}"

    def run(self, index: int, *, virtual: bool = False) -> "pd.DataFrame":
        """Read one run as a table.

        Args:
            index: Which run, counted from 0.
            virtual: Add `virtual(NAME)`, the virtual population of each inert product.

        Returns:
            A row for each stay in a state. The columns are `time`, each species, `dwell`,
            `reaction`, `uniform` and each `rate(NAME)`.

        Example:
            >>> allsteps.open_archive("d.h5").run(0).S1[:2].tolist()
            [0, 1]
        """
        import pandas as pd

        from allsteps.api.trajectory import frames

        return self._read_run(index, lambda run: pd.concat(frames(run, virtual), ignore_index=True))

    def arrays(self, index: int) -> dict[str, Array]:
        """Read one run as arrays.

        Args:
            index: Which run, counted from 0.

        Returns:
            Its columns by name, as a collector's `Block` has them, whatever the layout.

        Example:
            >>> allsteps.open_archive("d.h5").arrays(0)["state"][0].tolist()
            [0, 0]
        """

        def read(run: Catalog) -> dict[str, Array]:
            blocks = list(run.read())
            columns = {n: np.concatenate([getattr(b, n) for b in blocks]) for n in FULL_COLUMNS}
            return columns | {"reaction": columns["reaction"].astype(np.int64)}

        return self._read_run(index, read)

    @arguments.checked
    def sample(
        self,
        *,
        points: int | None = None,
        times: Numbers = None,
        of: Names = None,
        workers: int | None = None,
        scheduler: Any = None,
        progress: bool = False,
        _run: int | None = None,
        _convert: Callable[[GridRuns], Any] = as_dataset,
    ) -> "xr.Dataset":
        """Read all the runs on a grid of times, as `simulate` gives them.

        Args:
            points: So many evenly spaced times, from 0 to the end. Default: 51.
            times: These times instead. They are sorted.
            of: Observables, such as S1, 'U*V' or 'I == 0'. Default: each species.
            workers: How many cores to use. Default: all.
            scheduler: The address of a Dask cluster to run on, or its `Client`.
            progress: Show a bar on standard error, if that is a terminal.
            _run: Private. It lets the command line ask for one run.
            _convert: Private. It lets the command line write the runs as they come.

        Returns:
            A variable for each observable, over `run` and `time`. Counts are integers.

        Example:
            >>> allsteps.open_archive("d.h5").sample(times=[0, 10, 40])["S1"].shape
            (200, 3)
        """
        texts = arguments.names(of, "`of`")
        grid = make_grid(self._catalog.network, self.t_end, points, times, texts)
        runs = self._to_sample(_run)

        def read(catalog: Catalog) -> Any:
            with open_pool(workers, scheduler) as pool, progress_bar(progress) as bar:
                batches = sample_archive(
                    counting(catalog, texts), grid, runs, pool, bar("sampling")
                )
                return _convert(GridRuns(grid, runs, catalog.settings, batches))

        return cast("xr.Dataset", self._read(runs, read))

    def _to_sample(self, run: int | None) -> range:
        if run is not None:
            return self._only(run)
        if self._catalog.model.tilts:
            raise AllstepsError(
                f"The runs of {self.path} are weighted, and a grid would pass them off as "
                "plain ones. Take them one at a time, or use `allsteps.simulate`."
            )
        # Refuses runs that are no fair sample, and says if they are not all there.
        group_archives([self._catalog])
        return range(self.runs)

    def _export(self, index: int, path: Path, virtual: bool) -> None:
        from allsteps.api.trajectory import frames, write_csv

        self._read_run(index, lambda run: write_csv(frames(run, virtual), path))

    def _only(self, index: int) -> range:
        if not 0 <= (index := arguments.whole(index, "`index`")) < self.runs:
            choice = f"from 0 to {self.runs - 1}" if self.runs else "once a batch has finished"
            raise AllstepsError(f"{self.path} has no run {index}. Choose one {choice}.")
        return range(index, index + 1)

    def _read_run(self, index: int, read: Callable[[Catalog], T]) -> T:
        return self._read(self._only(index), read)

    def _read(self, runs: range, read: Callable[[Catalog], T]) -> T:
        try:
            return read(self._catalog.runs(runs.start, runs.stop))
        except ReplacedError:
            # Packing or extending moves a run, and leaves it the same.
            now = Catalog.open(self._place)
            same = recording_of(now.shards[0]) == recording_of(self._catalog.shards[0])
            if not same or now.settings.t_end != self.t_end or runs.stop > now.settled:
                raise
            return read(now.runs(runs.start, runs.stop))

    def info(self) -> dict[str, Any]:
        """Describe the archive.

        Returns:
            The facts that the command `allsteps info` prints.

        Example:
            >>> allsteps.open_archive("d.h5").info()["complete"]
            True
        """
        catalog = self._catalog
        return {
            "model": self.model.name,
            "species": list(self.model.species),
            "reactions": list(self.model.reactions),
            "runs": self.runs,
            "requested_runs": catalog.requested,
            "complete": self.runs == catalog.requested,
            "failure": (catalog.manifest and catalog.manifest.failure) or None,
            "cautions": catalog.settings.cautions,
            "steps": self.steps,
            "t_end": self.t_end,
            "stop_when": stop_condition(catalog.model),
            "weighted": bool(catalog.model.tilts),
            "seed": self.seed,
            "set": catalog.settings.given.get("set", {}),
            "method": catalog.settings.method,
            "layout": self.layout,
            "shards": len(catalog.shards),
            "bytes": sum(shard.size for shard in catalog.shards),
            "format_version": max(shard.version for shard in catalog.shards),
            "software": catalog.shards[0].software,
        }


def open_archive(path: PathLike) -> "Archive | Scan":
    """Open an archive, read-only. It may still be being recorded.

    Args:
        path: A single file or a folder.

    Returns:
        The `Archive` as it is now, or the `Scan` if the folder is one.

    Example:
        >>> allsteps.open_archive("d.h5").model.species
        ('S1', 'S2')
    """
    from allsteps.api.scans.scan import Scan

    index = ScanIndex.read(place := arguments.path(path))
    return Scan(place, index) if index else Archive(place)


def open_groups(paths: Sequence[Path]) -> list[Runs]:
    groups = group_archives([Catalog.open(path) for path in paths])
    for runs in groups:
        if len(runs.catalogs) > 1:
            log.info(f"Pooled {len(runs):,} runs from {len(runs.catalogs)} archives.")
    return groups


def retrying(read: Callable[[], T]) -> T:
    """Read again if a recorder packed the archive meanwhile."""
    try:
        return read()
    except ReplacedError:
        return read()
