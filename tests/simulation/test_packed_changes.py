"""The generated loop packs changes into words. The interpreter, which does not, is its oracle."""

import numpy as np
import pytest
from helpers import assert_same_steps

import allsteps
from recorder.simulators.direct import simulator


@pytest.mark.parametrize("runs", [1, 19])
def test_changes_of_any_size_in_several_words(monkeypatch, runs):
    random, lines = np.random.default_rng(1), []
    sizes = [1, 2, 3, 255, 256, 70_001, 2**31 - 1, 1, 5, 2**31 - 1, 1, 1]
    for i, size in enumerate(sizes):
        other = random.integers(len(sizes))
        lines += [
            f"=> {size} X{i}; 3/(1 + X{other}/{sizes[other]})",
            f"{size} X{i} => ; X{i}/{size}",
            f"X{i} = {size}",
        ]
    options = {"t_end": 30, "runs": runs, "seed": 1, "method": "direct", "units": "counts"}
    generated = allsteps.record("\n".join(lines), **options)
    monkeypatch.setattr(simulator, "_LARGEST_GENERATED", 0)
    assert generated.steps > 500 * runs
    assert_same_steps(generated, allsteps.record("\n".join(lines), **options))
