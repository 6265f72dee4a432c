"""A model from the cache is the one that reading it again would give."""

import pytest

from recorder.readers import read, read_model
from schemas.model.serialization import model_to_json
from schemas.recent import Recent

TEXT = "J: A -> B; kf*A - kr*B\nA = 2.4; B = 0; kf = 1; kr = 2*kf\nat (time > 1): A = 3\n"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ALLSTEPS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(read, "_DRAFTS", Recent(8))


def test_the_second_reading_needs_no_library(monkeypatch):
    first = read_model(TEXT)
    assert read_model(TEXT, values={"kf": 3}).initial_values["kr"] == 6
    assert read_model(TEXT, system_size=10).initial_values["A"] == 24
    monkeypatch.delattr(read, "_draft")
    monkeypatch.setattr(read, "_DRAFTS", Recent(8))
    second = read_model(TEXT)
    assert (model_to_json(second), second.source) == (model_to_json(first), first.source)


def test_new_values_are_neither_parsed_nor_stored(monkeypatch, tmp_path):
    # Values decide a stoichiometry here, and whether the law can be negative.
    text = "J: A -> n B; k*A - c\nA = 20; B = 0; k = 1; c = 0; n = 1\n"
    changes = [{"n": 2, "c": 0}, {"n": 3, "c": -1}, {"n": 1, "c": 4}]
    with monkeypatch.context() as fresh:
        fresh.setattr(read, "_DRAFTS", Recent(0))
        fresh.setenv("ALLSTEPS_CACHE", str(tmp_path / "other"))
        expected = [model_to_json(read_model(text, values=values)) for values in changes]
    read_model(text, values={"n": 5, "c": 5})
    monkeypatch.delattr(read, "_draft")
    assert [model_to_json(read_model(text, values=values)) for values in changes] == expected
    assert len(set(expected)) == 3 and len(list((tmp_path / "cache").iterdir())) == 1


def test_a_model_that_imports_another_is_read_anew(tmp_path):
    (tmp_path / "main.ant").write_text('import "part.ant"\nmodel main\np: part()\nend\n')
    for count in (1, 2):
        (tmp_path / "part.ant").write_text(f"model part\nX => ; X\nX = {count}\nend\n")
        assert [s.initial for s in read_model(tmp_path / "main.ant").species] == [count]
