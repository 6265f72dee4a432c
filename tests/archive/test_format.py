"""The format as its page specifies it, and archives of past releases."""

import hashlib
import json
import math
import operator
import shutil

import h5py
import jsonschema
import numpy as np
import pytest
from archiving import FROZEN, ROOT, python_in, record, schema
from helpers import HERE, assert_same_steps, steps_of

import allsteps
from schemas.expressions.trees import OPERATIONS
from schemas.model.serialization import model_to_json

EXPECTED = json.loads((FROZEN / "expected.json").read_text())
WITH_MODELS = json.loads((FROZEN / "models" / "expected.json").read_text())
ARCHIVES = pytest.mark.parametrize("name", EXPECTED)
PAGE = (ROOT / "docs" / "archive-format.md").read_text()


def validate(document, name):
    jsonschema.validate(document, schema(name), jsonschema.Draft202012Validator)


@ARCHIVES
def test_archives_of_version_1_give_the_results_that_they_gave(name):
    archive, expected = allsteps.verify(FROZEN / name), EXPECTED[name]
    assert archive.info().items() >= expected["info"].items()
    table = allsteps.analyze(archive, "course", **expected["question"])
    np.testing.assert_allclose(table.estimate, expected["estimates"], rtol=1e-10)
    assert archive.arrays(archive.runs - 1)["state"][-1].tolist() == expected["last_state"]


def test_an_unfinished_recording_of_version_1_can_be_finished(tmp_path):
    path = shutil.copytree(FROZEN / "unfinished", tmp_path / "unfinished")
    options = {"t_end": 1200, "runs": 1, "layout": "compact"}
    finished, whole = record(path, **options), record(tmp_path / "whole.h5", **options)
    np.testing.assert_array_equal(finished.arrays(0)["state"], whole.arrays(0)["state"])


@pytest.mark.parametrize("name", WITH_MODELS)
def test_archives_of_the_first_release_go_on_from_their_model_files(tmp_path, name):
    folder, expected = shutil.copytree(FROZEN / "models", tmp_path / "models"), WITH_MODELS[name]
    if "question" in expected:
        table = allsteps.analyze(allsteps.verify(folder / name), "course", **expected["question"])
        np.testing.assert_allclose(table.estimate, expected["estimates"], rtol=1e-10)
    runs = len(expected["steps"])
    record(folder / name, folder / expected["model"], runs=runs, **expected["record"])
    archive = allsteps.verify(folder / name)
    assert [len(archive.arrays(run)["dwell"]) for run in range(runs)] == expected["steps"]
    assert archive.arrays(runs - 1)["state"][-1].tolist() == expected["last_state"]


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "merged.h5"])
def test_archives_of_version_1_are_extended_by_the_runs_of_their_seed(tmp_path, name, caplog):
    path = shutil.copytree(FROZEN, tmp_path / "v1") / name
    old = allsteps.open_archive(path)
    model = old.model._resolved.source if name == "events.h5" else "dimerization"
    options = {"t_end": 4, "runs": 20, "seed": old.seed}
    new, whole = record(path, model, **options), record(tmp_path / "whole.h5", model, **options)
    assert allsteps.verify(new).runs == 20 and "differently" not in caplog.text
    np.testing.assert_array_equal(steps_of(new)[1], steps_of(whole)[1])


def test_a_file_that_is_now_read_differently_keeps_its_old_reading(tmp_path, caplog):
    text, path = "=> X; k; X = 0; k = 2", tmp_path / "runs.h5"
    now = allsteps.load_model(text)
    then = allsteps.Model(now._resolved.with_values({"k": 3}), now._given)
    record(path, then, runs=2)
    for other in ({"model": text + " # edited"}, {"model": text, "set": "k=2"}):
        with pytest.raises(allsteps.AllstepsError, match=r"k \(3, not 2\)"):
            record(path, **other)
    assert_same_steps(record(path, text, runs=4), record(tmp_path / "whole.h5", then, runs=4))
    assert "read it differently, in k (3, not 2)" in caplog.text


def test_the_same_text_is_not_enough_where_it_refers_to_other_files(tmp_path):
    (tmp_path / "main.ant").write_text('import "part.ant"\nmodel *whole\n  A: part()\nend\n')
    part = "model part\n  => X; k\n  X = 0; k = {}\nend\n"
    (tmp_path / "part.ant").write_text(part.format(2))
    record(tmp_path / "runs.h5", tmp_path / "main.ant", runs=1)
    (tmp_path / "part.ant").write_text(part.format(3))
    with pytest.raises(allsteps.AllstepsError, match=r"k \(2, not 3\)"):
        record(tmp_path / "runs.h5", tmp_path / "main.ant", runs=2)


@ARCHIVES
def test_the_reader_in_the_docs_reads_old_archives(name):
    archive = allsteps.open_archive(FROZEN / name)
    for run in range(archive.runs):
        time, state = python_in("archive-format.md")["read_run"](FROZEN / name, run)
        np.testing.assert_array_equal(time, archive.arrays(run)["time"])
        np.testing.assert_array_equal(state, archive.arrays(run)["state"])


def test_the_reader_in_the_docs_reads_a_run_that_spans_shards(tmp_path, small_shards):
    archive = record(tmp_path / "long", t_end=5000, runs=2, layout="compact")
    time, state = python_in("archive-format.md")["read_run"](archive.path, 1)
    assert archive.info()["shards"] > 4
    np.testing.assert_array_equal(time, archive.arrays(1)["time"])
    np.testing.assert_array_equal(state, archive.arrays(1)["state"])


def value(model, row, symbols):
    kind, *operands = model["expressions"][row]
    if kind in ("number", "symbol"):
        return float(operands[0]) if kind == "number" else symbols[operands[0]]
    return getattr(operator, kind)(*(value(model, k, symbols) for k in operands))


def rebuilt_steps(shard):
    """The full columns by the page's three rules, with nothing of allsteps."""
    model = json.loads(shard["model"][:].tobytes())
    table = {name: column[:] for name, column in shard["segments"].items()}
    species = [s["name"] for s in model["species"]]
    symbols = {p["name"]: float(p["value"]) for p in model["parameters"]}
    variables = [p for p in symbols if any(p in e["assignments"] for e in model["events"])]
    for s, time in enumerate(table["time"]):
        symbols |= zip(
            species + variables, [*table["state"][s], *table["variables"][s]], strict=True
        )
        rows = slice(table["start"][s], table["stop"][s])
        for code, dwell in zip(
            shard["steps/reaction"][rows], shard["steps/dwell"][rows], strict=True
        ):
            rates = [
                value(model, r["law"], symbols)
                * all(symbols[name] >= count for name, count in r["reactants"].items())
                for r in model["reactions"]
            ]
            uniform = math.exp(-sum(rates) * dwell) if code >= 0 else table["uniform"][s]
            yield time, [symbols[name] for name in species], rates, uniform
            time += dwell
            for side, sign in (("products", 1), ("reactants", -1)) if code >= 0 else ():
                for name, count in model["reactions"][code][side].items():
                    symbols[name] += sign * count


@pytest.mark.parametrize("model", ["dimerization", HERE / "pitfalls" / "state-event.ant"])
def test_h5py_alone_rebuilds_the_full_columns(tmp_path, model):
    with h5py.File(record(tmp_path / "a.h5", model, t_end=3).path) as shard:
        columns = zip(*rebuilt_steps(shard), strict=True)
        for name, column in zip(["time", "state", "propensity", "uniform"], columns, strict=True):
            np.testing.assert_allclose(shard["steps"][name][:], column, rtol=1e-12)


def test_the_page_names_all_that_is_written(tmp_path, small_shards):
    path = record(tmp_path / "a", t_end=5000, runs=1).path
    manifest = json.loads((path / "manifest.json").read_text())
    with h5py.File(path / "shard-000000.h5") as shard:
        names = [*manifest, *shard.attrs, *shard["unfinished"], "/model", "/source"]
        names += [
            dataset.name for group in ("steps", "segments") for dataset in shard[group].values()
        ]
        assert set(shard) == {"model", "source", "steps", "segments", "unfinished"}
    names += [name for name in OPERATIONS if name[1:] not in OPERATIONS]
    assert [name for name in names if f"`{name}`" not in PAGE] == []
    digest = manifest.pop("sha256")
    assert hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest() == digest


def test_models_follow_their_schema():
    for path in [*ROOT.glob("data/*.ant"), *HERE.glob("pitfalls/*event.ant")]:
        validate(model := json.loads(model_to_json(allsteps.load_model(path)._resolved)), "model")
    rows = [[name, *[0] * arity] for name, (arity, _) in OPERATIONS.items()]
    validate(model | {"expressions": [["number", "inf"], *rows]}, "model")
    with pytest.raises(jsonschema.ValidationError):
        validate(model | {"expressions": [["add", 0]]}, "model")


def test_settings_follow_their_schema(tmp_path, reference):
    other = record(tmp_path / "other.h5", seed=2**64 - 1, runs=1, set="k1=5")
    merged = allsteps.pack([reference, other], tmp_path / "merged.h5")
    for path in (other, merged, *FROZEN.rglob("*.h5")):
        with h5py.File(path) as shard:
            validate(settings := json.loads(shard.attrs["settings"]), "settings")
    with pytest.raises(jsonschema.ValidationError):
        validate(settings | {"layout": "sparse"}, "settings")
