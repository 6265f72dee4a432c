"""The folder in which a scan grows. Its index is written before the points that it lists."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from recorder.writing.durable import rename, sync_path
from recorder.writing.lock import LOCK_FILES, WriterLock
from recorder.writing.store import Store, draft_in
from schemas.archive.filesystem import files_in
from schemas.archive.manifest import MANIFEST
from schemas.archive.scan import SCAN_INDEX, ScanIndex
from schemas.errors import AllstepsError


class ScanFolder:
    def __init__(self, path: Path) -> None:
        if path.suffix.lower() == ".h5":
            raise AllstepsError(
                f"A scan is a folder with an archive for each point, so it cannot be {path}. "
                "Choose a name that does not end in .h5."
            )
        self.path = path
        self._lock = WriterLock(path, path)

    @contextmanager
    def locked(self, first: ScanIndex, overwrite: bool) -> Iterator[ScanIndex]:
        """Take the folder for this process, and give its index. A new scan gets the `first`."""
        if not ScanIndex.read(self.path):
            self._begin(first, overwrite)
        try:
            with self._lock:
                yield ScanIndex.read(self.path) or first
        except OSError as error:
            raise AllstepsError(
                f"Cannot write {self.path}: {error.strerror or error}. Once that is put right, "
                "repeat the command: what was saved is intact."
            ) from error

    def _begin(self, index: ScanIndex, overwrite: bool) -> None:
        # This refuses whatever an archive would not be written over.
        with (store := Store(self.path)).locked(overwrite):
            if not overwrite and store.occupied:
                raise AllstepsError(
                    f"{self.path} holds one archive, and no scan. Choose another output, or pass "
                    "`overwrite=True` to replace it."
                )
            store.discard()
            (self.path / MANIFEST).unlink(missing_ok=True)
            self._write(index)

    def save(self, index: ScanIndex) -> None:
        self._lock.confirm()
        self._write(index)

    def _write(self, index: ScanIndex) -> None:
        draft = draft_in(self.path)
        try:
            draft.write_text(index.to_json(), encoding="ascii")
            sync_path(draft)
            rename(draft, self.path / SCAN_INDEX)
        finally:
            draft.unlink(missing_ok=True)

    def discard(self, names: Iterable[str]) -> None:
        """Delete these points' archives. Any other file stays, with the folder that it is in."""
        for name in names:
            with (store := Store(self.path / name)).locked(overwrite=True):
                store.discard()
            for file in files_in(store.folder):
                if file.name == MANIFEST or file.match(LOCK_FILES):
                    file.unlink()
            with suppress(OSError):
                store.folder.rmdir()
