import json
from pathlib import Path

import jsonschema
import pytest
from reading import counts, laws, net, value, warnings_of

import schemas.model
from recorder.readers import read_model
from schemas.model.serialization import model_to_json

SCHEMA = json.loads(Path(schemas.model.__file__).with_name("model.schema.json").read_text())


@pytest.mark.parametrize("amount", [0.5, 1e-9, 2.75, -70, 3.3e25])
def test_a_species_that_no_reaction_changes_keeps_its_value(amount):
    model = read_model(f'J: $L + R => ; L^2*R; R = 100; L = {amount}; L is "ligand"')
    assert counts(model) == {"R": 100} and not warnings_of(model)
    assert laws(model) == {"J": pytest.approx(100 * amount**2)}
    assert value(model, model.parse("ligand")) == amount
    assert [q.name for q in model.quantities if q.reported] == ["L"]
    jsonschema.validate(json.loads(model_to_json(model)), SCHEMA)


@pytest.mark.parametrize(
    ("more", "is_count"),
    [
        ("", True),
        ("at time > 1: L = 20", True),
        ("at R < 5: L = L + dose", True),
        ("at R < 5: L = L - 10", True),
        ("at R < 5: L = 10*R", True),
        ("at time > 1: L = 1", False),
        ("at R < 5: L = L/2", False),
        ("at R < 5: L = R", False),
        ("at R < 5: L = dose; at R < 9: dose = dose*1.01", False),
    ],
)
def test_it_stays_in_the_state_while_it_is_whole(more, is_count):
    text = "compartment c = 0.7; species $L in c; L + R => ; L*R; R = 9; L = 10; dose = 30\n"
    model = read_model(text + more)
    assert ("L" in model.species_names) == is_count
    assert model.initial_values["L"] == 7


@pytest.mark.parametrize(
    ("text", "is_count"),
    [("species L", True), ("species $L", False), ("species L; => Y; L; Y = 0", False)],
)
def test_events_make_fractions_only_of_inputs(text, is_count):
    model = read_model(f"{text}\n=> X; 1; X = 0; L = 5; at time > 1: L = L/2")
    assert ("L" in model.species_names) == is_count


def test_a_network_takes_no_molecule_from_a_real_value():
    model = read_model(net("1 1,1,2 1,1,3 k", species="1 L() 0.5\n2 R() 7\n3 C() 0"))
    assert laws(model) == {"R1": 2 * 0.5**2 * 7}
    assert model.reactions[0].equation == "S2 => S3"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("J: S => M; 10*S; S = 0", {}),
        ("J: S => M; 10; => S; 1; S = 0", {}),
        ("J: S => M; 10; S = 0; at time > 1: S = 5", {}),
        ("J: S => M; 10; S = 5", {"S": 0}),
        ("J: S => M; 10; S = 0", {"S": 5}),
        ("J: S => ; 10; M => ; M; S = 0", {}),
        ("J: S -> M; -M; S = 0", {}),
    ],
)
def test_a_real_reactant_is_no_placeholder(text, values):
    model = read_model(text + "\nM = 3", values=values)
    assert model.reactions[0].reactants == {"S": 1} and "source" not in warnings_of(model)
