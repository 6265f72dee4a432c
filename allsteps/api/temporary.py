"""Folders that last for as long as something in this process refers to them."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from schemas.errors import AllstepsError


class TemporaryFolder:
    def __init__(self) -> None:
        try:
            self.path = Path(tempfile.mkdtemp(prefix="allsteps-")).absolute()
        except OSError as error:
            raise AllstepsError(
                f"Cannot make a temporary folder: {error.strerror}. Give an `output`."
            ) from error
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())
        _IN_USE[self.path] = self

    def __reduce__(self) -> tuple[object, ...]:
        """A copy in this process keeps the folder too. One in another process does not."""
        return holder_of, (self.path,)


_IN_USE = weakref.WeakValueDictionary[Path, TemporaryFolder]()


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """It outlasts the block only if that succeeds, and has taken its `holder_of`."""
    folder = TemporaryFolder()
    try:
        yield folder.path
    except BaseException:
        folder.remove()
        raise


def holder_of(path: Path) -> TemporaryFolder | None:
    """What to refer to in order to keep this folder, if it is a temporary one."""
    return _IN_USE.get(path)


def _remove(path: Path, owner: int) -> None:
    # A forked process inherits the object, but not the folder.
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)
