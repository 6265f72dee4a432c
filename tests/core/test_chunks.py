"""Our chunks must be the very ones that HDF5 writes and reads."""

import io

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from schemas.archive.chunks import Filters, decode, encode


def stored_by_hdf5(values, **filters):
    with h5py.File(io.BytesIO(), "w") as file:
        dataset = file.create_dataset(
            "d", data=values, chunks=values.shape, fletcher32=True, **filters
        )
        return np.frombuffer(dataset.id.read_direct_chunk((0,))[1], np.uint8)


@given(st.binary(min_size=1, max_size=1500))
@example(b"\0" * 700)
@example(b"\xff" * 700_001)
def test_the_checksum_is_hdf5s(data):
    values = np.frombuffer(data, np.uint8)
    assert encode(values, len(values), Filters()).data.tobytes() == stored_by_hdf5(values).tobytes()


@pytest.mark.parametrize("shuffle", [False, True])
def test_each_reads_the_others_compressed_chunks(shuffle):
    values, filters = (
        np.random.default_rng(1).exponential(size=1001).cumsum(),
        Filters(shuffle, True),
    )
    theirs = stored_by_hdf5(values, shuffle=shuffle, compression="gzip").copy()
    np.testing.assert_array_equal(decode(theirs, values.dtype, filters), values)
    with h5py.File(io.BytesIO(), "w") as file:
        options = {"shuffle": shuffle, "compression": "gzip", "fletcher32": True}
        dataset = file.create_dataset("d", (1001,), "f8", chunks=(1001,), **options)
        dataset.id.write_direct_chunk((0,), encode(values, 1001, filters).data)
        np.testing.assert_array_equal(dataset[:], values)


@given(
    st.lists(st.sampled_from(["same", "late", "slow", "noise"]), min_size=8, max_size=8),
    st.sampled_from([1, 2, 255, 256, 257, 1000, 70_000]),
    st.integers(0, 2**32),
)
def test_hdf5_reads_any_mixture_of_planes(kinds, rows, seed):
    random = np.random.default_rng(seed)
    planes = random.integers(0, 256, (8, rows), np.uint8)
    for plane, kind in zip(planes, kinds, strict=True):
        if kind == "slow":
            plane[:] = np.cumsum(plane > 250)
        elif kind != "noise":
            plane[: rows if kind == "same" else random.integers(rows)] = plane[0]
    values, filters = planes.T.copy().view("<i8")[:, 0], Filters(shuffle=True, gzip=True)
    stored = encode(values, rows, filters).data
    np.testing.assert_array_equal(decode(stored, values.dtype, filters), values)
    with h5py.File(io.BytesIO(), "w") as file:
        options = {"shuffle": True, "compression": "gzip", "fletcher32": True}
        dataset = file.create_dataset("d", (rows,), "i8", chunks=(rows,), **options)
        dataset.id.write_direct_chunk((0,), stored)
        np.testing.assert_array_equal(dataset[:], values)


def test_any_changed_byte_is_noticed():
    stored = encode(np.arange(40.0), 40, Filters()).data
    for i in range(len(stored)):
        changed = stored.copy()
        changed[i] ^= 0xFF
        with pytest.raises(ValueError, match="checksum"):
            decode(changed, np.dtype(float), Filters())
