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
    assert encode(values, len(values), Filters()).tobytes() == stored_by_hdf5(values).tobytes()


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
        dataset.id.write_direct_chunk((0,), encode(values, 1001, filters))
        np.testing.assert_array_equal(dataset[:], values)


def test_any_changed_byte_is_noticed():
    stored = encode(np.arange(40.0), 40, Filters())
    for i in range(len(stored)):
        changed = stored.copy()
        changed[i] ^= 0xFF
        with pytest.raises(ValueError, match="checksum"):
            decode(changed, np.dtype(float), Filters())
