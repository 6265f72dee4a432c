"""Stock h5py reads from a full archive exactly what the replay gives, however it was compressed."""

import h5py
import numpy as np
import pytest
from archiving import record

from schemas.archive.format import FULL_COLUMNS

WIDE = "".join(f"X{i} => X{(i + 1) % 130}; 0.3*X{i}; X{i} = 5; " for i in range(130))
MODELS = {
    # Round and other rates, over several chunks of which the last is short.
    "oscillator": ("vilar", 30, 5),
    "short runs": ("sir", 0.2, 900),
    "events and time": (
        "=> X; k*(2 + sin(time)); X => ; X; k = 90; X = 0; at (X > 150): X = 0, k = k + 0.1",
        30,
        4,
    ),
    "large counts": ("=> 1000003 X; 50; X => ; 1e-13*X; X = 1e15", 20, 2),
    "wide": (WIDE, 3, 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_datasets_are_the_replayed_columns(tmp_path, name):
    model, t_end, runs = MODELS[name]
    archive = record(tmp_path / "a.h5", model, t_end=t_end, runs=runs, layout="full")
    blocks = list(archive._catalog.read())
    with h5py.File(archive.path) as file:
        for column in FULL_COLUMNS:
            stored = file["steps"][column]
            replayed = np.concatenate([getattr(block, column) for block in blocks])
            assert stored.dtype == replayed.dtype
            if column == "uniform":
                np.testing.assert_allclose(stored[:], replayed, rtol=1e-12)
            else:
                np.testing.assert_array_equal(stored[:], replayed)


def test_only_round_propensities_are_shuffled(tmp_path):
    model = "=> X; 100; X => ; X; X => ; 0.1*X; X = 50"
    with h5py.File(record(tmp_path / "a.h5", model, t_end=10, runs=1).path) as file:
        chunks = file["steps/propensity"].id
        assert [chunks.read_direct_chunk((0, j))[0] for j in range(3)] == [0, 0, 1]
