"""Events and rates that depend on time, against answers worked out by hand."""

import h5py
import numpy as np
import pytest
from helpers import assert_same_steps, z_scores
from scipy.integrate import quad

import allsteps
from allsteps import AllstepsError
from recorder.simulators import SIMULATORS

every_method = pytest.mark.parametrize("simulator", SIMULATORS)


@pytest.fixture
def simulator():
    return "direct"


@pytest.fixture
def course(tmp_path, simulator):
    def run(model, times, of="X", runs=4000, **options):
        how = {"method": simulator, "layout": "compact", "overwrite": True}
        archive = allsteps.record(model, tmp_path / "a", t_end=max(times), runs=runs, seed=1, **how)
        return allsteps.analyze(archive, "course", of=of, times=times, **{"method": "tf"} | options)

    return run


@every_method
@pytest.mark.parametrize(
    ("law", "rate"),
    [
        ("3*(1 + sin(4*time))", lambda t: 3 * (1 + np.sin(4 * t))),
        ("piecewise(8, time > 1 && time < 1.5, 0)", lambda t: 8 * (1 < t < 1.5)),
        ("500*exp(-((time - 2)/0.01)^2)", lambda t: 500 * np.exp(-(((t - 2) / 0.01) ** 2))),
        ("piecewise(6, time - floor(time) < 0.25, 1)", lambda t: 6 if t % 1 < 0.25 else 1),
        ("time*time - 2*time + 1.5", lambda t: t * t - 2 * t + 1.5),
    ],
)
def test_births_at_a_changing_rate_are_poisson(course, law, rate):
    times = [1.2, 2, 3]
    breaks = [0.25, 1, 1.25, 1.5, 1.95, 2, 2.05, 2.25]
    exact = [quad(rate, 0, t, points=[b for b in breaks if b < t])[0] for t in times]
    table = course(f"=> X; {law}\nX = 0", times, stat="mean,var")
    assert np.abs(z_scores(table, np.tile(exact, 2))).max() < 4
    assert abs(z_scores(table, 1.1 * np.tile(exact, 2))[2]) > 4


@every_method
def test_a_rate_that_depends_on_time_and_state(course):
    table = course("X => ; time*X\nX = 50", [1, 2])
    assert np.abs(z_scores(table, 50 * np.exp(-np.array([1, 4]) / 2))).max() < 4


@every_method
@pytest.mark.parametrize(
    ("events", "times", "expected"),
    [
        ("at (time >= 2): X = 5", [1.999, 2], [0, 5]),
        ("at (time == 2): X = 5", [1.999, 3], [0, 5]),
        ("at 1.5 after (time >= 2): X = 5", [3.4, 3.5], [0, 5]),
        ("at (sin(time) > 0.5): X = X + 1", [0.5, 0.53, 6.8, 6.81, 20], [0, 1, 1, 2, 4]),
        ("last = 0\nat (time - last >= 1): X = X + 1, last = time", [0.5, 7.5], [0, 7]),
        ("at (time >= 0): X = 5", [0, 1], [0, 0]),
        ("at (time >= 0), t0=false: X = 5", [0, 1], [5, 5]),
        ("at 2 after (time > 1 && time < 2): X = 5", [4], [5]),
        ("at 2 after (time > 1 && time < 2), persistent=false: X = 5", [4], [0]),
        ("at 2 after (time >= 1): X = time", [4], [1]),
        ("at 2 after (time >= 1), fromTrigger=false: X = time", [4], [3]),
        ("at (time >= 1): X = 1\nat (X == 1): X = 7", [1], [7]),
        ("at (time >= 1), priority=1: X = 1\nat (time >= 1), priority=2: X = 2", [2], [1]),
        ("at (time >= 1): X = Y, Y = X", [2], [3]),
    ],
)
def test_event_semantics(course, events, times, expected):
    table = course(f"species X, Y, Z\n=> Z; 2\nX = 0; Y = 3; Z = 0\n{events}", times, runs=3)
    assert table.estimate.tolist() == expected


@every_method
def test_equal_priorities_draw_lots(course):
    events = "\n".join(f"at (time >= 1), priority=1: X = {k}" for k in range(3))
    table = course(f"species X\n=> Y; 1\nX = 9\n{events}", [2], of=["X == 0", "X == 1", "X == 2"])
    assert np.abs(z_scores(table, 1 / 3)).max() < 4


def test_many_delayed_events_wait_at_once(course, tmp_path, monkeypatch):
    model = "species X\n=> N; 20\nN = 0; X = 0\nat (N > 0): N = 0\nat 3 after (N > 0): X = X + 1"
    model = model.replace(": X", ", fromTrigger=false: X")
    assert abs(z_scores(course(model, [5], runs=300), 40)[0]) < 4
    # The queue is part of what a shard hands on.
    monkeypatch.setattr("recorder.worker._MOST_ROWS", 1)
    small = allsteps.record(model, tmp_path / "b", t_end=5, runs=300, seed=1)
    assert small.info()["shards"] > 5
    assert_same_steps(tmp_path / "a", small)


def test_the_log_shows_the_event_and_the_new_propensity(tmp_path):
    model = "=> X; k\nX = 0; k = 50\nat (X > 1): k = 0"
    allsteps.record(model, tmp_path / "a.h5", t_end=10, runs=1, seed=1)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["steps/reaction"][:].tolist() == [0, 0, -2, -1]
        assert file["steps/propensity"][:, 0].tolist() == [50, 50, 50, 0]
        assert ((file["steps/uniform"][:] > 0) & (file["steps/uniform"][:] < 1)).all()


@every_method
def test_cv_and_virtual_are_exact_across_events(course):
    model = "=> X; k\nX => ; X\nX => X + P; X\nX = 0; P = 0; k = 5\nat (time >= 2): X = 20, k = 0"
    made = 5 * (1 + np.exp(-2)) + 20 * (1 - np.exp(-1))
    assert np.abs(z_scores(course(model, [3], of="P", method="cv,virtual"), made)).max() < 4
    table = course(model, [1, 2, 3], method="cv")
    assert np.abs(z_scores(table, [5 * (1 - np.exp(-1)), 20, 20 / np.e])).max() < 4
    assert table.gain[2] > 10


@pytest.mark.parametrize("method", ["aps", "lookahead"])
def test_hypothetical_steps_refuse_by_name(course, method):
    with pytest.raises(AllstepsError, match="event 'reset'"):
        course("=> X; 1\nX = 0\nreset: at (X > 3): X = 0", [5], method=method, runs=5)
    with pytest.raises(AllstepsError, match="'ramp' depends on time"):
        course("ramp: => X; time\nX = 0", [5], method=method, runs=5)


def test_a_fractional_assignment_is_rounded_with_one_warning(course, caplog):
    assert (
        course("species X\n=> Y; 1\nX = 5\nhalve: at (time >= 1): X = X/2", [2], runs=40).estimate[
            0
        ]
        == 3
    )
    assert caplog.text.count("'halve' assigned a fractional count") == 1
