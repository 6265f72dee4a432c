import h5py
import numpy as np
import pandas as pd
import pytest
from archiving import contents, flip_first, overwrite_chunk, record
from helpers import HERE, assert_refused, assert_same_steps, cli, steps_of

import allsteps
from allsteps import AllstepsError


@pytest.mark.parametrize("layout", ["full", "compact"])
@pytest.mark.parametrize("name", ["runs", "runs.h5"])
def test_a_converted_archive_is_the_same_and_can_be_extended(
    tmp_path, reference, small_shards, name, layout
):
    source = record(tmp_path / "source", runs=40, layout="compact")
    packed = allsteps.verify(allsteps.pack(source, tmp_path / name, layout=layout))
    assert (packed.layout, packed.seed, packed.runs) == (layout, 1, 40)
    assert (packed.info()["shards"] > 1) == (name == "runs")
    assert_same_steps(record(packed), reference)


@pytest.mark.parametrize("name", ["both", "both.h5"])
def test_merged_archives_give_the_pooled_result(tmp_path, reference, small_shards, name):
    other = record(tmp_path / "other", seed=2, runs=25, layout="compact")
    both = allsteps.verify(allsteps.pack([reference, other], tmp_path / name))
    assert (both.runs, both.seed, both.layout) == (85, None, "full")
    dwells = np.concatenate([steps_of(reference)[2], steps_of(other)[2]])
    np.testing.assert_array_equal(steps_of(both)[2], dwells)
    options = {"of": "S1", "method": "tf,aps", "burn_in": 10}
    pooled = allsteps.analyze([reference, other], **options)
    np.testing.assert_allclose(allsteps.analyze(both, **options).estimate, pooled.estimate, 1e-12)
    for again in ([both, other], [reference, reference]):
        with pytest.raises(AllstepsError, match="duplicate runs"):
            allsteps.pack(again, tmp_path / "twice.h5")
    with pytest.raises(AllstepsError, match="merged"):
        record(both)


def test_events_survive_conversion(tmp_path):
    model = HERE / "pitfalls" / "state-event.ant"
    source = record(tmp_path / "a", model, t_end=1, layout="compact")
    packed = allsteps.verify(allsteps.pack(source, tmp_path / "b.h5", layout="full"))
    assert packed.run(5).equals(source.run(5))
    assert list(packed.run(5).reaction[-2:]) == ["(event)", "(end)"]


@pytest.mark.parametrize(("change", "words"), [({"t_end": 9}, "`t_end`"), ({"set": "k1=4"}, "k1")])
def test_unlike_archives_are_not_merged(tmp_path, reference, change, words):
    other = record(tmp_path / "other.h5", seed=2, runs=2, **change)
    with pytest.raises(AllstepsError, match=words):
        allsteps.pack([reference, other], tmp_path / "both.h5")
    assert list(tmp_path.iterdir()) == [other.path]


@pytest.mark.parametrize("name", ["runs", "runs.h5"])
def test_an_output_is_replaced_only_on_request_and_on_success(tmp_path, reference, name):
    before = contents(path := record(tmp_path / name).path)
    broken = record(tmp_path / "broken.h5", seed=2).path
    overwrite_chunk(broken, "steps/dwell", 0, flip_first)
    for source, overwrite, words in (
        (reference, False, "overwrite=True"),
        (broken, True, "damaged"),
    ):
        with pytest.raises(AllstepsError, match=words):
            allsteps.pack(source, path, overwrite=overwrite)
        assert contents(path) == before
    assert allsteps.pack(path, path, layout="compact", overwrite=True).layout == "compact"
    assert_same_steps(path, reference)
    assert len(contents(path)) == (2 if path.is_dir() else 1)


def test_arrays_are_the_stored_columns_in_either_layout(tmp_path, reference):
    arrays = allsteps.pack(reference, tmp_path / "c", layout="compact").arrays(7)
    with h5py.File(reference) as file:
        ours = file["segments/run"][:] == 7
        rows = slice(file["segments/start"][ours][0], file["segments/stop"][ours][-1])
        assert arrays.keys() == file["steps"].keys()
        for name, column in arrays.items():
            np.testing.assert_array_equal(column, file["steps"][name][rows])


def test_export_writes_the_run_to_full_precision(tmp_path, reference):
    done = cli("export", reference, "--run", 7, "-o", tmp_path / "run.csv", "--virtual")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "run.csv", converters=dict.fromkeys([0, 3, 5, 9], float))
    run = allsteps.open_archive(reference).run(7, virtual=True)
    pd.testing.assert_frame_equal(table, run.astype({"reaction": str}), check_exact=True)
    assert list(table.columns[:6]) == ["time", "S1", "S2", "dwell", "reaction", "uniform"]
    assert_refused(cli("export", reference, "--run", 60, "-o", tmp_path / "x.csv"), "0 to 59")
    assert_refused(cli("export", reference, "--run", 0, "-o", reference), "left alone")
    assert list(contents(tmp_path)) == ["run.csv"]


def test_the_virtual_curve_is_the_integral_of_the_propensity(tmp_path):
    run = record(tmp_path / "long.h5", t_end=40_000, runs=1, set="S2=7").run(0, virtual=True)
    grown = (2 * run.S1 * (run.S1 - 1) * run.dwell).cumsum().shift(fill_value=0)
    assert len(run) > 300_000
    np.testing.assert_allclose(run["virtual(S2)"], 7 + grown, rtol=1e-10)


@pytest.mark.parametrize(("model", "words"), [("X => ; X", "no inert"), ("=> X; time", "on time")])
def test_a_virtual_curve_that_would_be_wrong_is_refused(tmp_path, model, words):
    with pytest.raises(AllstepsError, match=words):
        record(tmp_path / "a.h5", f"{model}; X = 3", t_end=1, runs=1).run(0, virtual=True)


def test_a_species_may_have_the_name_of_a_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    archive = record("a.h5", "=> dwell; 1; dwell = 4", t_end=3, runs=1)
    monkeypatch.chdir(HERE)
    assert archive.run(0)["[dwell]"][0] == 4
    assert archive.run(0).dwell.sum() == pytest.approx(3)
