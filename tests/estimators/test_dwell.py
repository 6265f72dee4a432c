import numpy as np
import pytest
from helpers import z_scores
from scipy.stats import poisson

import allsteps
from schemas.results import Caution

TELEGRAPH = "=> G; (1 - G)/2\nG => ; G\nG = 0"


@pytest.mark.parametrize(("runs", "t_end"), [(1, 30_000), (100, 300)])
def test_a_telegraph_promoter(ask, runs, t_end):
    table = ask(TELEGRAPH, t_end, runs, "dwell", of="G == 1")
    assert table.statistic.tolist() == ["mean_in", "mean_out", "rate"]
    exact = np.array([1, 2, 1 / 3])
    assert np.abs(z_scores(table, exact)).max() < 4
    assert np.abs(z_scores(table, 1.1 * exact)).min() > 4
    assert table.best.all()


def test_runs_as_short_as_a_spell_give_its_length_but_no_steady_rate(ask):
    table = ask(TELEGRAPH, 1, 10_000, "dwell", of="G == 1")
    means, rate = table[:2], table.iloc[2]
    assert np.abs(z_scores(means, [1, 2])).max() < 4
    # No spell that was seen whole is longer than the run, and their mean is under half of it.
    assert np.abs(z_scores(means, 0.5)).min() > 10
    assert means.best.all()
    assert Caution.DRIFTING.value in rate.note


def test_spells_need_not_be_exponential_if_the_runs_start_at_steady_state(ask):
    model = "=> X; 5\nX => ; X\nX = poisson(5)"
    table = ask(model, 0.5, 20_000, "dwell", of=["X >= 8", "X == 5"], burn_in=0)
    shares = poisson.sf(7, 5), poisson.pmf(5, 5)
    rates = 5 * poisson.pmf(7, 5), 10 * poisson.pmf(5, 5)
    exact = np.ravel([(p / r, (1 - p) / r, r) for p, r in zip(shares, rates, strict=True)])
    assert np.abs(z_scores(table, exact)).max() < 4
    assert np.abs(z_scores(table, 1.2 * exact)).min() > 4


def test_spells_of_two_stages_that_begin_with_the_runs_are_said_to_drift(ask):
    table = ask(
        "A => B; A\nB => C; B\nC => A; C\nA = 1; B = 0; C = 0", 1, 4000, "dwell", of="C == 0"
    )
    assert z_scores(table[:1], 2)[0] > 4
    assert Caution.DRIFTING.value in table.note[0]


@pytest.mark.parametrize("block_size", [None, 7])
def test_an_event_may_end_a_spell(ask, block_size):
    model = "=> X; 2\nX = 0\nat (X >= 3): X = 0"
    table = ask(model, 100, 12, "dwell", of=["X >= 1", "X == 3"], block_size=block_size)
    assert np.abs(z_scores(table[:3], [1, 1 / 2, 2 / 3])).max() < 4
    # The state that the event undoes is entered, and lasts no time.
    assert table.estimate[3] == 0
    assert np.abs(z_scores(table[4:], [3 / 2, 2 / 3])).max() < 4


def test_what_was_never_seen_gets_a_bound(ask):
    never = ask(TELEGRAPH, 10, 20, "dwell", of="G > 1", burn_in=0)
    assert never.estimate.isna().tolist() == [True, True, False]
    causes = Caution.NO_SPELL, Caution.ENDLESS_SPELL, Caution.NEVER_SEEN
    assert never.note.tolist() == [cause.value for cause in causes]
    assert never.low[1] == pytest.approx(10)
    assert never.high[2] == pytest.approx(np.log(40) / 200)
    assert not never.best.any()


def test_a_single_spell_is_not_trusted(ask):
    table = ask("G => ; G\nG = 1", 50, 1, "dwell", of="G == 1", burn_in=0)
    assert table.estimate[0] > 0
    assert not table.best.any()


@pytest.mark.parametrize(
    ("of", "words"), [(None, "needs a condition"), ("G", "'G' is not one"), ("time > 1", "not one")]
)
def test_it_needs_a_condition_on_the_state(ask, of, words):
    with pytest.raises(allsteps.AllstepsError, match=words):
        ask(TELEGRAPH, 5, 2, "dwell", of=of)
