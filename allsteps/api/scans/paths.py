"""From the paths that a user names to scans, and to the archives of their points."""

from collections.abc import Sequence
from pathlib import Path

from schemas.archive.scan import SCAN_INDEX, Point, ScanIndex, point_text
from schemas.errors import AllstepsError, listing, log


def whole_scans(paths: Sequence[Path]) -> list[Path]:
    """A shell's `scan/*` names the index and all beside it, and means the scan."""
    indexes = {p.parent: p for p in paths if p.name == SCAN_INDEX and ScanIndex.read(p.parent)}
    return [
        path.parent if path.parent in indexes else path
        for path in paths
        if indexes.get(path.parent, path) == path
    ]


def recorded_points(path: Path, index: ScanIndex) -> dict[Path, Point]:
    """By their archives. It warns of any others."""
    begun = index.begun(path)
    remedy = "Wait for the recording, or repeat `allsteps.record` if it was interrupted or failed."
    if not begun:
        raise AllstepsError(f"No point of {path} has been recorded yet. {remedy}")
    if missing := [point for name, point in index.points.items() if name not in begun]:
        log.warning(
            f"{path} is unfinished: {len(missing):,} of its {len(index.points):,} points have no "
            f"runs, namely {listing(map(point_text, missing), 4)}. {remedy}"
        )
    return {path / name: point for name, point in begun.items()}
