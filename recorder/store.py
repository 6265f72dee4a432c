"""The place on disk where an archive grows. Whenever the process dies, it can be taken up again.

Only the holder of the lock changes anything. A shard is written and synced under a draft name,
renamed, and only then entered in the manifest, which is itself replaced whole. A single-file
archive grows in a folder beside it, which is packed and then removed.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from recorder.shard_writer import ShardWriter
from schemas.archive.catalog import Catalog
from schemas.archive.manifest import MANIFEST, SHARDS, Manifest, parts_folder
from schemas.archive.shard import NotAnArchiveError
from schemas.errors import AllstepsError

_LOCK = ".lock"
_DRAFTS = "*.draft"


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.single = path.suffix.lower() == ".h5"
        self.folder = parts_folder(path) if self.single else path
        self.manifest = Manifest("full")

    @contextmanager
    def locked(self, overwrite: bool) -> Iterator[None]:
        """Take the output for this process. Errors of the file system become clear messages."""
        try:
            self._check_is_ours(overwrite)
            created = not self.folder.exists()
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / _LOCK, timeout=0):
                try:
                    self._delete(_DRAFTS)
                    if overwrite:
                        self._discard()
                    yield
                finally:
                    self._delete(_DRAFTS)
                    if (created or self.single) and not any(self.folder.glob(SHARDS)):
                        self._remove_folder()
        except Timeout:
            raise AllstepsError(
                f"Another process is writing {self.path}. Wait for it, or choose another output."
            ) from None
        except OSError as error:
            raise AllstepsError(
                f"Cannot write {self.path}: {error.strerror or error}. Once that is put right, "
                "repeat the command: it goes on from what was saved."
            ) from error

    def _check_is_ours(self, overwrite: bool) -> None:
        if self.folder.is_dir():
            ours = (MANIFEST, SHARDS, _DRAFTS, _LOCK)
            others = [p for p in self.folder.iterdir() if not any(map(p.match, ours))]
            if others and not any(self.folder.glob(SHARDS)) and not self._has_manifest():
                raise AllstepsError(
                    f"The folder {self.folder} holds other files, such as {others[0].name}. "
                    "Choose a new or empty folder."
                )
            if not overwrite or not any(self.folder.glob(SHARDS)):
                self._has_manifest()
        elif self.folder.exists():
            raise AllstepsError(
                f"{self.folder} is a file, and the archive needs that name for a folder. Choose "
                "another name; one that ends in .h5 gives a single file."
            )
        if self.single and self.path.is_dir():
            raise AllstepsError(f"{self.path} is a folder. Choose another name for the file.")

    def _has_manifest(self) -> bool:
        return Manifest.read(self.folder) is not None

    def existing(self) -> list[Catalog]:
        """What is here already: the finished file, the folder, or both, in that order."""
        found = []
        if self.single and self.path.exists() and self.path.stat().st_size:
            try:
                found.append(Catalog.open(self.path))
            except NotAnArchiveError:
                raise AllstepsError(
                    f"{self.path} exists and is not an allsteps archive. Choose another name, or "
                    "pass --overwrite to replace it."
                ) from None
        manifest = Manifest.read(self.folder)
        if manifest.shards if manifest else any(self.folder.glob(SHARDS)):
            found.append(Catalog.open(self.folder))
        return found

    def begin(self, layout: str, base: Catalog | None) -> None:
        """Start from nothing, or from one of the catalogs that `existing` gave."""
        self.manifest = Manifest(layout)
        if base is None or base.path != self.folder:
            # An empty manifest first, so that no shard is ever here without one.
            self.save()
            self._delete(SHARDS)
        if base is None:
            return
        self.manifest.runs, self.manifest.settled = base.requested, base.settled
        for shard in base.shards:
            runs = [int(shard.segments.run.min()), int(shard.segments.run.max())]
            if base.path == self.folder:
                self.manifest.shards[shard.path.name] = runs
            else:
                self.commit(self._link(shard.path), runs)

    def _link(self, path: Path) -> Path:
        draft = self.draft()
        try:
            draft.hardlink_to(path.resolve())
        except OSError:
            _sync(shutil.copyfile(path, draft))
        return draft

    def draft(self) -> Path:
        return self.folder.absolute() / f"{uuid.uuid4().hex}.draft"

    def commit(self, draft: Path, runs: list[int]) -> None:
        """Make a synced file a shard, holding steps of the first to the last of `runs`."""
        number = len(self.manifest.shards)
        while (name := f"shard-{number:06d}.h5") in self.manifest.shards:
            number += 1
        _rename(draft, self.folder / name)
        self.manifest.shards[name] = runs
        self.save()

    def save(self) -> None:
        draft = self.draft()
        draft.write_text(self.manifest.to_json())
        _sync(draft)
        _rename(draft, self.folder / MANIFEST)

    def pack(self, writer: ShardWriter, workers: int, on_progress: Callable[[float], None]) -> None:
        """Write the single file from the folder's shards, and remove them."""
        catalog = Catalog.open(self.folder)
        catalog, done, draft = catalog.runs(0, catalog.settled), 0, self.draft()

        def on_rows(rows: int) -> None:
            nonlocal done
            done += rows
            on_progress(done / catalog.steps)

        only = catalog.shards[0] if len(catalog.shards) == 1 else None
        if only and only.settings == writer.settings and only.requested == catalog.settled:
            draft = self._link(only.path)
        else:
            writer.write(draft, catalog, catalog.settled, None, workers, on_rows)
        self.publish(draft)

    def publish(self, draft: Path) -> None:
        """Make a synced file the whole single-file archive."""
        _rename(draft, self.path)
        self.empty_folder()

    def _discard(self) -> None:
        self.empty_folder()
        if self.single:
            self.path.unlink(missing_ok=True)

    def empty_folder(self) -> None:
        # The shards are disowned in one step, so that dying now leaves nothing that looks damaged.
        if any(self.folder.glob(SHARDS)):
            self.manifest = Manifest(self.manifest.layout)
            self.save()
            self._delete(SHARDS)

    def _remove_folder(self) -> None:
        with suppress(OSError):
            self._delete(MANIFEST)
            self._delete(_LOCK)
            self.folder.rmdir()

    def _delete(self, pattern: str) -> None:
        for path in self.folder.glob(pattern):
            path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _rename(draft: Path, path: Path) -> None:
    draft.replace(path)
    if os.name == "posix":
        _sync(path.parent)
