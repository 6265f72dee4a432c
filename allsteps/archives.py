"""Archives as users hold them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from allsteps import arguments
from allsteps.arguments import PathLike
from allsteps.models import Model
from allsteps.results import Result
from schemas.archive.catalog import Catalog
from schemas.archive.format import FORMAT_VERSION
from schemas.archive.shard import ReplacedError

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class Archive:
    """A recording on disk, as it was when it was opened. It keeps no file open."""

    def __init__(
        self, path: Path, result: Result | None = None, converged: bool | None = None
    ) -> None:
        self._catalog = catalog = retrying(lambda: Catalog.open(path))
        self._result = result
        self.path = path
        self.model = Model(catalog.model, catalog.settings.given)
        #: The runs that analysis uses, and the steps in them.
        self.runs, self.steps = catalog.settled, catalog.runs(0, catalog.settled).steps
        self.t_end = catalog.settings.t_end
        self.seed = catalog.settings.seed
        self.layout = catalog.settings.layout
        #: After `record(until=...)`, whether it reached the precision.
        self.converged = converged

    @property
    def result(self) -> pd.DataFrame | None:
        """After `record(until=...)`, the estimates that it stopped on."""
        return self._result.frame() if self._result else None

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return (
            f"<Archive {self.path}: {self.runs:,} runs of {self.model.name} to t = {self.t_end:g}, "
            f"{self.steps:,} steps, {self.layout}, seed {self.seed}>"
        )

    def info(self) -> dict[str, Any]:
        """What `allsteps info ARCHIVE --format json` prints."""
        catalog = self._catalog
        return {
            "model": self.model.name,
            "species": list(self.model.species),
            "reactions": list(self.model.reactions),
            "runs": self.runs,
            "requested_runs": catalog.requested,
            "complete": self.runs == catalog.requested,
            "failure": (catalog.manifest and catalog.manifest.failure) or None,
            "steps": self.steps,
            "t_end": self.t_end,
            "seed": self.seed,
            "set": catalog.settings.given.get("set", {}),
            "method": catalog.settings.method,
            "layout": self.layout,
            "shards": len(catalog.shards),
            "bytes": sum(shard.size for shard in catalog.shards),
            "format_version": FORMAT_VERSION,
            "software": catalog.shards[0].software,
        }


def open_archive(path: PathLike) -> Archive:
    """Open a single-file or folder archive, read-only. It may still be being recorded."""
    return Archive(arguments.path(path))


def retrying(read: Callable[[], T]) -> T:
    """Read again if a recorder packed the archive meanwhile."""
    try:
        return read()
    except ReplacedError:
        return read()
