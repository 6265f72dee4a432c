import pytest
from helpers import assert_same_steps

import allsteps

EXACT = 0.98331833554


@pytest.fixture
def record(tmp_path):
    def run(name="a.h5", **options):
        usual = {"t_end": 160, "seed": 1, "of": "S1", "burn_in": 10}
        return allsteps.record("dimerization", tmp_path / name, **usual | options)

    return run


def test_it_stops_soon_after_the_interval_is_narrow_enough(record):
    archive = record(until=0.002, method="tf")
    (row,) = archive.result.itertuples()
    assert archive.converged
    assert 0.0014 < (row.high - row.low) / 2 / row.estimate < 0.002
    assert abs(row.estimate - EXACT) < 4 * row.stderr
    assert_same_steps(archive, record("plain", runs=archive.runs, of=None, burn_in=None))
    assert record(until=0.002, method="tf").runs == archive.runs


def test_without_a_method_the_best_decides(record):
    archive = record(until=0.0005)
    assert archive.result.method.tolist() == ["cv"]
    assert archive.runs < 100


def test_the_cap(record, caplog):
    archive = record(until=0.002, method="tf", runs=100)
    assert (archive.runs, archive.converged) == (100, False)
    assert "Did not reach" in caplog.text


def test_drift_ends_it_at_once(record, caplog):
    archive = record(until=0.5, of="S2")
    assert (archive.runs, archive.converged) == (32, False)
    assert "still drifting" in caplog.text


def test_the_papers_rule_comes_with_a_caution(record, caplog):
    assert (record(until=0.001, stop_rule="eta").result.eta < 0.001).all()
    assert "eta is no error bar" in caplog.text


@pytest.mark.parametrize("options", [{"of": "S9"}, {"of": None}, {"burn_in": 160}, {"until": None}])
def test_a_bad_question_is_refused_before_recording(record, tmp_path, options):
    with pytest.raises(allsteps.AllstepsError):
        record(**{"until": 0.01} | options)
    assert not list(tmp_path.iterdir())
