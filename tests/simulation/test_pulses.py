"""A rate that is constant between known times is recorded as events, and analyzed as they are."""

import shutil

import numpy as np
import pytest
from helpers import HERE, assert_same_steps, z_scores

import allsteps
from allsteps import AllstepsError
from recorder.simulators.pulses import with_pulses_as_events
from schemas.expressions.trees import TIME, bind, number, substitute

PULSE = """
J: => X; piecewise(k, time >= on && time < 2, 1)
X => ; X
X => X + P; X
X = 0; P = 0; k = 9; on = 1
"""


def mean_at_3(k):
    return (1 - np.exp(-3)) + (k - 1) * (np.exp(-1) - np.exp(-2))


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return allsteps.record(PULSE, tmp_path_factory.mktemp("pulse"), t_end=3, runs=4000, seed=1)


def test_the_estimators_that_suit_events_are_exact(archive):
    allsteps.verify(archive)
    table = allsteps.analyze(archive, "course", of="X", times=3, method="tf,cv")
    assert np.abs(z_scores(table, mean_at_3(9))).max() < 4 < z_scores(table, mean_at_3(8.8))[1]
    assert table.gain[1] > 10
    made = allsteps.analyze(archive, "course", of="P", times=3, method="virtual")
    assert abs(z_scores(made, 3 + 8 - mean_at_3(9))[0]) < 4


def test_the_height_of_a_pulse_has_a_derivative_and_its_time_is_refused(archive):
    table = allsteps.analyze(archive, "course", of="X", times=3, wrt="k").dropna(subset="parameter")
    slope = mean_at_3(10) - mean_at_3(9)
    assert np.abs(z_scores(table, slope)).max() < 4 < np.abs(z_scores(table, 1.3 * slope)).max()
    with pytest.raises(AllstepsError, match="not smooth"):
        allsteps.analyze(archive, "course", of="X", times=3, wrt="on")


def test_it_is_extended_from_the_file_or_from_its_own_model(archive, tmp_path):
    allsteps.record(PULSE, tmp_path, t_end=3, runs=5, seed=1)
    allsteps.record(PULSE, tmp_path, t_end=3, runs=10)
    assert_same_steps(archive, allsteps.record(archive.model, tmp_path, t_end=3, runs=20), runs=20)


def test_an_archive_that_the_first_release_thinned_goes_on_as_it_began(tmp_path):
    path = shutil.copy(HERE / "simulation/released/thinned-pulse.h5", tmp_path)
    allsteps.verify(path)
    extended = allsteps.record(PULSE, path, t_end=3, runs=3000)
    allsteps.verify(extended)
    assert_same_steps(extended, HERE / "simulation/released/thinned-pulse.h5", runs=20)
    table = allsteps.analyze(extended, "course", of="X", times=3)
    assert table.method.tolist() == ["tf", "cv"]
    assert abs(z_scores(table, mean_at_3(9))).max() < 4


@pytest.mark.parametrize(
    ("law", "pulses"),
    [
        ("piecewise(k, time % 2.4 < 1.1, 0)*X", 1),
        ("piecewise(1, time < 1, 2, time < 2, 3, time < 4.5, 0)", 1),
        ("k*floor(time/0.7) + (sin(time) > 0.3)", 2),
        ("piecewise(k, time > 1 && X > 3, 1)", 1),
        ("piecewise(k, time - last < 0.5, 1)", 1),
        ("exp(-ceil(time)/k)", 1),
    ],
)
def test_every_stay_has_the_rate_that_the_law_gives(tmp_path, law, pulses):
    model = allsteps.load_model(
        f"J: => X; {law}\nX => ; X\nX = 4; k = 3; last = 0\nat (X == 2): last = time"
    )
    written = model._resolved
    assert len(with_pulses_as_events(written).events) == 1 + pulses
    run = allsteps.record(model, tmp_path, t_end=12, runs=1, seed=1).run(0)
    run["last"] = run.time.where((run.X == 2) & (run.X.shift() != 2)).ffill().fillna(0)
    stays = run[run.dwell > 1e-9]
    assert len(stays) > 10
    for stay in stays.to_dict("records"):
        (law,) = bind([written.reactions[0].law], {"k": 3, "X": stay["X"], "last": stay["last"]})
        for time in stay["time"] + stay["dwell"] * np.array([0.001, 0.5, 0.999]):
            assert stay["rate(J)"] == pytest.approx(
                substitute([law], {TIME: number(time)})[0].value
            )


@pytest.mark.parametrize(
    "law", ["piecewise(time, time < 1, 0)", "time > X", "time*time > 3*time", "time % 2"]
)
def test_other_rates_are_left_to_thinning(law):
    model = allsteps.load_model(f"=> X; {law}\n=> X; time > 2\nX = 0")._resolved
    assert with_pulses_as_events(model) is model
