"""The file object that HDF5 writes through."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from schemas.arrays import Array

_SYNC_BYTES = 1 << 23


class Sink:
    """A file that hides write errors from HDF5, which cannot close a file cleanly after one."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._error: OSError | None = None
        self._syncing = 0
        self._deferred: Array | None = None
        self._deferred_at: int | None = None
        self.seek, self.tell, self.flush = stream.seek, stream.tell, stream.flush
        self.read, self.readinto = stream.read, stream.readinto

    @contextmanager
    def deferring(self, chunk: Array) -> Iterator[None]:
        """Write this chunk once HDF5 has placed it, outside the lock that all threads share."""
        self._deferred, self._deferred_at = chunk, None
        yield
        self._deferred = None
        if self._deferred_at is not None:
            self.seek(self._deferred_at)
            self.write(chunk)

    def write(self, data: Any) -> None:
        rest, chunk = memoryview(data), self._deferred
        if (
            chunk is not None
            and len(rest) == len(chunk)
            and np.shares_memory(np.asarray(rest), chunk)
        ):
            self._deferred_at = self.tell()
            return
        try:
            while rest and not self._error:
                rest = rest[self._stream.write(rest) :]
        except OSError as error:
            self._error = error

    def truncate(self, size: int) -> None:
        try:
            self._stream.truncate(size)
        except OSError as error:
            self._error = self._error or error

    def start_syncing(self) -> None:
        """Have the disk take what is written so far, so that the final fsync waits for little."""
        written = self._stream.tell()
        if written > self._syncing + _SYNC_BYTES and hasattr(os, "posix_fadvise"):
            # On pages that are not yet on disk, Linux starts the write and keeps them cached.
            length = written - self._syncing
            with suppress(OSError):
                os.posix_fadvise(
                    self._stream.fileno(), self._syncing, length, os.POSIX_FADV_DONTNEED
                )
            self._syncing = written

    def check(self) -> None:
        if self._error:
            raise self._error
