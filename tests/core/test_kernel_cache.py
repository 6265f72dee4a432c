"""A cache that is damaged, or cannot be written, only costs time."""

import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from schemas.archive import chunks
print(chunks.encode(np.arange(3.0), 3, chunks.Filters()).data.tobytes().hex())
print(sum(chunks._fletcher32.stats.cache_hits.values()))
"""


def run(cache):
    environment = os.environ | {"ALLSTEPS_CACHE": str(cache)}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout.split()


def test_the_cache_is_used_and_never_trusted(tmp_path):
    result, hits = run(tmp_path)
    assert hits == b"0"
    assert run(tmp_path) == [result, b"1"]

    (file,) = tmp_path.iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert run(tmp_path) == [result, b"0"]
    # No user can make a folder inside a file.
    assert run(file / "cache") == [result, b"0"]
