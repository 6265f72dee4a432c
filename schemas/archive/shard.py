"""Read one HDF5 file of an archive."""

import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from schemas.archive.chunks import Filters, decode
from schemas.archive.format import FORMAT, FORMAT_VERSION, Cursors, Segments, Settings
from schemas.arrays import Array, Floats
from schemas.errors import AllstepsError, DamageError
from schemas.model import Model
from schemas.model_json import model_from_json

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# What h5py and the JSON readers raise on bytes that are not what they should be.
_MALFORMED = (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError, OverflowError)


class NotAnArchiveError(AllstepsError):
    """The path holds something else."""


class ReplacedError(AllstepsError):
    """A recorder packed or extended the archive while it was being read."""


class _Dataset(NamedTuple):
    """Where the chunks of a dataset lie, so that they can be read without HDF5."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype[np.generic]
    filters: Filters
    places: dict[int, tuple[int, int]]  # first row: offset and size in the file


class Shard:
    """A shard's header and segment table, and its rows on demand. It keeps no file open."""

    def __init__(self, path: Path, runs_hint: str = "") -> None:
        self.path = path
        self._runs = runs_hint
        self._identity = _identity(path.stat())
        self.size = self._identity[0]
        with self.open() as file:
            _check_format(file, path)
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
        self._runs = run_range(int(self.segments.run.min()), int(self.segments.run.max()))

    @contextmanager
    def open(self) -> Iterator[Any]:
        """The file in h5py. Whatever goes wrong inside is reported as damage."""
        # Through a file object, HDF5 takes no lock and shares no state with the user's own h5py.
        with self._stream() as stream:
            if stream.read(8) != _HDF5_SIGNATURE and not self._runs:
                raise NotAnArchiveError(
                    f"{self.path} is not an archive: it is no HDF5 file, or its start is damaged. "
                    "An archive is what 'allsteps record' writes."
                )
            with h5py.File(stream, "r") as file:
                yield file

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        replaced = ReplacedError(f"{self.path} was replaced while it was being read. Try again.")
        try:
            with self.path.open("rb", buffering=0) as stream:
                if _identity(os.fstat(stream.fileno())) != self._identity:
                    raise replaced
                yield stream
        except FileNotFoundError:
            raise replaced from None
        except PermissionError as error:
            raise AllstepsError(f"Cannot read {self.path}: {error.strerror}.") from None
        except _MALFORMED as error:
            raise damage(self.path, self._runs, str(error)) from error

    def model(self) -> Model:
        with self.open() as file:
            text = file["model"][:].tobytes()
            if hashlib.sha256(text).hexdigest().encode() != self.model_digest:
                raise ValueError("the model is not the one that was recorded")
            return model_from_json(text, file["source"][:].tobytes().decode())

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
        shape, chunk, dtype, filters, places = self._datasets[name]
        high, rows = low + len(out), chunk[0]
        with self._stream() as stream:
            if high > shape[0]:
                raise ValueError(f"/{name} is too short")
            for first in range(low - low % rows, high, rows):
                offset, size = places[first]
                stored = np.empty(size, np.uint8)
                stream.seek(offset)
                if stream.readinto(stored) != size:
                    raise ValueError("the file is cut short")
                values = decode(stored, dtype, filters).reshape(chunk)
                start, stop = max(low, first), min(high, first + rows)
                out[start - low : stop - low] = values[start - first : stop - first]


def run_range(first: int, last: int) -> str:
    return f"run {first}" if first == last else f"runs {first} to {last}"


def damage(path: Path, runs: str, cause: str) -> DamageError:
    holding = f", which holds steps of {runs}," if runs else ""
    return DamageError(
        f"{path}{holding} is damaged ({cause}). Restore it from a copy, or keep the intact runs "
        "with 'allsteps pack ARCHIVE -o NEW --salvage'."
    )


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise AllstepsError(
            f"{path} has format version {version}, and this allsteps reads up to "
            f"{FORMAT_VERSION}. Upgrade allsteps to a newer release."
        )


def _check_format(file: Any, path: Path) -> None:
    if str(np.array(file.attrs.get("format", ""), dtype=str)) != FORMAT:
        raise NotAnArchiveError(
            f"{path} is an HDF5 file, but not an allsteps archive. "
            "An archive is what 'allsteps record' writes."
        )
    check_version(int(file.attrs["format_version"]), path)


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
