"""A model from the cache is the one that reading it again would give."""

import pytest

from recorder.readers import read, read_model
from schemas.model.serialization import model_to_json

TEXT = "J: A -> B; kf*A - kr*B\nA = 2.4; B = 0; kf = 1; kr = 2*kf\nat (time > 1): A = 3\n"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ALLSTEPS_CACHE", str(tmp_path / "cache"))


def test_the_second_reading_needs_no_library(monkeypatch):
    first = read_model(TEXT)
    assert read_model(TEXT, values={"kf": 3}).initial_values["kr"] == 6
    assert read_model(TEXT, system_size=10).initial_values["A"] == 24
    monkeypatch.delattr(read, "_draft")
    second = read_model(TEXT)
    assert (model_to_json(second), second.source) == (model_to_json(first), first.source)


def test_a_model_that_imports_another_is_read_anew(tmp_path):
    (tmp_path / "main.ant").write_text('import "part.ant"\nmodel main\np: part()\nend\n')
    for count in (1, 2):
        (tmp_path / "part.ant").write_text(f"model part\nX => ; X\nX = {count}\nend\n")
        assert [s.initial for s in read_model(tmp_path / "main.ant").species] == [count]
