"""Read one HDF5 file of an archive."""

import hashlib
import json
import math
import os
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from schemas.archive.chunks import Filters, decode
from schemas.archive.format import EVENT, FORMAT, FORMAT_VERSION, Cursors, Segments, Settings
from schemas.arrays import Array, Floats, Ints
from schemas.errors import AllstepsError, DamageError, log
from schemas.model.resolved import ResolvedModel
from schemas.model.serialization import model_from_json

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# What h5py and the JSON readers raise on bytes that are not what they should be.
_MALFORMED = (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError, OverflowError)


class NotAnArchiveError(AllstepsError):
    """The path holds something else."""


class ReplacedError(AllstepsError):
    """A recorder packed or extended the archive while it was being read."""


class ShardDamageError(DamageError):
    """Damage in one file. `runs` are those that it spoils, in order, as far as they are known."""

    runs: Sequence[int] | Ints = ()


class _Dataset(NamedTuple):
    """Where the chunks of a dataset lie, so that they can be read without HDF5."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype[np.generic]
    filters: Filters
    places: dict[int, tuple[int, int]]  # first row: offset and size in the file


class Shard:
    """A shard's header and segment table, and its rows on demand. It keeps no file open.

    `runs` are those that it should hold. With `any_length`, a file that is cut short opens too.
    """

    def __init__(self, path: Path, runs: Sequence[int] = (), any_length: bool = False) -> None:
        self.path, self._any_length = path, any_length
        # The working folder may change, and is another on a cluster's workers.
        self._place = path.absolute()
        self.runs: Sequence[int] | Ints = runs
        self._identity = _identity(path.stat())
        self.size = self._identity[0]
        with self.open() as file:
            self.version = _check_format(file, path)
            self.settings = Settings.from_json(file.attrs["settings"])
            self.software: dict[str, str] = json.loads(file.attrs["software"])
            self.model_digest = bytes(file.attrs["model_sha256"])
            self.requested = int(file.attrs["runs"])
            self._datasets = {
                name: _locate(file[name])
                for name in (
                    "steps/reaction",
                    "steps/dwell",
                    "segments/state",
                    "segments/variables",
                )
            }
            table = [file["segments"][name][:] for name in Segments._fields[:-1]]
            # Without `values`, which can be large: see `first_values`.
            self.segments = Segments._make([*table, np.empty((len(table[0]), 0))])
            _check_table(self.segments, self._datasets["steps/dwell"].shape[0])
        self.runs = np.unique(self.segments.run)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """The file in h5py. Whatever goes wrong inside is reported as damage."""
        # Through a file object, HDF5 takes no lock and shares no state with the user's own h5py.
        with self._stream() as stream:
            if stream.read(8) != _HDF5_SIGNATURE and not len(self.runs):
                raise NotAnArchiveError(
                    f"{self.path} is not an archive: it is no HDF5 file, or its start is damaged. "
                    "An archive is what `allsteps.record` writes."
                )
            with h5py.File(_Endless(stream) if self._any_length else stream, "r") as file:
                yield file

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        replaced = ReplacedError(f"{self.path} was replaced while it was being read. Try again.")
        try:
            with self._place.open("rb", buffering=0) as stream:
                if _identity(os.fstat(stream.fileno())) != self._identity:
                    raise replaced
                yield stream
        except FileNotFoundError:
            raise replaced from None
        except PermissionError as error:
            raise AllstepsError(f"Cannot read {self.path}: {error.strerror}.") from None
        except _MALFORMED as error:
            # HDF5 crashes at exit if h5py's frames still hold the stream then.
            traceback.clear_frames(error.__traceback__)
            raise damage(self.path, self.runs, str(error)) from error

    def model_text(self) -> bytes:
        """The model as JSON."""
        with self.open() as file:
            text = bytes(file["model"][:].tobytes())
            if hashlib.sha256(text).hexdigest().encode() != self.model_digest:
                raise ValueError("the model is not the one that was recorded")
            return text

    def source(self) -> str:
        """The text that the model was read from."""
        with self.open() as file:
            return str(file["source"][:].tobytes().decode())

    def model(self) -> ResolvedModel:
        text = self.model_text()
        try:
            source = self.source()
        except DamageError:
            log.warning(f"{self.path} has lost the text of its model file. No result needs that.")
            source = ""
        try:
            return model_from_json(text, source)
        except _MALFORMED as error:
            raise damage(self.path, self.runs, f"its model is malformed: {error!r}") from error

    def cursors(self) -> Cursors:
        """The runs that were unfinished when the shard was written."""
        with self.open() as file:
            return Cursors._make(file["unfinished"][name][:] for name in Cursors._fields)

    def first_values(self, low: int, high: int) -> Floats:
        """The `values` of these rows of the segment table."""
        parts = []
        for name in ("segments/state", "segments/variables"):
            parts.append(np.empty((high - low, self._datasets[name].shape[1])))
            self.read(name, low, parts[-1])
        return np.hstack(parts)

    def read(self, name: str, low: int, out: Array) -> None:
        """Fill `out` with the rows of a dataset from `low` on, checking every chunk."""
        if not out.size:
            return
        shape, chunk = self._datasets[name][:2]
        high, rows = low + len(out), chunk[0]
        with self._stream() as stream:
            if high > shape[0]:
                raise ValueError(f"/{name} is too short")
            for first in range(low - low % rows, high, rows):
                start, stop = max(low, first), min(high, first + rows)
                try:
                    values = self._chunk(stream, name, first)
                except _MALFORMED as error:
                    runs = self.runs_in(name, first, first + rows)
                    raise damage(self.path, runs, f"in /{name}, {error}") from error
                out[start - low : stop - low] = values[start - first : stop - first]

    def _chunk(self, stream: Any, name: str, first: int) -> Array:
        _, chunk, dtype, filters, places = self._datasets[name]
        offset, size = places[first]
        stored = np.empty(size, np.uint8)
        stream.seek(offset)
        if stream.readinto(stored) != size:
            raise ValueError("the file is cut short")
        # Zeros, which is how lost blocks of a disk read, are their own valid checksum.
        if name == "steps/dwell" and not stored[-4:].any() and EVENT not in self.segments.ending:
            raise ValueError("a chunk is blank")
        return decode(stored, dtype, filters).reshape(chunk)

    def runs_in(self, name: str, low: int, high: int) -> Ints:
        """The runs that these rows of a dataset belong to."""
        table = self.segments
        if name.startswith("segments/"):
            return np.unique(table.run[low:high])
        return np.unique(table.run[(table.start < high) & (table.stop > low)])


class _Endless:
    """A file that claims any length, since HDF5 opens none that is shorter than it was."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._at_end = stream, False
        self.read, self.readinto = stream.read, stream.readinto

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        self._at_end = whence == os.SEEK_END
        self._stream.seek(offset, whence)

    def tell(self) -> int:
        return 1 << 62 if self._at_end else int(self._stream.tell())


def run_range(first: int, last: int) -> str:
    return f"run {first}" if first == last else f"runs {first} to {last}"


def damage(path: Path, runs: Sequence[int] | Ints, cause: str) -> ShardDamageError:
    spoiled = run_range(runs[0], runs[-1]) if len(runs) else "all of its runs"
    error = ShardDamageError(
        f"{path} is damaged, which affects {spoiled}: {cause}. Restore it from a copy, or keep the "
        "intact runs with `allsteps.pack` and `salvage=True`."
    )
    error.runs = runs
    return error


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise AllstepsError(
            f"{path} has format version {version}, and this allsteps reads up to "
            f"{FORMAT_VERSION}. Upgrade allsteps to a newer release."
        )


def _check_format(file: Any, path: Path) -> int:
    """Returns the version."""
    if "format" not in file.attrs or str(np.array(file.attrs["format"], dtype=str)) != FORMAT:
        raise NotAnArchiveError(
            f"{path} is an HDF5 file, but not an allsteps archive. "
            "An archive is what `allsteps.record` writes."
        )
    check_version(version := int(file.attrs["format_version"]), path)
    return version


def _check_table(table: Segments, rows: int) -> None:
    """Kernels index with these unchecked."""
    lengths = table.stop - table.start
    in_turn = np.array_equal(np.append(table.start, rows), np.append(0, table.stop))
    if not in_turn or lengths.min() < 1 or len(set(map(len, table))) > 1 or table.run.min() < 0:
        raise ValueError("its segments do not match its steps")


def _locate(dataset: Any) -> _Dataset:
    places: dict[int, tuple[int, int]] = {}
    if math.prod(dataset.shape):
        if not dataset.fletcher32 or dataset.chunks[1:] != dataset.shape[1:]:
            raise ValueError(f"{dataset.name} is not stored as the format requires")
        dataset.id.chunk_iter(lambda c: places.update({c.chunk_offset[0]: (c.byte_offset, c.size)}))
    filters = Filters(dataset.shuffle, dataset.compression == "gzip")
    return _Dataset(dataset.shape, dataset.chunks, dataset.dtype, filters, places)


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns
