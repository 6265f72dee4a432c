"""HDF5's standard filters, run outside the library.

The chunks are the ones that HDF5 would write, so any HDF5 reads them. Here they are made several
times faster, and without holding the lock that h5py puts around the library.
"""

from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from schemas.arrays import Array
from schemas.jit import kernel


class Filters(NamedTuple):
    """What is applied before the Fletcher-32 checksum that every chunk ends with."""

    shuffle: bool = False
    gzip: bool = False


@kernel
def _fletcher32(words: Array, last: int) -> int:
    """HDF5's checksum of little-endian 16-bit `words`, then the odd byte `last` unless it is -1."""
    low = high = seen = 0
    for start in range(0, len(words), 256):
        # Over 256 words both sums fit 32 bits, and neither depends on its previous value in turn.
        part = words[start : start + 256]
        plain = weighted = np.uint32(0)
        for i in range(len(part)):
            plain = np.uint32(plain + part[i])
            weighted = np.uint32(weighted + np.uint32(i) * part[i])
        high += len(part) * (low + int(plain)) - int(weighted)
        low += int(plain)
        seen |= int(plain)
        if start & 0xFFFF == 0:
            low, high = low % 65535, high % 65535
    if last >= 0:
        low += last
        high += low
        seen |= last
    if not seen:
        return 0
    # HDF5 reads the words as big-endian, which multiplies by 256, and writes 65535 for zero.
    return ((high * 256 + 65534) % 65535 + 1) << 16 | (low * 256 + 65534) % 65535 + 1


def _checksum(data: Array) -> bytes:
    even = len(data) & ~1
    words = data[:even].view("<u2")
    words.flags.writeable = False
    return _fletcher32(words, int(data[-1]) if len(data) > even else -1).to_bytes(4, "little")


@kernel
def _shuffle(words: Array, planes: Array) -> None:
    for byte in range(8):
        plane = planes[byte]
        for i in range(len(words)):
            plane[i] = words[i] >> np.uint64(8 * byte)


def encode(values: Array, rows: int, filters: Filters) -> Array:
    """The stored bytes of a chunk of `rows` values, of which the last may be missing."""
    if len(values) < rows:
        values = np.concatenate([values, np.zeros(rows - len(values), values.dtype)])
    data = np.ascontiguousarray(values).view(np.uint8)
    if filters.shuffle:
        planes = np.empty((8, rows), np.uint8)
        _shuffle(data.view(np.uint64), planes)
        data = planes.reshape(-1)
    if filters.gzip:
        data = np.frombuffer(isal_zlib.compress(data.data, 1), np.uint8)
    return np.concatenate([data, np.frombuffer(_checksum(data), np.uint8)])


def decode(stored: Array, dtype: np.dtype[np.generic], filters: Filters) -> Array:
    """The values of a chunk. Raises ValueError if they are not the ones that were written."""
    data = stored[:-4]
    if _checksum(data) != stored[-4:].tobytes():
        raise ValueError("a checksum is wrong")
    if filters.gzip:
        try:
            data = np.frombuffer(isal_zlib.decompress(data.data), np.uint8)
        except Exception as error:  # isal declares no usable type for its error
            raise ValueError("a chunk does not decompress") from error
    if filters.shuffle:
        data = data.reshape(dtype.itemsize, -1).T.ravel()
    return data.view(dtype)
