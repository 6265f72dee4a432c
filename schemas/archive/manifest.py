"""The list of a folder's shards, which is what makes a missing one an error."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from schemas.archive.filesystem import files_in, unreadable, with_retries
from schemas.archive.format import FORMAT, FORMAT_VERSION, read_layout
from schemas.archive.shard import NotAnArchiveError, check_version
from schemas.documents import checked, impossible, integer, member
from schemas.errors import DamageError

MANIFEST = "manifest.json"
# What the manifest is to become, while the runs are continued to a later end time.
NEXT_MANIFEST = "manifest.next.json"
SHARDS = "shard-*.h5"
# No path, by the rules of any system.
_FILE_NAME = re.compile(r"\w[\w. -]{0,254}")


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
    def read(folder: Path, name: str = MANIFEST) -> Manifest | None:
        path = folder / name
        try:
            fields = json.loads(with_retries(path.read_bytes))
        except FileNotFoundError:
            return None
        except OSError as error:
            raise unreadable(path, error) from None
        except (ValueError, RecursionError):
            fields = {}
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            if not files_in(folder, SHARDS):
                raise NotAnArchiveError(f"{folder} is not an archive: {MANIFEST} is not ours.")
            fields = {}
        try:
            check_version(member(fields, "format_version", int), path)
            if fields.pop("sha256", None) != _digest(fields):
                raise ValueError("its checksum is wrong")
            return _from_fields(fields)
        except (ValueError, RecursionError) as error:
            raise DamageError(
                f"{path} is damaged: {error}. Delete it: the shards describe themselves."
            ) from None


def _from_fields(fields: dict[str, Any]) -> Manifest:
    runs = integer(member(fields, "runs", int), "'runs'")
    settled = integer(member(fields, "settled", int), "'settled'", 0, runs)
    failed_run, failure = member(fields, "failed_run", int | None), member(fields, "failure", str)
    for name, held in (shards := member(fields, "shards", dict)).items():
        if not _FILE_NAME.fullmatch(name):
            raise impossible(name, "the name of a file in its folder")
        first, last = checked(held, list, "a shard's runs")
        # The number of runs in a range must be an int64 too.
        integer(last, "a shard's last run", integer(first, "a shard's first run"), 1 << 62)
    return Manifest(read_layout(fields), runs, settled, failed_run, failure, shards)


def parts_folder(path: Path) -> Path:
    """Where a single-file archive keeps its shards until they are packed."""
    return path.parent / f"{path.name}.parts"


def _digest(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
