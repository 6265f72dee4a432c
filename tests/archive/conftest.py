import pytest

import allsteps


@pytest.fixture
def small_shards(monkeypatch):
    """So that a short recording has many shards, and runs that span them."""
    monkeypatch.setattr("recorder.worker._MOST_ROWS", 1 << 14)
    monkeypatch.setattr("recorder.writing.packing._SHARD_ROWS", 1 << 14)


@pytest.fixture
def short_pauses(monkeypatch):
    """A call that fails is made four times, at once."""
    monkeypatch.setattr("schemas.archive.filesystem._PAUSES", (0, 0, 0))


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """What `archiving.record` gives when nothing disturbs it. Not to be changed."""
    path = tmp_path_factory.mktemp("reference") / "reference.h5"
    return allsteps.record("dimerization", path, t_end=160, runs=60, seed=1).path
