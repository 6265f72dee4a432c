"""Archives of the release go on from their model files, however those are read today."""

import shutil

import pytest
from helpers import HERE, assert_same_steps

import allsteps

FOLDER = HERE / "readers/released"


def extend(name, tmp_path, **options):
    path = shutil.copy(FOLDER / f"{name}.h5", tmp_path)
    archive = allsteps.record(FOLDER / f"{name}.ant", path, t_end=2, runs=300, **options)
    allsteps.verify(path)
    assert_same_steps(archive, FOLDER / f"{name}.h5", runs=8)
    assert archive.runs == 300
    return archive


def test_a_model_that_was_read_rightly_is_the_same_model(tmp_path, caplog):
    archive = extend("unchanged", tmp_path)
    assert "version" not in caplog.text
    fresh = allsteps.record(FOLDER / "unchanged.ant", tmp_path / "b.h5", t_end=2, runs=300, seed=1)
    assert_same_steps(archive, fresh)
    assert "S" in archive.model.species


@pytest.mark.parametrize(
    ("name", "difference", "observable", "as_recorded"),
    [
        ("rounded-input", "parameters: L", "A", 20),
        ("missed-threshold", "reaction _J0", "A", 4),
        ("no-way-back", "reactions: J.reverse", "B", 9),
    ],
)
def test_a_misread_model_goes_on_as_it_was_recorded_and_says_so(
    tmp_path, caplog, name, difference, observable, as_recorded
):
    archive = extend(name, tmp_path)
    assert "read it differently" in caplog.text and difference in caplog.text
    (row,) = allsteps.analyze(archive, "course", method="tf", of=observable, times=2).itertuples()
    assert abs(row.estimate - as_recorded) <= 4 * row.stderr < as_recorded / 10


def test_other_values_are_still_another_model(tmp_path):
    with pytest.raises(allsteps.AllstepsError, match="differs"):
        extend("rounded-input", tmp_path, set={"L": 0.25})
