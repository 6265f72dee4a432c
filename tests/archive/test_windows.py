"""How Windows treats open files and Ctrl-C, imitated."""

import _thread
import errno
import os
import signal
import sys
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path

import pytest
from archiving import SHORT, failure, record

import allsteps
from allsteps import AllstepsError
from recorder.worker import Worker
from recorder.writing.shard_writer import ShardWriter
from schemas.parallel import Pool

pytestmark = pytest.mark.usefixtures("short_pauses")


def is_open(path):
    """In this process, by the links that Linux keeps."""
    return any(os.path.realpath(link) == str(path) for link in Path("/proc/self/fd").iterdir())


LINUX = pytest.mark.skipif(sys.platform != "linux", reason="needs to see which files are open")


@pytest.fixture
def windows(monkeypatch):
    """A file that is open cannot be replaced or deleted. Returns the names that this hit."""
    denied = []

    def guarded(real):
        def call(*paths, **options):
            if is_open(Path(paths[-1]).absolute()):
                denied.append(Path(paths[-1]).name)
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[-1]))
            return real(*paths, **options)

        return call

    monkeypatch.setattr(os, "replace", guarded(os.replace))
    # The library has its own way with the lease on Windows.
    unlink, strict = Path.unlink, guarded(Path.unlink)
    monkeypatch.setattr(
        Path, "unlink", lambda p, **o: (unlink if ".lease" in p.name else strict)(p, **o)
    )
    return denied


@LINUX
def test_no_parts_stay_where_a_held_lock_cannot_be_deleted(tmp_path, windows):
    record(tmp_path / "runs.h5", **SHORT)
    assert windows == [".lock"] and list(tmp_path.iterdir()) == [tmp_path / "runs.h5"]


@LINUX
def test_no_parts_stay_where_a_deleted_file_lingers_until_it_is_closed(tmp_path, monkeypatch):
    rmdir = Path.rmdir

    def as_on_nfs(folder):
        if is_open(f"{folder / '.lock'} (deleted)"):
            raise failure(errno.ENOTEMPTY)
        rmdir(folder)

    monkeypatch.setattr(Path, "rmdir", as_on_nfs)
    record(tmp_path / "runs.h5", **SHORT)
    assert list(tmp_path.iterdir()) == [tmp_path / "runs.h5"]


@LINUX
@pytest.mark.parametrize(("name", "read"), [("runs", "runs/manifest.json"), ("runs.h5",) * 2])
def test_a_writer_waits_for_a_reader_to_let_go(tmp_path, windows, monkeypatch, name, read):
    path = record(tmp_path / name, t_end=4, runs=2).path
    with (tmp_path / read).open("rb") as reader:
        with pytest.raises(AllstepsError, match="Another program may have it open"):
            record(path, **SHORT)
        assert allsteps.open_archive(path).runs == 2
        monkeypatch.setattr("schemas.archive.filesystem.time.sleep", lambda pause: reader.close())
        assert allsteps.verify(record(path, **SHORT)).runs == 6
    assert list(tmp_path.iterdir()) == [tmp_path / name]


@LINUX
def test_a_shard_that_cannot_be_deleted_does_not_fail_the_packing(tmp_path, windows, caplog):
    record(tmp_path / "runs.h5.parts", **SHORT, layout="compact")
    with (tmp_path / "runs.h5.parts" / "shard-000000.h5").open("rb"):
        assert allsteps.verify(record(tmp_path / "runs.h5", **SHORT)).runs == 6
    assert "Cannot delete" in caplog.text
    record(tmp_path / "runs.h5", **SHORT)
    assert list(tmp_path.iterdir()) == [tmp_path / "runs.h5"]


def test_what_the_system_leaves_in_a_folder_is_nobodys_work(tmp_path):
    for name in (".DS_Store", ".nfs000000001", "Thumbs.db"):
        (tmp_path / name).touch()
    assert record(tmp_path, **SHORT).runs == 6


@pytest.mark.parametrize("waiting", ["recording", "packing", "analysis"])
def test_ctrl_c_is_seen_by_a_wait_that_it_does_not_wake(tmp_path, monkeypatch, waiting):
    handled, outcomes = threading.Event(), []

    def on_interrupt(*arguments):
        handled.set()
        raise KeyboardInterrupt

    def endless(*arguments):
        time.sleep(0.1)
        # As on Windows, this only sets a flag for the main thread to find.
        _thread.interrupt_main()
        outcomes.append(handled.wait(20))
        raise CancelledError

    source, before = record(tmp_path / "a", **SHORT), signal.signal(signal.SIGINT, on_interrupt)
    monkeypatch.setattr(Worker, "__call__", endless)
    monkeypatch.setattr(ShardWriter, "write", endless)
    try:
        with pytest.raises(KeyboardInterrupt), Pool(1) as pool:
            if waiting == "recording":
                record(tmp_path / "b", **SHORT)
            elif waiting == "packing":
                allsteps.pack(source, tmp_path / "b")
            else:
                list(pool.map(endless, [0]))
    finally:
        signal.signal(signal.SIGINT, before)
    assert outcomes == [True]
