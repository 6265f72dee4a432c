"""The commands as a user runs them."""

import csv
import io
import json
import subprocess
import sys

import h5py
import pytest
from helpers import assert_refused, cli

RECORD = ("record", "dimerization", "--t-end", 160, "--runs", 2000, "--seed", 1)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "d.h5"
    done = cli(*RECORD, "-o", path)
    assert (done.returncode, done.stdout) == (0, "")
    return path


def test_the_papers_example(archive):
    ask = ("analyze", archive, "-c", "steady", "-m", "tf,aps", "--of", "S1", "--burn-in", 10)
    tf, aps = rows = json.loads(cli(*ask, "--format", "json").stdout)
    assert all(abs(row["estimate"] - 0.983318) < 4 * row["stderr"] for row in rows)
    assert (tf["gain"], tf["runs"], tf["note"]) == (1, 2000, None)
    assert 14 < aps["gain"] < 22
    written = list(csv.DictReader(io.StringIO(cli(*ask, "--format", "csv").stdout)))
    assert [float(row["estimate"]) for row in written] == [tf["estimate"], aps["estimate"]]


def test_info(archive):
    facts = json.loads(cli("info", archive, "--format", "json").stdout)
    with h5py.File(archive) as file:
        assert facts["steps"] == len(file["steps/dwell"])
    assert [facts[k] for k in ("runs", "seed", "layout", "format_version")] == [2000, 1, "full", 1]
    assert "k3*S1*(S1 - 1)" in cli("info", "dimerization").stdout


def test_until_prints_its_estimate(tmp_path):
    done = cli(
        *RECORD,
        "-o",
        tmp_path / "u",
        "--until",
        0.01,
        "--of",
        "S1",
        "-m",
        "aps",
        "--format",
        "json",
    )
    assert "Reached 0.01" in done.stderr
    assert [row["method"] for row in json.loads(done.stdout)] == ["aps"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--of", "s1"], ["Did you mean 'S1'"]),
        (["--of", "S1 +"], ["Cannot read the expression"]),
        (["--burn-in", 200], ["--burn-in 200", "160"]),
        (["-c", "course", "--times", "1,x"], ["--times", "'x'"]),
        (["-c", "corse"], ["Did you mean 'course'"]),
        (["-m", "apss"], ["Did you mean 'aps'"]),
        (["--times", 1, "--times", 999], ["--times 999"]),
        (["-o", "plot.png"], ["--plot"]),
        (["-o", "table.xlsx"], [".csv"]),
        (["nowhere.h5"], ["No such archive"]),
    ],
)
def test_a_bad_question(archive, arguments, words):
    assert_refused(cli("analyze", archive, *arguments), *words)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.xml"], ["missing.xml"]),
        (["dimerisation"], ["Did you mean 'dimerization'"]),
        (["sir", "--set", "betta=1"], ["Did you mean 'beta'"]),
        (["sir", "--set", "beta"], ["NAME=VALUE"]),
        (["sir", "--runs", 0], ["--runs"]),
    ],
)
def test_a_bad_recording_leaves_nothing(tmp_path, arguments, words):
    assert_refused(cli("record", *arguments, "-o", "a.h5", "--t-end", 1, cwd=tmp_path), *words)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten(archive, tmp_path):
    (tmp_path / "notes.h5").write_text("notes")
    with h5py.File(tmp_path / "theirs.h5", "w") as file:
        file["x"] = 1
    before = {path: path.read_bytes() for path in (*tmp_path.iterdir(), archive)}
    for path in before:
        assert_refused(cli(*RECORD, "--set", "k1=6", "-o", path), path.name)
    assert_refused(cli(*RECORD, "-o", tmp_path), "holds other files")
    assert_refused(cli("analyze", archive, "-o", archive), "left alone")
    assert {path: path.read_bytes() for path in (*tmp_path.iterdir(), archive)} == before


@pytest.mark.parametrize(
    "command",
    [
        ["analyze", "--of", "S1", "-m", "tf", "-o", "out.csv"],
        ["analyze", "--of", "S1", "-m", "tf", "-o", "out.json"],
        ["analyze", "--of", "S2", "-m", "tf", "-o", "out.txt"],
        ["export", "--run", 0, "-o", "out.csv"],
    ],
)
def test_a_table_replaces_only_an_earlier_one(archive, tmp_path, command):
    for _ in range(2):
        assert cli(*command, archive, cwd=tmp_path).returncode == 0
    (tmp_path / command[-1]).write_text("time,estimate\n1,2\n")
    assert_refused(cli(*command, archive, cwd=tmp_path), "left alone")
    assert (tmp_path / command[-1]).read_text() == "time,estimate\n1,2\n"


def modules_loaded_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "allsteps", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip().split(".")[0] for line in lines}


def test_commands_import_only_what_they_use(archive):
    assert not modules_loaded_by("--help") & {"numpy", "numba", "h5py", "pandas"}
    loaded = modules_loaded_by("analyze", archive, "--of", "S1")
    assert "analyzer" in loaded
    assert not loaded & {"recorder", "libsbml", "antimony", "pandas", "matplotlib", "dask"}


@pytest.mark.parametrize("name", ["analyzer", "recorder", "schemas"])
def test_a_script_that_hides_one_of_our_packages_is_told_so(tmp_path, name):
    (script := tmp_path / f"{name}.py").write_text("import allsteps\nallsteps.load_model('sir')\n")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert str(script) in done.stderr.splitlines()[-1]
    assert "Rename it" in done.stderr
