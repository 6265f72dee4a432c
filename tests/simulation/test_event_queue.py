"""Delayed events wait in a queue that grows, and that a paused run takes with it."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import HERE, assert_same_steps

import allsteps
from allsteps import AllstepsError
from recorder import worker

# Each arrival queues an event, whose number is assigned when it is carried out.
ARRIVALS = """
species X, made
=> N; {rate}
N = 0; X = 0; made = 0
at (N > 0): N = 0, made = made + 1
at {delay} after (N > 0){options}: X = made
"""


def record(model, path, **options):
    return allsteps.record(model, path, **{"seed": 1, "layout": "compact", "workers": 1} | options)


def test_thousands_wait_and_come_out_in_order_of_time(tmp_path):
    model = ARRIVALS.format(rate=1000, delay="9 + 3*sin(made)", options="")
    run = record(model, tmp_path / "a", t_end=20, runs=1).run(0)
    queued = run.time[run.made.diff() > 0].to_numpy()
    due = queued + 9 + 3 * np.sin(np.arange(len(queued)))
    order = np.argsort(due)[: np.count_nonzero(due <= 20)]
    done = run[run.X.diff().fillna(0) != 0]
    assert len(queued) - len(order) > 8000
    np.testing.assert_array_equal(done.X, order)
    np.testing.assert_allclose(done.time, due[order], rtol=1e-12)


def test_cancelled_events_take_no_room(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "_MOST_ROWS", 1)
    model = ARRIVALS.format(rate=1000, delay=100, options=", persistent=false")
    model += "at 15 after (time > 0): X = 7"
    run = record(model, tmp_path / "a", t_end=20, runs=1).run(0)
    assert set(run.X[run.time < 15]) == {0}
    assert set(run.X[run.time > 15.1]) == {7}
    with h5py.File(sorted((tmp_path / "a").glob("shard-*"))[-2]) as file:
        assert file["unfinished/memory"].size < 2000


def test_any_number_may_fall_due_at_once(tmp_path):
    model = ARRIVALS.format(rate=1000, delay="32 - time", options="").replace("N; 1000", "N; k")
    model += "k = 1000\nat (time >= 15): k = 0"
    run = record(model, tmp_path / "a", t_end=33, runs=1).run(0)
    assert run.X.iloc[-1] + 1 == run.made.iloc[-1] > 14_000


def test_the_limit_is_stated(tmp_path):
    events = "\n".join(["at 1e9 after (N > 0): X = 1"] * 64)
    model = f"species X\n=> N; 1\nN = 0; X = 0\nat (N > 0): N = 0\n{events}"
    assert record(model, tmp_path / "a", t_end=15_000, runs=1).runs == 1
    with pytest.raises(AllstepsError, match="overfills the queue, which holds 1,048,576"):
        record(model, tmp_path / "b", t_end=18_000, runs=1)


def test_a_long_queue_is_resumed(tmp_path, monkeypatch):
    model, options = ARRIVALS.format(rate=300, delay=10, options=""), {"t_end": 20, "runs": 20}
    whole = record(model, tmp_path / "whole", **options)
    monkeypatch.setattr(worker, "_MOST_ROWS", 1 << 15)
    with pytest.raises(AllstepsError, match="step limit"):
        record(model, tmp_path / "resumed", max_steps=7000, **options)
    assert_same_steps(whole, record(model, tmp_path / "resumed", **options))


def test_the_first_release_left_a_queue_that_is_resumed(tmp_path):
    path = shutil.copytree(HERE / "simulation/released/unfinished-queue", tmp_path / "resumed")
    model, options = ARRIVALS.format(rate=30, delay="9 + 3*sin(made)", options=""), {"t_end": 150}
    with h5py.File(path / "shard-000000.h5") as file:
        assert file["unfinished/memory"][0, 1] > 200
    resumed = record(model, path, runs=2, **options)
    assert_same_steps(resumed, record(model, tmp_path / "whole", runs=2, **options))
