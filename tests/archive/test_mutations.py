"""Mutations of valid logs and of an archive's JSON give a result or a clear error.

ALLSTEPS_MUTATIONS=5000 tries more of them, and NUMBA_BOUNDSCHECK=1 with an empty ALLSTEPS_CACHE
makes any index that is out of range in a kernel an error.
"""

import gzip
import hashlib
import json
import os
import random
import re
import shutil
from contextlib import suppress

import h5py
import jsonschema
import numpy as np
import pytest
from archiving import FROZEN, schema

import allsteps
from allsteps import AllstepsError
from schemas.errors import DamageError
from schemas.model.serialization import model_from_json

TRIALS = int(os.environ.get("ALLSTEPS_MUTATIONS", "16"))
VALUES = [
    *(None, True, False, 0, 1, 2, 3, -1, 300, 2**31, 2**53, 2**63, 2**64, 10**400),
    *(0.5, -0.5, 1e308, 5e-324, float("nan"), float("inf")),
    *("", "X", "k", "L", "time", "add", "if", "nan", "full", "dependency", "..", "a/b", "\0", "κ"),
    *([], [0], [[]], ["time"], [1, 0, 4], [0, 2**63], {}, {"X": 1}, {"k": 0}, {"name": "X"}),
]


def places(document):
    """Every container in a document, with each of its keys."""
    for key in list(document) if isinstance(document, dict) else range(len(document)):
        yield document, key
        if isinstance(document[key], dict | list):
            yield from places(document[key])


def mutated(document, chance):
    root = [json.loads(json.dumps(document))]
    (holder, key), (other, other_key) = chance.choices(list(places(root)), k=2)
    value = json.loads(json.dumps(chance.choice([chance.choice(VALUES), other[other_key]])))
    kind = chance.randrange(6)
    if kind == 0 and holder is not root:
        del holder[key]
    elif kind == 1 and isinstance(holder, list):
        holder.insert(key, json.loads(json.dumps(holder[key])))
    elif kind == 1:
        holder[str(value)] = holder.pop(key)
    elif kind < 4 and type(holder[key]) is int:
        holder[key] += chance.choice([-2, -1, 1, 2, 7])
    else:
        holder[key] = value
    return root[0]


def is_read(model):
    try:
        model_from_json(json.dumps(model).encode())
    except (ValueError, OverflowError):
        return False
    return True


def read_part(folder, part):
    if part == "manifest":
        manifest = json.loads((folder / "manifest.json").read_text())
        del manifest["sha256"]
        return manifest
    with h5py.File(folder / "shard-000000.h5") as shard:
        return json.loads(shard["model"][:].tobytes() if part == "model" else shard.attrs[part])


def write_part(folder, part, document):
    """With the checksums renewed, so that only the parser can object."""
    text = json.dumps(document, sort_keys=part == "manifest").encode()
    digest = hashlib.sha256(text).hexdigest()
    if part == "manifest":
        signed = document | {"sha256": digest} if isinstance(document, dict) else document
        (folder / "manifest.json").write_text(json.dumps(signed))
        return
    for path in folder.glob("*.h5"):
        with h5py.File(path, "r+") as shard:
            if part == "model":
                del shard["model"]
                shard["model"] = np.frombuffer(text, np.uint8)
                shard.attrs["model_sha256"] = np.bytes_(digest)
            else:
                shard.attrs[part] = np.bytes_(text)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FROZEN / "models" / "events", tmp_path / "events")


def uses(folder, model):
    copy = folder.with_name("copy.h5")
    yield lambda: str(allsteps.open_archive(folder).model)
    yield lambda: json.dumps(allsteps.open_archive(folder).info(), allow_nan=False)
    yield lambda: allsteps.open_archive(folder).run(1)
    yield lambda: allsteps.verify(folder)
    yield lambda: allsteps.analyze(folder, ["course", "distribution"], method="tf", workers=1)
    yield lambda: allsteps.pack(folder, copy, layout="full", overwrite=True, workers=1)
    yield lambda: allsteps.pack(folder, copy, salvage=True, overwrite=True, workers=1)
    yield lambda: allsteps.record(model, folder, t_end=4, runs=5, max_steps=1000, workers=1)


@pytest.mark.parametrize("part", ["model", "settings", "manifest"])
def test_every_use_survives_mutated_json(folder, tmp_path, part, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    model, document = allsteps.load_model(FROZEN / "models" / "events.ant"), read_part(folder, part)
    chance, outcomes = random.Random(1), set()
    for trial in range(TRIALS):
        work = shutil.copytree(folder, tmp_path / "work" / "events")
        changed = mutated(document, chance)
        # Most mutations of a model stop at the parser, and it is the others that reach kernels.
        while part == "model" and trial % 2 and not is_read(changed):
            changed = mutated(document, chance)
        write_part(work, part, changed)
        for use in uses(work, model):
            try:
                use()
                outcomes.add("result")
            except AllstepsError:
                outcomes.add("error")
            except Exception as error:
                error.add_note(f"Trial {trial}: {changed}")
                raise
        shutil.rmtree(work.parent)
    assert outcomes == {"result", "error"}


def test_mutated_versions_are_shown_or_refused(folder):
    document, chance, shown = read_part(folder, "software"), random.Random(1), 0
    for _ in range(2 * TRIALS):
        write_part(folder, "software", mutated(document, chance))
        with suppress(DamageError):
            software = allsteps.open_archive(folder).info()["software"]
            assert "allsteps" in software and {*map(type, software.values())} == {str}
            shown += 1
    assert 0 < shown < 2 * TRIALS


def test_no_model_is_read_that_the_schema_forbids(folder):
    document, chance, read = read_part(folder, "model"), random.Random(2), 0
    validator = jsonschema.Draft202012Validator(schema("model"))
    for _ in range(20 * TRIALS):
        if is_read(changed := mutated(document, chance)):
            read += 1
            assert [error.message for error in validator.iter_errors(changed)] == []
    assert 0 < read < 10 * TRIALS


@pytest.mark.parametrize(
    ("part", "path", "value", "words"),
    [
        ("model", ("reactions", 0, "law"), -1, "row of a formula"),
        ("model", ("reactions", 0, "products"), {"k": 1}, "'k' is used but not defined"),
        ("model", ("events", 0, "assignments"), {"cell": 0}, "not those of its model"),
        ("model", ("species", 1, "name"), "X", "one name"),
        ("model", ("reactions", 1, "name"), "birth", "one name"),
        ("model", ("reactions",), [], "not those of its model"),
        ("settings", ("t_end",), 5, "end time"),
        ("settings", ("origins",), [[1, 0, 3]], "origins"),
        ("manifest", ("settled",), 5, "'settled'"),
        ("manifest", ("shards",), {"..\\x.h5": [0, 3]}, "file in its folder"),
        ("software", ("allsteps",), 1, "'allsteps'"),
    ],
)
def test_json_that_contradicts_the_archive_is_damage(folder, part, path, value, words):
    holder = document = read_part(folder, part)
    write_part(folder, part, document)
    assert allsteps.verify(folder).runs == 4
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    write_part(folder, part, document)
    with pytest.raises(DamageError, match=words):
        allsteps.open_archive(folder)


LOGS = [
    b"time,S1,S2\n0,0,0\n0.25,1,0\n0.375,2,0\n0.4,0,1\n0.71,1,1\n0.9,0,1\n1,0,1\n",
    b'Title\r\nrun;"t";[S1];[S2]\r\n1;0;0;0\r\n1;0,2;1;0\r\n1;1;1;0\r\n2;0,3;1;0\r\n2;1;1;0\r\n',
    b"# time S1 S2 rep\n0 0 0 a\n0.1 1 0 a\n0.5 0 0 a\n0 0 0 b\n0.4 1 0 b\n0.6 2 0 b\n",
]
PIECES = [
    *(bytes([byte]) for byte in b",;\t| \n\r\"'#%[]-.e01\0\x0b\x0c\x1a\x1c\x85\xa0\xff"),
    *b"inf -inf nan NA True 1e308 1e400 1e-320 1e39 0x1 1_0 time run S1 \xef\xbb\xbf".split(),
    *(b"9" * 19, b"9" * 400, b"9" * 5000, b"," * 3000, b" " * 20_000, b"\x1f\x8b", b"\xff\xfe"),
    *("\u0663".encode(), "\u2028".encode(), b"<?xml encoding='hex'?>"),
]


def mutated_log(chance):
    data = chance.choice(LOGS)
    for _ in range(chance.choice([1, 1, 2, 4])):
        kind, at = chance.randrange(6), chance.randrange(len(data) + 1)
        if kind < 2:
            data = data[:at] + chance.choice(PIECES) + data[at + chance.randrange(4) :]
        elif kind == 2:
            data = data.replace(data[at : at + chance.randint(1, 3)] or b"0", chance.choice(PIECES))
            data = data[:100_000]
        elif kind == 3:
            lines = data.splitlines(keepends=True) or [b""]
            lines[chance.randrange(len(lines))] = chance.choice([b"", *lines])
            data = b"".join(lines)
        elif kind == 4:
            cells = re.split(rb"([\w.]+)", data + b"0")
            cells[chance.randrange(1, len(cells), 2)] = chance.choice(PIECES)
            data = b"".join(cells).removesuffix(b"0")
        else:
            data = data[:at] + data[at + chance.choice([1, 5, 1000]) :]
    if chance.random() < 0.05:
        data = gzip.compress(data, mtime=0)[: chance.choice([None, 5, -3, -12])]
    return data


def test_a_mutated_log_gives_an_intact_archive_or_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    model, log = allsteps.load_model("dimerization"), tmp_path / "log.csv"
    chance, imported = random.Random(1), 0
    for _ in range(10 * TRIALS):
        log.write_bytes(data := mutated_log(chance))
        options = {"t_end": chance.choice([None, None, 1]), "overwrite": True, "workers": 1}
        try:
            try:
                archive = allsteps.import_runs(model, log, tmp_path / "runs.h5", **options)
            except DamageError:
                raise
            except AllstepsError:
                continue
            imported += bool(allsteps.verify(archive))
        except Exception as error:
            error.add_note(f"{data[:500]} {options}")
            raise
    assert 0 < imported < 10 * TRIALS
