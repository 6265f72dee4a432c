"""A higher end time gives the steps of a recording in one go, and risks nothing that was there."""

import errno
import shutil
from itertools import count

import h5py
import numpy as np
import pytest
from archiving import FORMS, FROZEN, contents, fail_at, python_in, record
from helpers import assert_same_steps

import allsteps
from allsteps import AllstepsError
from recorder.simulators import SIMULATORS
from recorder.writing.store import Store
from schemas.archive.catalog import Catalog

BIRTH_AND_DEATH = "J: => X; 100*k; X => ; X; X = 0; k = 1"
MODELS = {
    "plain": BIRTH_AND_DEATH,
    "dies out": "X => 2 X; X; X => ; 1.1*X; X = 3",
    "delays": f"{BIRTH_AND_DEATH}; at 7 after (X > 105): X = X/2; at (sin(time) > 0.3): k = 2/k",
    "pulses": "=> X; 100*piecewise(1, time % 3 < 1, 0.1); X => ; X; X = 0",
    "draws": "=> n X; 30*k; X => ; X; n := floor(exponential(0.5)); k = uniform(1, 2); X = 0",
    "rate rules": "=> X; 30*V; X = 0; V = 1; V' = V - V*V/4; at V > 2: V = 1, X = binomial(X, 0.5)",
    "thinned": "=> X; 50*(1 + sin(time)); X => ; X; X = 0",
}


def assert_same_archives(ours, theirs):
    assert (ours.t_end, ours.runs, ours.steps) == (theirs.t_end, theirs.runs, theirs.steps)
    assert_same_steps(allsteps.verify(ours), theirs)
    for name, column in ours.arrays(ours.runs - 1).items():
        np.testing.assert_array_equal(column, theirs.arrays(ours.runs - 1)[name])


@pytest.mark.parametrize(
    ("kind", "method"),
    # A run with an agenda is simulated again whole, in the same way by every method.
    [
        (k, m)
        for k in MODELS
        for m in SIMULATORS
        if m == "direct" or k in ("plain", "dies out", "delays")
    ],
)
def test_the_steps_are_those_of_one_go(tmp_path, small_shards, kind, method):
    number = list(MODELS).index(kind) + list(SIMULATORS).index(method)
    path, layout = tmp_path / ("runs", "runs.h5")[number % 2], ("full", "compact")[number // 2 % 2]
    options = {"model": MODELS[kind], "method": method, "layout": layout}
    # An event falls on the first end, and hardly a run takes a step between the next two.
    for t_end, runs in ((3, 5), (25, 1), (25.0001, 6)):
        record(path, **options, t_end=t_end, runs=runs)
    continued = record(path, **options, t_end=44, runs=2, workers=2)
    assert_same_archives(continued, record(tmp_path / "whole", **options, t_end=44, runs=6))


def test_stored_steps_are_kept_and_read_by_every_command(tmp_path, small_shards, reference):
    path, whole = tmp_path / "runs", allsteps.open_archive(reference)
    before = contents(record(path, t_end=120).path)
    continued = record(path)
    del before["manifest.json"]
    assert before.items() < contents(path).items()
    stored = sum(shard.segments.stop[-1] for shard in continued._catalog.shards)
    assert stored == whole.steps + 60, "only the last stay of each run is stored twice"
    assert_same_archives(continued, whole)
    assert continued.sample(of="S1, firings(r1)").equals(whole.sample(of="S1, firings(r1)"))
    ours, theirs = (allsteps.analyze(a, of="S1", method="tf,aps,cv") for a in (continued, whole))
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-9)
    for salvage in (False, True):
        packed = allsteps.pack(path, tmp_path / f"{salvage}.h5", salvage=salvage)
        assert_same_archives(packed, whole)
        assert packed.info()["format_version"] == 1
    times, states = python_in("archive-format.md")["read_run"](path, 59)
    np.testing.assert_array_equal(times, whole.arrays(59)["time"])
    np.testing.assert_array_equal(states, whole.arrays(59)["state"])
    (path / "manifest.json").unlink()
    assert_same_steps(path, whole)
    max(path.glob("shard-*")).unlink()
    with pytest.raises(AllstepsError, match="lacks or repeats"):
        allsteps.open_archive(path)


def test_shards_that_are_replaced_whole_are_deleted(tmp_path):
    for t_end in (10, 20):
        archive = record(tmp_path / "runs", MODELS["delays"], t_end=t_end, runs=4)
    stored = [h5py.File(file)["steps/dwell"].size for file in archive.path.glob("shard-*")]
    assert sum(stored) == archive.steps


def test_a_failure_at_any_write_leaves_the_earlier_runs_or_the_later(tmp_path):
    name, error = "runs", OSError(errno.ENOSPC, "No space left")
    options = {"model": allsteps.load_model("dimerization"), "layout": "compact", "runs": 2}
    wholes = {t: record(tmp_path / str(t) / name, **options, t_end=t) for t in (4, 8)}
    seen = set()
    for number in count():
        path = shutil.copytree(tmp_path / "4", tmp_path / f"copy{number}") / name
        with pytest.MonkeyPatch.context() as patch:
            reached = fail_at(patch, number, error)
            try:
                record(path, **options, t_end=8)
            except AllstepsError as caught:
                assert "No space left" in str(caught)
        left = allsteps.verify(path)
        seen.add(left.t_end)
        assert left.runs == 2
        assert_same_steps(left, wholes[left.t_end])
        assert_same_steps(record(path, **options, t_end=8), wholes[8])
        assert not list(path.parent.rglob("*next*"))
        if not reached:
            break
    assert seen == {4, 8}


def interrupted(path, commits, **options):
    calls, commit = count(), Store.commit

    def commit_some(*arguments):
        if next(calls) >= commits:
            raise KeyboardInterrupt
        commit(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "commit", commit_some)
        record(path, **options)


@pytest.mark.parametrize(("seed", "name"), [(0, "runs"), (1, "runs.h5"), (3, "runs")])
def test_any_order_of_interrupted_commands_ends_in_the_same_steps(
    tmp_path, small_shards, name, seed
):
    chance, path = np.random.default_rng(seed), tmp_path / name
    method = ("direct", "rssa-cr")[seed % 2]
    options = {"model": MODELS["plain" if seed < 3 else "delays"], "method": method}
    options["layout"], t_end, runs = "compact", 30, 4
    for _ in range(6):
        asked = {"t_end": t_end + chance.choice([0, 15, 30]), "runs": chance.integers(1, 24)}
        try:
            interrupted(path, chance.integers(1, 7), **options, **asked)
        except pytest.fail.Exception:
            assert Catalog.open(path).settings.t_end == asked["t_end"]
        folder = path.with_name("runs.h5.parts") if path.suffix else path
        t_end = Catalog.open(folder if folder.exists() else path).settings.t_end
    last = record(path, **options, t_end=t_end + 1, runs=runs)
    assert_same_archives(last, record(tmp_path / "all", **options, t_end=t_end + 1, runs=last.runs))


@FORMS
def test_repeating_the_earlier_command_undoes_no_work(tmp_path, small_shards, reference, name):
    record(path := tmp_path / name, t_end=80)
    interrupted(path, 3)
    saved = {file: file.read_bytes() for file in tmp_path.rglob("shard-*")}
    assert record(path, t_end=80).t_end == 80
    assert {file: file.read_bytes() for file in tmp_path.rglob("shard-*")} == saved
    assert_same_steps(record(path), reference)


@FORMS
@pytest.mark.parametrize(("shards", "t_end", "dropped"), [(0, 160, 0), (3, 160, 0), (3, 100, 1)])
def test_only_work_that_is_lost_is_said_to_be_dropped(
    tmp_path, small_shards, caplog, name, shards, t_end, dropped
):
    record(path := tmp_path / name, t_end=80)
    # The first shard of a single file is the file itself.
    interrupted(path, shards + bool(path.suffix))
    with caplog.at_level("INFO", "allsteps"):
        record(path, t_end=t_end)
    assert caplog.text.count("Dropping") == caplog.text.count("the end time 160.") == dropped


@FORMS
def test_a_run_that_explodes_later_leaves_the_archive_usable(tmp_path, name):
    options = {"model": "X => 2 X; X; X = 1", "runs": 8, "max_steps": 10_000}
    record(path := tmp_path / name, **options, t_end=2)
    with pytest.raises(AllstepsError, match=r"step limit.*ends at the earlier time"):
        record(path, **options, t_end=40)
    assert allsteps.verify(path).t_end == 2
    assert_same_archives(record(path, **options, t_end=3), record(None, **options, t_end=3))


def test_until_continues_every_run_first(tmp_path):
    record(path := tmp_path / "runs", t_end=20, runs=200)
    archive = record(path, t_end=40, runs=None, until=0.2, of="S1")
    assert archive.converged and archive.result.runs.eq(200).all()
    assert_same_steps(archive, record(None, t_end=40, runs=200))


def test_steps_that_cannot_be_reproduced_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        # As if an earlier version had drawn otherwise.
        patch.setitem(SIMULATORS, "direct", SIMULATORS["rssa-cr"])
        before = contents(record(tmp_path / "runs", t_end=4).path)
    with pytest.raises(AllstepsError, match="does not reproduce its steps"):
        record(tmp_path / "runs", t_end=8)
    assert contents(tmp_path / "runs") == before


@pytest.mark.parametrize("name", ["full", "compact.h5", "events.h5", "unfinished"])
def test_archives_of_the_first_release_are_continued(tmp_path, name):
    old = allsteps.open_archive(shutil.copytree(FROZEN, tmp_path / "v1") / name)
    options = {"model": old.model, "t_end": old.t_end + 3, "seed": old.seed}
    options["runs"] = old.info()["requested_runs"]
    assert_same_archives(record(old.path, **options), record(None, **options))


def test_a_continued_archive_of_version_2_keeps_opening(tmp_path):
    path = shutil.copytree(FROZEN.with_name("v2") / "continued", tmp_path / "continued")
    archive, options = allsteps.verify(path), {"model": "sir", "runs": 3, "layout": "compact"}
    assert archive.info()["format_version"] == 2
    assert_same_steps(archive, record(None, **options, t_end=2))
    assert_same_steps(record(path, **options, t_end=3), record(None, **options, t_end=3))
