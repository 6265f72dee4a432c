"""Cells that grow, divide and differ, and the SBML test suite's cases of random draws."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
from helpers import HERE, z_scores
from scipy.integrate import solve_ivp

import allsteps

CELLS = HERE / "cells"
ANSWERS = json.loads((CELLS / "answers.json").read_text())


@pytest.mark.parametrize("name", ANSWERS)
def test_answers(tmp_path, monkeypatch, caplog, name):
    monkeypatch.chdir(CELLS)
    answer, model = ANSWERS[name], name if "." in name else f"{name}.ant"
    flag, value = answer.get("flags", ["--set", None])
    options = {"t_end": answer["t_end"], flag[2:].replace("-", "_"): value}
    archive = allsteps.record(model, tmp_path / "a.h5", runs=4000, seed=1, workers=1, **options)
    means = pd.Series(answer["means"])
    table = allsteps.analyze(archive, "course", of=means.index, times=answer["t_end"], workers=1)
    exact = means[table.observable].to_numpy()
    assert set(table.observable) == set(means.index) and "WARNING" not in caplog.text
    assert np.abs(z_scores(table, exact)).max() < 4 < np.abs(z_scores(table, 1.2 * exact)).min()


def test_the_cases_of_the_package_distrib(corpus):
    scores, cases = [], sorted((corpus / "distrib").glob("0*"))
    for case in cases:
        # X is drawn anew at each whole time, so the times are independent samples.
        expected = pd.read_csv(next(case.glob("*.csv"))).iloc[1, 1:]
        of = expected.index[0].removesuffix("-mean")
        options = {"t_end": 10, "times": range(1, 11), "runs": 400, "seed": int(case.name)}
        values = allsteps.simulate(next(case.glob("*.xml")), of=of, workers=1, **options)[of].values
        if case.name == "00048":  # Cauchy's has no mean, and its quartiles are at its scale
            samples = [(values > 0) - 0.5, (abs(values) > 2) - 0.5]
        else:
            errors = values - expected.iloc[0]
            samples = [errors, *(errors**2 - sd**2 for sd in expected.iloc[1:])]
        scores += [sample.mean() / sample.std() * math.sqrt(sample.size) for sample in samples]
    # Of some 90 normal scores, one passes 4 once in 170 times.
    assert len(cases) > 40 and np.abs(scores).max() < 4
    assert 0.7 < np.std(scores) < 1.3


def exact_intrinsic_noise():
    """From the equations for the mean and the variance, which are linear in the rate k."""
    state = [0, 0]
    for span in [1] * 10 + [0.5]:
        mean, variance = solve_ivp(
            lambda t, y: [20 * 5 * 2**t - y[0], 20 * 55 * 2**t + y[0] - 2 * y[1]],
            (0, span),
            state,
            rtol=1e-9,
        ).y[:, -1]
        state = [mean / 2, (variance + mean) / 4]
    return variance / mean**2


def test_the_noise_that_the_docs_print_for_two_reporters_is_right():
    page = (HERE.parent / "docs" / "cells.md").read_text()
    blocks = dict(reversed(re.findall(r"```(\w+)\n(.*?)```", page, re.S)))
    intrinsic = exact_intrinsic_noise()
    assert f"{intrinsic:.4f} and 0.1" in page
    parts = np.array(re.findall(r"([\d.]+) \+- ([\d.]+)", blocks["text"]), float)
    assert (abs(parts[:, 0] - [intrinsic, 0.1]) < 3 * parts[:, 1]).all()
