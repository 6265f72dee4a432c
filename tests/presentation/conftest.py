import pytest
from presented import hostile_sbml

import allsteps


@pytest.fixture(scope="session")
def dimers(tmp_path_factory):
    path = tmp_path_factory.mktemp("presented") / "d.h5"
    return allsteps.record("dimerization", path, t_end=20, runs=90, seed=1, set={"k1": 4.5})


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    (model := folder / "<b>$m^$.xml").write_text(hostile_sbml())
    return allsteps.record(model, folder / "<i>$a^$ 'x'.h5", t_end=3, runs=30, seed=1)
