"""Every published model that can be simulated records and analyzes."""

import numpy as np
import pytest

import allsteps

# An end time that gives each some thousands of steps, or passes its events.
END_TIMES = {
    "BIOMD0001_edelstein_achr.xml": 0.05,
    "BIOMD0012_repressilator.xml": 100,
    "BIOMD0087_proctor_telomere.xml": 2000,
    "BIOMD0091_proctor_hsp90.xml": 5,
    "BIOMD0293_proctor_uchl1.xml": 200,
    "BIOMD0586_karapetyan_atc.xml": 20,
    "BIOMD0862_proctor_mirna.xml": 8000,
    "CaOscillate_Func.net": 0.5,
    "CaOscillate_Sat.net": 0.5,
    "Repressilator.net": 0.2,
    "antimony_BIOMD0012_repressilator.ant": 100,
    "antimony_modular_example.ant": 100,
    "biocrnpyler_toggle.xml": 100,
    "higherorder.net": 1,
    "ibiosim_lambda.xml": 500,
    "ibiosim_toggle.xml": 2500,
    "smfsb_ch07-dimer-det.xml": 10,
    "smfsb_ch07-lac-stoch.xml": 2000,
    "smfsb_sir.xml": 10,
    "stochkit_heatshock_L1.xml": 1,
    "stochss_toggle.xml": 20,
    "stochss_tyson.xml": 5,
    "tellurium_birth_death.ant": 20,
    "vcell_vilar.xml": 5,
}
# This file leaves its genes to the script that runs it, so that by itself nothing fires.
VALUES = {"biocrnpyler_toggle.xml": "dna_lacI_tetR=1,dna_tetR_lacI=1,default=1"}


def test_none_is_left_out(corpus):
    assert {path.name for path in (corpus / "models/wild").iterdir()} == set(END_TIMES)


@pytest.mark.parametrize("name", END_TIMES)
def test_records_and_every_default_method_agrees_with_tf(corpus, tmp_path, name):
    archive = allsteps.record(
        corpus / "models/wild" / name,
        tmp_path / "a",
        t_end=END_TIMES[name],
        runs=64,
        seed=1,
        set=VALUES.get(name),
    )
    table = allsteps.analyze(archive, ["steady", "course"], points=3)
    assert np.isfinite(table.estimate).all()
    keys = ["collector", "observable", "time"]
    pairs = table.merge(table[table.method == "tf"], on=keys, suffixes=("", "_tf"))
    pairs = pairs[(pairs.method != "tf") & pairs.note.isna() & pairs.note_tf.isna()]
    pairs = pairs[pairs.stderr_tf > 0]
    assert len(pairs) > 0
    # Both come from the same runs, so their difference varies less than two independent ones would.
    z = ((pairs.estimate - pairs.estimate_tf) / np.hypot(pairs.stderr, pairs.stderr_tf)).to_numpy()
    assert np.abs(z).max() < 5, pairs.iloc[np.abs(z).argmax()]


@pytest.mark.parametrize("name", [name for name in END_TIMES if name.endswith(".net")])
def test_bngsim_gives_the_same_means(corpus, tmp_path, name):
    bngsim = pytest.importorskip("bngsim")
    path, t_end = corpus / "models/wild" / name, END_TIMES[name]
    archive = allsteps.record(path, tmp_path / "a", t_end=t_end, runs=400, seed=1, layout="compact")
    ours = allsteps.analyze(archive, "course", method="tf", times=t_end, of=archive.model.species)
    model, theirs = bngsim.Model.from_net(str(path)), []
    simulator = bngsim.Simulator(model, method="ssa")
    for seed in range(200):
        model.reset()
        theirs.append(np.asarray(simulator.run((0, t_end), 2, seed=seed).species)[-1])
    error = np.sqrt(ours.stderr**2 + np.var(theirs, axis=0) / 200 + 200.0**-2)
    assert (abs(ours.estimate - np.mean(theirs, axis=0)) < 4 * error).all()


def test_the_two_forms_of_multistate_agree(corpus, tmp_path):
    net, xml = (
        allsteps.analyze(
            allsteps.record(
                corpus / f"models/bench/multistate.{form}",
                tmp_path / form,
                t_end=5,
                runs=200,
                seed=seed,
            ),
            method="tf",
            of="A_P",
            times=[1, 5],
        )
        for seed, form in enumerate(["net", "xml"])
    )
    assert (abs(net.estimate - xml.estimate) < 4 * np.hypot(net.stderr, xml.stderr)).all()


def test_a_rescaled_model_follows_its_rate_equations(corpus, tmp_path):
    roadrunner = pytest.importorskip("roadrunner")
    path = corpus / "models/unfit/BIOMD0010_kholodenko_nM.xml"
    archive = allsteps.record(path, tmp_path / "a", t_end=200, runs=50, seed=1, system_size=100)
    ours = allsteps.analyze(archive, method="tf", of="MKKK_P", times=200).estimate[0] / 100
    theirs = roadrunner.RoadRunner(str(path)).simulate(0, 200, 2, ["MKKK_P"])[-1, 0]
    assert ours == pytest.approx(theirs, rel=0.01)
