"""The list of a folder's shards, which is what makes a missing one an error."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from schemas.archive.format import FORMAT, FORMAT_VERSION
from schemas.archive.shard import NotAnArchiveError, check_version
from schemas.errors import AllstepsError, DamageError

MANIFEST = "manifest.json"
SHARDS = "shard-*.h5"


@dataclass
class Manifest:
    layout: str  # of the finished archive
    runs: int = 0  # how many were asked for
    # How many runs, from run 0 on, lie in batches that have all finished.
    settled: int = 0
    # The run that could not be finished, and why.
    failed_run: int | None = None
    failure: str = ""
    # Each file's name: the first and last run that it holds steps of.
    shards: dict[str, list[int]] = field(default_factory=dict)

    def settle(self, runs: int) -> None:
        self.settled = runs
        # A failure stands until that run is finished, or is no longer asked for.
        if self.failed_run is not None and (runs > self.failed_run or runs >= self.runs):
            self.failed_run, self.failure = None, ""

    def runs_of(self, name: str) -> range:
        first, last = self.shards[name]
        return range(first, last + 1)

    def to_json(self) -> str:
        fields = {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}
        return json.dumps(fields | {"sha256": _digest(fields)}) + "\n"

    @staticmethod
    def read(folder: Path) -> Manifest | None:
        path = folder / MANIFEST
        try:
            fields = json.loads(path.read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise AllstepsError(f"Cannot read {path}: {error.strerror}.") from None
        except ValueError:
            fields = {}
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            if not any(folder.glob(SHARDS)):
                raise NotAnArchiveError(f"{folder} is not an archive: {MANIFEST} is not ours.")
            fields = {}
        if isinstance(version := fields.get("format_version"), int):
            check_version(version, path)
        if fields.pop("sha256", None) != _digest(fields):
            raise DamageError(f"{path} is damaged. Delete it: the shards describe themselves.")
        del fields["format"], fields["format_version"]
        manifest = Manifest(**fields)
        if any(Path(name).name != name for name in manifest.shards):
            raise DamageError(f"{path} lists files outside its folder. Delete it.")
        return manifest


def parts_folder(path: Path) -> Path:
    """Where a single-file archive keeps its shards until they are packed."""
    return path.parent / f"{path.name}.parts"


def _digest(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
