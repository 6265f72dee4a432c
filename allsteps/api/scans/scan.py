"""Scans as users hold them."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from allsteps.api import arguments
from allsteps.api.archives import Archive
from allsteps.api.on_disk import OnDisk
from schemas.archive.manifest import Manifest
from schemas.archive.scan import ScanIndex
from schemas.errors import counted, listing

if TYPE_CHECKING:
    from analyzer.analysis import Result


class Scan(OnDisk):
    """A folder with an archive for each point. It serves wherever a path does.

    Get one from `record(scan=...)` or `open_archive`. `scan[i]` is the `Archive` of `points[i]`.

    Attributes:
        path: Where it is.
        points: The scanned values at each point, in increasing order.
        seed: The one that all the points share, unless scans of several seeds were merged.
        converged: After `record(until=...)`, whether every point reached the precision.

    Example:
        >>> scan = allsteps.record("dimerization", t_end=5, runs=10, scan="k1=1,2")
        >>> scan.points, scan[1].model.parameters["k1"]
        ([{'k1': 1.0}, {'k1': 2.0}], 2.0)
    """

    def __init__(
        self,
        path: Path,
        index: ScanIndex,
        result: "Result | None" = None,
        converged: bool | None = None,
    ) -> None:
        self._index, self._folders = index, list(index.points)
        super().__init__(path, result, converged)
        self.points = [dict(point) for point in index.points.values()]
        self.seed = index.seed

    def __repr__(self) -> str:
        points, names = counted(len(self), "point"), listing(self._index.names)
        return f"<Scan {self.path}: {points} over {names}, seed {self.seed}>"

    def __len__(self) -> int:
        return len(self._folders)

    def __getitem__(self, index: int) -> Archive:
        archive = Archive(self.path / self._folders[arguments.whole(index, "`index`")])
        archive._temporary = self._temporary
        return archive

    def __iter__(self) -> Iterator[Archive]:
        return (self[i] for i in range(len(self)))

    @property
    def _size(self) -> str:
        runs = sum(point["runs"] for point in self.info()["points"])
        return f"{counted(len(self), 'point')} with {counted(runs, 'run')} in all"

    def info(self) -> dict[str, Any]:
        """Describe the scan.

        Returns:
            The facts that the command `allsteps info` prints. Each of its `points` says how far
            its recording has come.

        Example:
            >>> allsteps.record("sir", t_end=1, runs=10, scan="I=1,2").info()["complete"]
            True
        """
        points = []
        for folder, values in self._index.points.items():
            manifest = Manifest.read(self._place / folder) or Manifest("")
            points.append(
                {
                    "archive": str(self.path / folder),
                    "values": dict(values),
                    "runs": manifest.settled,
                    "requested_runs": manifest.runs,
                    "complete": 0 < manifest.settled == manifest.runs and not manifest.failure,
                    "failure": manifest.failure or None,
                }
            )
        return {
            "scan": list(self._index.names),
            "complete": all(point["complete"] for point in points),
            "t_end": self._index.t_end,
            "seed": self.seed,
            "points": points,
        }
