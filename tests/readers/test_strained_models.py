"""Published models that strain the readers follow their rate equations at a large system size."""

import numpy as np
import pytest

import allsteps

# The system size, and an end time by which what strains the model has happened.
CASES = {
    "BIOMD0042": (3e3, 1),
    "BIOMD0247": (1e3, 0.005),
    "BIOMD0412": (1e3, 0.5),
    "BIOMD0493": (1e3, 150),
    "BIOMD0546": (10, 0.05),
    "BIOMD0861": (1e3, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_means_follow_roadrunner(corpus, tmp_path, name):
    roadrunner = pytest.importorskip("roadrunner")
    path, (size, t_end) = corpus / f"models/strained/{name}.xml", CASES[name]
    archive = allsteps.record(
        path, tmp_path / "a", t_end=t_end, runs=16, seed=1, system_size=size, layout="compact"
    )
    runner = roadrunner.RoadRunner(str(path))
    changing = {n for reaction in archive.model._resolved.reactions for n in reaction.change}
    names = [n for n in runner.model.getFloatingSpeciesIds() if n in changing]
    start, end = np.array(runner.simulate(0, t_end, 2, names)) * size
    ours = allsteps.analyze(archive, "course", method="tf", of=names, times=t_end)
    # Initial counts are rounded, and the mean of a curved law is off by the order of a molecule.
    allowed = 5 * ours.stderr.to_numpy() + 1
    assert (abs(ours.estimate - end) <= allowed).all()
    assert (abs(start - end) > allowed).any()
