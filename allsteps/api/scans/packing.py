"""Convert, merge or salvage scans, point by point."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from allsteps.api.scans.each_point import failure_text
from allsteps.api.scans.messages import PointMessages
from allsteps.api.scans.paths import recorded_points
from allsteps.api.scans.scan import Scan
from allsteps.output.messages import messages_held
from recorder.writing.scan_folder import ScanFolder
from schemas.archive.format import Settings
from schemas.archive.scan import Point, ScanIndex, folder_of, in_order, point_text
from schemas.errors import AllstepsError, listing, log
from schemas.parallel import Progress, no_progress


class ScanPacking:
    """Of the archives at one point, `check` gives the merged settings, and `write` packs them."""

    def __init__(
        self,
        paths: Sequence[Path],
        target: Path,
        check: Callable[[Sequence[Path]], Settings],
        write: Callable[[Sequence[Path], Path, Progress], None],
    ) -> None:
        self._folder, self._check, self._write = ScanFolder(target), check, write
        self._points: dict[str, Point] = {}
        self._sources: dict[str, list[Path]] = {}
        self._first, *_ = indexes = _alike(paths)
        for path, index in zip(paths, indexes, strict=True):
            if path.resolve() in target.resolve().parents:
                raise AllstepsError(f"{target} lies inside the scan {path}. Choose another output.")
            for archive, values in recorded_points(path, index).items():
                point = {name: values[name] for name in self._first.names}
                self._points.setdefault(name := folder_of(point), point)
                self._sources.setdefault(name, []).append(archive)
        self._in_place = target.resolve() in [path.resolve() for path in paths]

    def run(self, salvage: bool, overwrite: bool, progress: Progress) -> Scan:
        index, folder = self._plan(salvage, progress("checking")), self._folder
        with folder.locked(index, overwrite) as found:
            held = found.begun(folder.path)
            if held and not overwrite:
                raise AllstepsError(
                    f"{folder.path} exists already. Choose another output, or replace it by "
                    "`overwrite=True`."
                )
            if self._in_place:
                # Each point is replaced in one step, and none is lost that cannot be.
                index = replace(index, points=in_order(held | dict(index.points)))
            else:
                folder.discard(held)
            folder.save(index)
            on_progress = progress("packing")
            with PointMessages(len(self._sources)) as messages:
                for number, (name, sources) in enumerate(self._sources.items()):
                    with messages.at(number, point_text(self._points[name])):
                        self._write(sources, folder.path / name, no_progress)
                    on_progress((number + 1) / len(self._sources))
        return Scan(folder.path, index)

    def _plan(self, salvage: bool, on_progress: Callable[[float], None]) -> ScanIndex:
        """Every point is checked before anything is written."""
        seeds, ends, failures, count = set(), set(), {}, len(self._sources)
        for done, (name, sources) in enumerate(list(self._sources.items()), 1):
            try:
                with messages_held():
                    settings = self._check(sources)
                seeds.add(settings.seed)
                ends.add(settings.t_end)
            except AllstepsError as error:
                failures[point_text(self._points.pop(name))] = AllstepsError(str(error))
                del self._sources[name]
            on_progress(done / count)
        if failures:
            text = f"{len(failures):,} of the {count:,} points cannot be packed"
            if not (salvage and self._points):
                raise AllstepsError(f"{text}. {failure_text(failures)}")
            log.warning(f"{text}, and are left out. {failure_text(failures)}")
        if len(ends) > 1:
            raise AllstepsError(
                f"Some points end at time {min(ends):g} and others at {max(ends):g}, but a scan "
                "has one end time. Continue them with `allsteps.record` first."
            )
        seed = seeds.pop() if len(seeds) == 1 else None
        return replace(self._first, seed=seed, t_end=ends.pop(), points=in_order(self._points))


def _alike(paths: Sequence[Path]) -> list[ScanIndex]:
    indexes: list[ScanIndex] = []
    for path in paths:
        if not (index := ScanIndex.read(path)):
            raise AllstepsError(
                f"{path} is no scan, so it cannot be merged with one. Name one point of the scan "
                "instead, or give both to `allsteps.analyze`."
            )
        if indexes and set(index.names) != set(indexes[0].names):
            raise AllstepsError(
                f"{paths[0]} is a scan over {listing(indexes[0].names)}, and {path} over "
                f"{listing(index.names)}. Give both to `allsteps.analyze` to see them side by side."
            )
        indexes.append(index)
    return indexes
