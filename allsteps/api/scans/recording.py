"""Record an archive for each point of a scan, or go on with a scan that is there already."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mean, median
from typing import TYPE_CHECKING, NamedTuple

from allsteps.api.scans.analysis import has_users_code, scan_result
from allsteps.api.scans.each_point import each_point, failure_text
from allsteps.api.scans.messages import PointMessages
from allsteps.api.scans.scan import Scan
from recorder.recording import (
    LARGE_BYTES,
    Experiment,
    check_may_continue,
    new_seed,
    recording,
    say_warnings,
)
from recorder.writing.scan_folder import ScanFolder
from recorder.writing.store import Store
from schemas.archive.catalog import Catalog
from schemas.archive.filesystem import NoSpaceError
from schemas.archive.manifest import Manifest
from schemas.archive.scan import Point, ScanIndex, folder_of, in_order, point_text
from schemas.errors import AllstepsError, counted, listing, log, size_text
from schemas.parallel import Pool, Progress, no_progress

if TYPE_CHECKING:
    from allsteps.api.until import Goal, Reached


class _Recorded(NamedTuple):
    size: int  # the bytes that were added
    reached: "Reached | None"


@dataclass(frozen=True)
class _Itinerary:
    """What one command does to a scan."""

    index: ScanIndex
    layout: str | None
    asked: list[str]  # the points, by their folders
    continued: dict[str, int]  # other points that must reach the end time, and their runs


class ScanRecording:
    """`experiment_at` gives what was asked for at any point."""

    def __init__(
        self,
        path: Path,
        points: list[Point],
        experiment_at: Callable[[Point], Experiment],
        runs: int,
        goal: "Goal | None",
    ) -> None:
        self._folder, self._asked = ScanFolder(path), points
        self._experiment_at, self._runs, self._goal = experiment_at, runs, goal
        self._first = experiment_at(points[0])
        self._steps_per_run: float | None = None

    def run(self, pool: Pool, progress: Progress) -> Scan:
        first, folder, goal = self._first, self._folder, self._goal
        # It only marks the folder as a scan, since none of its points is there.
        new = ScanIndex(tuple(start := self._asked[0]), 0, "auto", 0, {folder_of(start): start})
        with folder.locked(new, first.overwrite) as found:
            if first.overwrite:
                folder.discard(found.begun(folder.path))
            plan = self._plan(found, {} if first.overwrite else found.begun(folder.path))
            folder.save(plan.index)
            reached = self._visit(plan, pool, progress)
            if plan.index.t_end != first.t_end:
                folder.save(replace(plan.index, t_end=first.t_end))
        if not goal:
            return Scan(folder.path, plan.index)
        parts = [one.estimates for one in reached]
        result = scan_result(parts, goal.request, plan.index.names, [folder.path])
        return Scan(folder.path, plan.index, result, all(one.converged for one in reached))

    def _plan(self, found: ScanIndex, held: Mapping[str, Point]) -> _Itinerary:
        first, path, names = self._first, self._folder.path, tuple(self._asked[0])
        if held and set(found.names) != set(names):
            raise AllstepsError(
                f"{path} holds a scan over {listing(found.names)}, not {listing(names)}. "
                "Choose another output, or pass `overwrite=True` to replace it."
            )
        if not held:
            seed = new_seed() if first.seed is None else first.seed
            found = ScanIndex(names, seed, first.method, first.t_end, {})
        points = ({name: point[name] for name in found.names} for point in self._asked)
        asked = {folder_of(point): point for point in points}
        index = replace(
            found,
            seed=found.seed if first.seed is None else first.seed,
            method=found.method if first.method == "auto" else first.method,
            points=in_order(asked | dict(held)),
        )
        layout = first.layout
        # Any one point shows whether the scan is of this model and these settings.
        if catalog := next(filter(None, (_readable(path / name) for name in held)), None):
            check_may_continue(self._experiment(index, catalog.path.name, layout), catalog)
            layout = catalog.settings.layout
            log.info(f"{path} already holds {counted(len(held), 'point')}.")
        # A scan has one end time, so its other points are continued too.
        others = [name for name in held if name not in asked and index.t_end != first.t_end]
        manifests = {name: Manifest.read(path / name) for name in others}
        continued = {name: m.runs for name, m in manifests.items() if m and not m.failure}
        return _Itinerary(
            index, layout, [name for name in index.points if name in asked], continued
        )

    def _experiment(self, index: ScanIndex, name: str, layout: str | None) -> Experiment:
        asked = self._experiment_at(index.points[name])
        return replace(asked, seed=index.seed, method=index.method, layout=layout, overwrite=False)

    def _visit(self, plan: _Itinerary, pool: Pool, progress: Progress) -> "list[Reached]":
        say_warnings(notes := self._first.network.model.notes)
        names = [*plan.asked, *plan.continued]
        count = len(names)
        if not self._goal and plan.index.t_end == self._first.t_end:
            names = [n for n in names if not _has_finished(self._folder.path / n, self._runs)]
        if not names:
            return []
        with PointMessages(count, (note.text for note in notes)) as messages:
            recorded, failures = each_point(
                [point_text(plan.index.points[name]) for name in names],
                lambda point, *where: self._record(plan, names[point], *where),
                pool,
                progress("recording"),
                messages,
                bool(self._goal and has_users_code(self._goal.request)),
                self._project,
            )
        if failures:
            kept = ", and the others are recorded" * (not self._first.temporary)
            raise AllstepsError(
                f"{len(failures):,} of the {count:,} points failed{kept}. " + failure_text(failures)
            )
        return [one.reached for one in recorded if one.reached]

    def _record(self, plan: _Itinerary, name: str, pool: Pool, progress: Progress) -> _Recorded:
        path, runs = self._folder.path / name, plan.continued.get(name, self._runs)
        goal, reached = None if name in plan.continued else self._goal, None
        experiment, before = self._experiment(plan.index, name, plan.layout), _size(path)
        # How far a batch has come says nothing of how many there will be.
        progress = no_progress if goal else progress
        with recording(experiment, path, pool, progress) as session:
            if self._steps_per_run:
                session.expect(self._steps_per_run)
            if goal:
                reached = goal.pursue(session, runs, pool, progress)
            else:
                session.extend(runs)
            self._steps_per_run = session.steps_per_run
        return _Recorded(_size(path) - before, reached)

    def _project(self, first: list[_Recorded], left: int) -> None:
        """It refuses by the median, since one large point says little of the others."""
        sizes, free = [one.size for one in first], shutil.disk_usage(self._folder.path).free
        text = (
            f"The other {left:,} points of the scan will take about "
            f"{size_text(size := left * mean(sizes))}, and the disk has {size_text(free)} free."
        )
        if left * median(sizes) > free:
            raise NoSpaceError(
                f"{text} Use fewer points or `runs`, or `allsteps.simulate`, which stores no steps."
            )
        if size > LARGE_BYTES:
            log.warning(text)


def _size(path: Path) -> int:
    return Store(path).folder_size


def _readable(path: Path) -> Catalog | None:
    with suppress(AllstepsError):
        return Catalog.open(path)
    return None


def _has_finished(path: Path, runs: int) -> bool:
    """By its manifest alone, which is far quicker to read than its shards."""
    manifest = Manifest.read(path)
    return bool(manifest and runs <= manifest.settled == manifest.runs and not manifest.failure)
