"""Calls to a file system that may fail in passing, which says nothing about what a file holds.

NFS gives stale handles and time-outs, and Windows denies access to a file that another process has
open. `Path.exists` and `Path.glob` take some such errors to mean that nothing is there.
"""

import errno
import os
import stat
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from schemas.errors import AllstepsError

T = TypeVar("T")

# Seconds between attempts, five in all.
_PAUSES = tuple(0.01 * 2**k for k in range(9))
# Answers that waiting does not change.
_WRONG_PATH = {errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG}
_FINAL = _WRONG_PATH | {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS}


class UnreadableError(AllstepsError):
    """The system does not hand over a file, which may well be intact."""


class NoSpaceError(AllstepsError):
    """The recording is projected not to fit."""


def unreadable(path: Path, error: OSError) -> UnreadableError:
    return UnreadableError(
        f"Cannot read {path}: {error.strerror or error}. That is the file system's answer, and no "
        "verdict on the runs. Check the permissions, the disk or the mount, and repeat the command."
    )


def with_retries(call: Callable[[], T]) -> T:
    """Repeat a call while it fails in a way that may pass, then let the last error through."""
    for pause in _PAUSES:
        try:
            return call()
        except OSError as error:
            if error.errno in _FINAL:
                raise
        time.sleep(pause)
    return call()


def status(path: Path) -> os.stat_result | None:
    """None if nothing is there."""
    try:
        return with_retries(path.stat)
    except (FileNotFoundError, NotADirectoryError):
        return None


def is_folder(path: Path) -> bool:
    found = status(path)
    return found is not None and stat.S_ISDIR(found.st_mode)


def files_in(folder: Path, pattern: str = "*") -> list[Path]:
    try:
        return sorted(p for p in with_retries(lambda: list(folder.iterdir())) if p.match(pattern))
    except FileNotFoundError:
        return []
