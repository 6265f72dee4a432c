"""Put files in place so that they outlast a crash, as far as the file system allows."""

import errno
import os
from pathlib import Path

from schemas.archive.filesystem import with_retries

# How file systems say that they do not sync, as opposed to that a write has failed.
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
# A folder can be opened for reading at most, and on Windows not at all.
_NOT_FOR_FOLDERS = {errno.EACCES, errno.EPERM, errno.EBADF, errno.EISDIR}


def sync(descriptor: int) -> None:
    """Never repeated: after a failure, a second call succeeds although the data are lost."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def sync_path(path: Path, flags: int = os.O_RDWR) -> None:
    descriptor = os.open(path, flags)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def rename(draft: Path, path: Path) -> None:
    """On Windows this has to wait for whoever is reading `path`."""
    with_retries(lambda: draft.replace(path))
    try:
        sync_path(path.parent, os.O_RDONLY)
    except OSError as error:
        if error.errno not in _NOT_FOR_FOLDERS:
            raise
