import errno
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.writing.sink import Sink

WRITES = st.tuples(st.none() | st.integers(0, 40), st.binary(min_size=1, max_size=12))


@given(st.lists(st.tuples(WRITES, st.booleans())))
def test_writing_later_gives_the_same_file(operations):
    sink, plain = Sink(late := io.BytesIO()), io.BytesIO()
    for (place, data), reads in operations:
        reused = bytearray(data)
        for file in (sink, plain):
            file.seek(*((0, io.SEEK_END) if place is None else (place,)))
            file.write(reused)
        reused[:] = bytes(len(data))
        assert sink.tell() == plain.tell()
        if reads:
            sink.seek(0)
            assert sink.read(1000) == plain.getvalue()
    sink.drain()
    assert late.getvalue() == plain.getvalue()


def test_an_error_is_hidden_from_the_writer_and_not_lost():
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left")

    sink = Sink(Full())
    sink.write(b"header")
    sink.truncate(6)
    with pytest.raises(OSError, match="No space"):
        sink.drain()
