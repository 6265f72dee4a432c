"""Check each archive of a scan, and that it is the point which the index takes it for."""

from collections.abc import Callable
from pathlib import Path

from allsteps.api.archives import Archive
from allsteps.api.scans.each_point import failure_text
from allsteps.api.scans.scan import Scan
from schemas.archive.scan import Point, ScanIndex, point_text
from schemas.errors import AllstepsError
from schemas.model.sweeps import InitialValues
from schemas.parallel import Progress, no_progress


def verify_scan(
    path: Path, index: ScanIndex, verify: Callable[[Path, Progress], Archive], progress: Progress
) -> Scan:
    on_progress, failures, ends = progress("verifying"), {}, set[float]()
    begun, remedy = index.begun(path), "Repeat the `allsteps.record` command."
    for done, (name, point) in enumerate(index.points.items(), 1):
        try:
            if name not in begun:
                raise AllstepsError(f"It has not been recorded. {remedy}")
            _check_is_point(archive := verify(path / name, no_progress), point, index.seed)
            ends.add(archive.t_end)
        except AllstepsError as error:
            failures[point_text(point)] = AllstepsError(str(error))
        on_progress(done / len(index.points))
    if failures:
        raise AllstepsError(
            f"{len(failures):,} of the {len(index.points):,} points of {path} failed the check. "
            + failure_text(failures)
        )
    if len(ends) > 1:
        raise AllstepsError(
            f"{path} is undamaged, but only some of its points have been continued to time "
            f"{max(ends):g}. {remedy}"
        )
    return Scan(path, index)


def _check_is_point(archive: Archive, point: Point, seed: int | None) -> None:
    values = point_text(InitialValues.of(archive._catalog.model).among(point))
    if values != point_text(point) or seed not in (None, archive.seed):
        raise AllstepsError(
            f"{archive.path} holds other runs, of {values} and seed {archive.seed}. Move it away, "
            "and repeat the `allsteps.record` command."
        )
