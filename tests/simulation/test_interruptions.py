"""Every method stays exact, and gives the same runs, while events and inputs interrupt it."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_steps
from scipy import stats

import allsteps
from recorder import worker
from recorder.simulators import SIMULATORS
from recorder.simulators.direct import simulator as direct
from schemas.archive.catalog import Catalog

RARE = 1e-4
NETWORK = """
make: => A; 40*k{input}
pair: 2 A => B; 0.01*k*A*(A - 1){input}/V
bind: A + B => C; 0.02*A*B/V
split: C => A + B; C*(1 + k)
sate: B => ; 9*B/(B + 3*k{input})
lose: A => ; 0.3*A
fade: C => ; 0.2*C
A = 30; B = 0; C = 0; k = 1; V = 1; last = 0
at (time % 7 == 2.1): k = 2
at 0.4 after (C > 12), persistent=false, priority=1: k = 0.5
at 0.4 after (C > 12), persistent=false, priority=1: k = 0.7
at (time - last >= 5 && A > 25): last = time, V = 3 - V, A = floor(A/2)
at (B > 9 + 4*sin(time)): B = 2
"""
EVENTS = NETWORK.format(input="")
INPUTS = NETWORK.format(input="*(0.05 + exp(3*sin(2*(time - last)))/9)")


@pytest.fixture(params=SIMULATORS)
def record(request, tmp_path):
    def record(model, name="runs", **options):
        usual = {"t_end": 300, "runs": 6, "seed": 1, "layout": "compact", "workers": 1}
        return allsteps.record(model, tmp_path / name, method=request.param, **usual | options)

    return record


def p_values(archive, scale):
    """By the time change: the integral of the total rate between firings is exponential."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    catalog, gaps, expected, fired = Catalog.open(Path(archive)), [], 0.0, 0
    for steps in catalog.read():
        values = steps.values()
        times = (steps.time + steps.dwell * (node + 1) / 2 for node in nodes)
        rates = [catalog.network.propensities_at(values, time) for time in times]
        hazards = scale * steps.dwell * np.tensordot(weights / 2, rates, 1)
        gaps.append(np.diff(hazards.sum(axis=0).cumsum()[steps.reaction >= 0]))
        expected = expected + hazards.sum(axis=1)
        fired = fired + np.bincount(steps.reaction[steps.reaction >= 0], minlength=len(hazards))
    squares = ((fired - expected) ** 2 / expected).sum()
    return stats.kstest(np.hstack(gaps), "expon").pvalue, stats.chi2.sf(squares, len(fired))


@pytest.mark.parametrize("model", [EVENTS, INPUTS], ids=["events", "inputs"])
def test_steps_follow_the_rates(record, model):
    archive = record(model)
    allsteps.verify(archive)
    assert min(p_values(archive, 1)) > RARE > max(p_values(archive, 1.03))


def test_a_stay_that_an_event_cuts_short_keeps_the_draw_of_the_whole_stay(record):
    model = "=> X; 1\nX => ; X\nX = 9\nat (time % 0.1 == 0): X = 9"
    draws = np.hstack([steps.uniform for steps in Catalog.open(Path(record(model))).read()])
    assert stats.kstest(draws, "uniform").pvalue > RARE > stats.kstest(draws**1.1, "uniform").pvalue


@pytest.mark.parametrize("model", [EVENTS, INPUTS], ids=["events", "inputs"])
def test_runs_do_not_depend_on_lanes_workers_or_pauses(record, model, monkeypatch):
    whole = record(model, runs=5, t_end=150)
    assert_same_steps(whole, record(model, "few", runs=2, t_end=150), runs=2)
    monkeypatch.setattr(worker, "_MOST_ROWS", 1)
    with pytest.raises(allsteps.AllstepsError, match="step limit"):
        record(model, "paused", runs=5, t_end=150, workers=2, max_steps=5000)
    assert_same_steps(whole, record(model, "paused", runs=5, t_end=150, workers=2))


@pytest.mark.parametrize("model", [EVENTS, INPUTS], ids=["events", "inputs"])
def test_the_generated_loop_gives_the_steps_of_the_tables(tmp_path, model, monkeypatch):
    generated = allsteps.record(model, tmp_path / "a", t_end=30, runs=20, seed=1)
    monkeypatch.setattr(direct, "_LARGEST_GENERATED", 0)
    assert_same_steps(generated, allsteps.record(model, tmp_path / "b", t_end=30, runs=20, seed=1))
