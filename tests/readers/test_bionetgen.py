import math

import pytest
from reading import counts, laws, net, value

from recorder.readers import read_model
from schemas.errors import AllstepsError

FREE = (-5 + math.sqrt(25 + 4 * 5 * 3)) / 2  # of 5 substrates, with 7 enzymes and Km = 3


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("0 1 k", 2),
        ("1,2 3 k", 70),
        ("1,1 3 0.5*k", 20),
        ("1,1,1,2,2 3 k", 2 * 60 * 42),
        ("1,2 3 1.5e-3*k*K #R1 unit_conversion=1/V", 0.009 * 35),
        ("1,1 3 2*f", 2 * (2 / 22) * 20),
        ("1 3 Sat k", 2),
        ("1,2 3,2 Sat k K", 2 * 5 / 8 * 7),
        ("1,2 3 2*Sat k K k", 4 * 5 / 8 * 7 / 9),
        ("1,2 3,2 MM k K", 2 * 7 * FREE / (3 + FREE)),
        ("1,2 3,2 Hill k K 2", 2 * 25 / 34 * 7),
    ],
)
def test_propensities(reaction, expected):
    model = read_model(net(f"1 {reaction}", functions="1 f() k/(K+G)", groups="1 G 1,2*2"))
    assert laws(model) == {"R1": pytest.approx(expected)}


def test_parameter_expressions_follow_what_is_set():
    text = net("1 1 0 r", "3 r ln(_e)*k^2\n4 n rint(K*1.5)", species="1 A() 2*n")
    assert read_model(text).initial_values == {"S1": 10, "k": 2, "K": 3, "r": 4, "n": 5}
    assert laws(read_model(text, values={"k": 3, "K": 2})) == {"R1": 9 * 6}


def test_functions_use_time_groups_and_each_other():
    functions = "1 f() if(G>4&&time()>1,g(),0)\n2 g() G()*k"
    model = read_model(net("1 0 1 f", functions=functions, groups="1 G 1\n2 none"))
    assert (laws(model), laws(model, time=2)) == ({"R1": 0}, {"R1": 10})
    reported = {q.name: value(model, q.formula) for q in model.quantities if q.reported}
    assert reported == {"G": 5, "none": 0}


def test_fixed_species_count_but_do_not_change():
    model = read_model(net("1 1,2 3 k", species="1 $A() 5\n2 @c::$B() 7\n3 C() 0"))
    assert (model.reactions[0].change, laws(model)) == ({"S3": 1}, {"R1": 70})
    assert [s.label for s in model.species] == ["A()", "@c::B()", "C()"]


def test_species_names_give_way():
    assert list(counts(read_model(net("1 1 2 k", groups="1 S2 1")))) == ["S_1", "S_2", "S_3"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (net("1 1 9 k"), "line 15: There is no species number '9'"),
        (net("1 1 2 kk"), "line 15: Unknown name 'kk'"),
        (net("1 1 2"), "line 15: Cannot read"),
        (net("1 1 2 MM k K"), "line 15: MM takes"),
        (net("1 1 2 k\n1 2 1 k"), "line 16: Reaction 1 is declared twice"),
        (net("1 1 2 k", "3 x log(k)"), "line 4: The base of log"),
        (net("1 1 2 k", "3 x y\n4 y x"), "circular"),
        (net("1 1 2 k", "3 x __import__('os')"), "line 4: Unknown function"),
        (net("1 1 2 f", functions="1 f() TFUN(k)"), "line 7: TFUN.. is not supported"),
        (net("1 1 2 k").split("end reactions")[0], "line 14: The block has no 'end reactions'"),
        (net("1 1 2 k") + "begin events\nend events", "block 'events' is not supported"),
    ],
)
def test_mistakes_are_located(text, message):
    with pytest.raises(AllstepsError, match=message):
        read_model(text)
