import numba
import numpy as np
import pytest
from scipy import stats

from recorder.simulators.philox import exponential, uniforms


@numba.njit
def draws(seed, run, steps, extra):
    pairs = np.empty((len(steps), 2))
    for i in range(len(steps)):
        pairs[i, 0], pairs[i, 1] = uniforms(seed, run, steps[i], extra)
    return pairs


@numba.njit
def exponentials(values):
    return np.array([exponential(u) for u in values])


@pytest.mark.parametrize(
    ("seed", "run", "step", "extra", "words"),
    [
        # Known answers of Philox4x32-10, published with Random123.
        (0, 0, 0, 0, (0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8)),
        (-1, 2**32 - 1, -1, 2**32 - 1, (0x408F276D41C83B0E, 0xA20BC7C66D5451FD)),
        (
            0x299F31D0A4093822,
            0x13198A2E,
            0x85A308D3243F6A88 - 2**64,
            0x03707344,
            (0xD16CFE0994FDCCEB, 0x5001E42024126EA1),
        ),
    ],
)
def test_known_answers(seed, run, step, extra, words):
    expected = [((word >> 12) + 0.5) / 2**52 for word in words]
    assert draws(seed, run, np.array([step]), extra)[0].tolist() == expected


def test_streams_are_uniform_and_share_nothing():
    streams = [
        draws(seed, run, np.arange(20_000), 0).ravel() for seed in (1, 2) for run in (0, 1, 2)
    ]
    assert len(np.unique(streams)) == np.size(streams)
    assert stats.kstest(np.ravel(streams), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(streams) - np.eye(6)).max() < 4 / np.sqrt(40_000)


def test_the_logarithm_is_good_to_a_few_units_in_the_last_place():
    powers = 2.0 ** -np.arange(1, 54)
    values = np.concatenate([np.random.default_rng(1).random(100_000), powers, 1 - powers])
    np.testing.assert_allclose(exponentials(values), -np.log(values), rtol=6e-16)
