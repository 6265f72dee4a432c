"""What an `Archive` and a `Scan` have in common."""

from pathlib import Path
from typing import TYPE_CHECKING

from allsteps.api.temporary import holder_of
from allsteps.output.frames import as_frame

if TYPE_CHECKING:
    import pandas as pd

    from analyzer.analysis import Result


class OnDisk:
    """It serves wherever a path does, and keeps a temporary folder from being deleted."""

    def __init__(self, path: Path, result: "Result | None", converged: bool | None) -> None:
        self.path, self._place = path, path.absolute()
        self._temporary = holder_of(self._place)
        self._result, self.converged = result, converged

    @property
    def result(self) -> "pd.DataFrame | None":
        """After `record(until=...)`, the estimates that it stopped on."""
        return as_frame(self._result) if self._result else None

    def __fspath__(self) -> str:
        return str(self.path)
