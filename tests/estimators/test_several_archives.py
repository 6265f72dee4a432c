import pytest

import allsteps


@pytest.fixture
def record(tmp_path):
    def run(name, runs=40, **options):
        return allsteps.record("dimerization", tmp_path / name, t_end=20, runs=runs, **options)

    return run


def test_archives_that_are_alike_pool(record):
    a, b = record("a.h5", seed=1), record("b", 120, seed=2, layout="compact")
    first, second, both = (
        allsteps.analyze(x, of="S1", burn_in=2, method="tf") for x in (a, b, [a, b])
    )
    assert both.runs.tolist() == [160]
    assert both.estimate[0] == pytest.approx((first.estimate[0] + 3 * second.estimate[0]) / 4)


def test_duplicate_runs_are_refused(record):
    a = record("a.h5", seed=1)
    for other in (a, record("b", 50, seed=1)):
        with pytest.raises(allsteps.AllstepsError, match="duplicate runs"):
            allsteps.analyze([a, other])


def test_archives_that_differ_make_a_sweep(record):
    archives = [record(f"k{k}", seed=1, set={"k1": k}) for k in (2, 5, 9)]
    table = allsteps.analyze(archives, of="S1", burn_in=2, method="tf")
    assert table.archive.tolist() == [str(archive.path) for archive in archives]
    assert table.estimate.is_monotonic_increasing
    assert table.columns[-1] == "k1"
    assert table.k1.tolist() == [2, 5, 9]
