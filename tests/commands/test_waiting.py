"""No wait is silent, and Ctrl-C ends any."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import pytest
from helpers import cli_process

import allsteps
from allsteps.api import analysis
from recorder import recording
from schemas.parallel import Pool, heartbeat

# A command that Python cannot interrupt, as when a compiler is at work in another thread.
STUCK = """
import signal, sys, threading
import allsteps.cli

@allsteps.cli.app.command()
def stuck():
    threading.Thread(target=threading.Event().wait).start()
    print("under way", flush=True)
    threading.Event().wait()

signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
sys.argv[1:] = ["stuck"]
allsteps.cli.main()
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_one_interrupt_ends_a_command_that_does_not_listen():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", STUCK], **pipes) as process:
        try:
            assert process.stdout.readline() == "under way\n"
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert "Stopped without waiting" in process.stderr.read()


def test_a_pool_that_closes_ends_its_tasks():
    begun = threading.Event()

    def endless():
        for _ in range(6000):
            heartbeat()
            begun.set()
            time.sleep(0.01)

    with Pool(1) as pool:
        future = pool.share(endless)()
        begun.wait()
    assert isinstance(future.exception(), CancelledError)


@pytest.mark.parametrize("work", ["lookahead", "simulate"])
def test_long_tasks_listen(monkeypatch, work):
    """Each of these is one task of many minutes. It is interrupted once it is under way."""
    archive, futures = allsteps.record("vilar", t_end=20, runs=1, seed=1), []

    def interrupted(future):
        futures.append(future)
        while not (future.running() or future.done()):
            time.sleep(0.01)
        time.sleep(0.3)
        raise KeyboardInterrupt

    monkeypatch.setattr("schemas.parallel.result_of", interrupted)
    with pytest.raises(KeyboardInterrupt):
        if work == "lookahead":
            allsteps.analyze(archive, of="A", method="lookahead", depth=6, burn_in=1)
        else:
            allsteps.simulate("vilar", t_end=1e6, runs=16, max_steps=1e12, workers=1)
    assert isinstance(futures[0].exception(), CancelledError)


def test_the_pilot_shows_progress(monkeypatch):
    archive, shown = allsteps.record("dimerization", t_end=2000, runs=100, seed=1), {}

    class Bar:
        def __enter__(self):
            return lambda phase: shown.setdefault(phase, []).append

        def __exit__(self, *exception):
            pass

    monkeypatch.setattr(analysis, "progress_bar", lambda wanted: Bar())
    allsteps.analyze(archive, of="S1", method="tf")
    assert list(shown) == ["pilot", "analyzing"]
    assert 0 < min(shown["pilot"]) < max(shown["pilot"]) == 1


def test_compiling_is_said_once_and_only_when_it_happens(tmp_path):
    path = allsteps.record("sir", tmp_path / "a.h5", t_end=1, runs=2, layout="compact").path
    environment = os.environ | {"ALLSTEPS_CACHE": str(tmp_path / "cache")}
    command = ["pack", path, "-o", tmp_path / "b.h5", "--overwrite"]
    said = [
        cli_process(*command, env=environment).stderr.count("Compiling kernels") for _ in range(2)
    ]
    assert said == [1, 0]


@pytest.mark.parametrize("layout", ["full", "compact"])
def test_a_large_job_says_its_size_once(tmp_path, monkeypatch, caplog, layout):
    caplog.set_level("INFO", "allsteps")
    options = {"t_end": 500, "runs": 400, "seed": 1, "layout": layout}
    allsteps.record("dimerization", tmp_path / "small", **options | {"runs": 40})
    assert "will take" not in caplog.text
    monkeypatch.setattr(recording, "LARGE_BYTES", 1e7)
    archive = allsteps.record("dimerization", tmp_path / "large", **options)
    (line,) = [message for message in caplog.messages if "will take" in message]
    sizes = [float(size.split()[-1]) * 1e6 for size in line.split(" MB")[:-1]]
    expected = [archive.info()["bytes"]] + [9 * archive.steps] * (layout == "full")
    assert sizes == pytest.approx(expected, rel=0.1)
    assert ("`layout='compact'`" in line) == (layout == "full")
