"""The archives and scans that a result came from. Of a scan, only one archive is opened."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from analyzer.analysis import Result
from schemas.archive.catalog import Catalog
from schemas.archive.manifest import Manifest
from schemas.archive.scan import ScanIndex
from schemas.errors import AllstepsError


@dataclass(frozen=True)
class Provenance:
    path: Path
    catalog: Catalog  # of a scan, that of its first point
    index: ScanIndex | None = None
    # Of a scan, the runs of each point that has some, by its folder.
    runs: dict[str, int] = field(default_factory=dict)


def sources_of(result: Result, paths: Sequence[Path]) -> list[Provenance]:
    """`paths` are those that were analyzed."""
    scans = [about["scan"] for about in result.archives.values()]
    alone = (result.groups[k] for k, scan in enumerate(scans) if not scan)
    found = [Provenance(catalog.path, catalog) for runs in alone for catalog in runs.catalogs]
    folders = dict.fromkeys([*map(Path, filter(None, dict.fromkeys(scans))), *paths])
    return [source for folder in folders for source in _scan(folder)] + found


def _scan(path: Path) -> Iterator[Provenance]:
    """Nothing, if the path is no scan or none of its points can be read."""
    if (index := ScanIndex.read(path)) is None:
        return
    first, runs = None, {}
    for name in index.points:
        with suppress(AllstepsError):
            if (manifest := Manifest.read(path / name)) and manifest.settled:
                first = first or Catalog.open(path / name)
                runs[name] = manifest.settled
    if first is not None:
        yield Provenance(path, first, index, runs)
