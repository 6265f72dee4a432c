"""A model that another processor rounds differently is the same model."""

import numpy as np
import pytest
from archiving import SHORT, record
from helpers import assert_same_steps

import allsteps
from allsteps import AllstepsError
from schemas.expressions.trees import OPERATIONS

# In a parameter, a law, a parameter that an event changes, a trigger, a delay and a quantity.
ROUNDED = """
=> X; 10^5*k + v
X => ; exp(-1)*X
X = 0; k = 10^-5; v = exp(0.5); size := X*10^0.5
at 10^-0.5 after (time > exp(0.1)): v = exp(1)
"""


def read_elsewhere(text):
    """As on a processor whose powers and exponentials are one bit larger."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("recorder.readers.read.cached_model", lambda source, options, read: read())
        for name in ("pow", "exp"):
            arity, exact = OPERATIONS[name]
            patch.setitem(
                OPERATIONS, name, (arity, lambda *x, f=exact: np.nextafter(f(*x), np.inf))
            )
        # With another text, so that only the numbers can show it to be the same model.
        return allsteps.load_model(text + "# elsewhere")


def test_a_model_that_differs_by_rounding_is_resumed_merged_and_pooled(tmp_path, caplog):
    here, there = allsteps.load_model(ROUNDED), read_elsewhere(ROUNDED)
    assert all(here.parameters[name] != there.parameters[name] for name in "kv")
    record(tmp_path / "a", here, t_end=4, runs=3)
    resumed = allsteps.verify(record(tmp_path / "a", there, **SHORT))
    assert resumed.model.parameters == here.parameters and not caplog.text
    assert_same_steps(resumed, record(tmp_path / "whole", here, **SHORT))
    other = record(tmp_path / "b", there, **SHORT, seed=2)
    assert allsteps.verify(allsteps.pack([resumed, other], tmp_path / "both.h5")).runs == 12
    assert list(allsteps.analyze([resumed, other], of="X", times=[4], method="tf").runs) == [12]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("k = 10^-5", "k = 1.000000001e-5", r"k \(1e-05, not 1.000000001e-05\)"),
        ("exp(-1)", "exp(-1.000000001)", "reaction"),
        ("exp(-1)*X", "exp(-1)*X*X", "reaction"),
        ("10^-0.5", "10^-0.500000001", "events"),
        ("time >", "time >=", "events"),
        ("exp(1)", "exp(1.000000001)", "events"),
        ("X*10^0.5", "X*10^0.500000001", "quantities"),
    ],
)
def test_more_than_rounding_is_another_model(tmp_path, old, new, words):
    record(tmp_path / "a", ROUNDED, **SHORT)
    with pytest.raises(AllstepsError, match=words):
        record(tmp_path / "a", ROUNDED.replace(old, new), **SHORT)
