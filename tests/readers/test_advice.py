"""What is said of models that are wrong, or valid and seldom meant."""

import re

import pytest
from reading import counts, net, sbml, warnings_of

from recorder.readers import read_model
from schemas.errors import AllstepsError


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("decay: X => ; 0.1", "decay reads none of its reactants"),
        ("decay: X => Y; 2*Y; Y = 1", "decay reads none of its reactants"),
        ("decay: X => ; v; v := 2*X", ""),
        ("$S => X; 2; S = 1", ""),
        ("=> X; u; u = piecewise(1, time > 5, 0)", "u is worked out once, at time 0"),
        ("=> X; u; u = 2*w; w := 1 + time", "u is worked out once, at time 0"),
        ("=> X; u; u := piecewise(1, time > 5, 0)", ""),
        ("=> X; 1 + t", "write 'time'"),
        ("=> X; 1\nconstraint floor_: X >= 0", "constraint 'X >= 0' is not checked"),
    ],
)
def test_warnings(text, warning):
    said = warnings_of(read_model(f"{text}\nX = 2"))
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("=> X; 2 + sin(t); X = 0", "write 'time'"),
        ("=> X; 1; X = 0; at t > 5: X = 0", "write 'time'"),
        (sbml("k*t"), "write 'time'"),
        (net("1 1 2 f", functions="1 f() k*t"), "write 'time'"),
        ("A → B; k*A", "line 1.*Write '=>'"),
        ("k = 1\nA ⇌ B; k*A", "line 2.*Write '->'"),
        ("A => B; k\xd7A", r"Write '\*'"),
        ("A => B; A²", r"Write '\^2'"),
        ("A => ∅; A", "left blank"),
        ("A => B; \u03b3*A", "'gamma'"),
        ("A => B; A\nat A ≥ 2: B = 0", "line 2.*Write '>='"),
        ("# 2 A\n2 A => B; A\nA => ; 2 A\nA = 1", r"line 3.*'2\*A'.*A => ; 2 A"),
        ("A = 1\nk = 3\nA => ; 0.5k*A", r"line 3.*'0.5\*k'"),
    ],
)
def test_errors(text, advice):
    with pytest.raises(AllstepsError, match=advice):
        read_model(text)


def proposed_size(message):
    return float(re.search(r"`system_size=([^`]+)`", str(message))[1])


@pytest.mark.parametrize(
    "text",
    [
        "A => B; A; A = 0.02; B = 0",
        "A => B; A; A = 300; B = 0.004",
        "compartment c = 1e-3; species A in c = 2, B in c = 0.1; A => B; c*A",
        net("1 1 2 k", species="1 A() 0.3\n2 B() 2e-5"),
    ],
)
def test_amounts_that_round_to_zero_get_a_size_that_keeps_them(text):
    size = proposed_size(warnings_of(read_model(text)))
    model = read_model(text, system_size=size)
    assert "zero" not in warnings_of(model) and 1000 <= max(counts(model).values()) < 1e7


@pytest.mark.parametrize("options", [{"units": "moles"}, {"system_size": 1e20}])
def test_too_many_get_a_size_that_keeps_the_scarce_ones(options):
    text = "A + B => ; A*B; A = 5; B = 2e-5"
    with pytest.raises(AllstepsError, match="too many") as refusal:
        read_model(text, **options)
    model = read_model(text, system_size=proposed_size(refusal.value))
    assert counts(model) == {"A": 5_000_000, "B": 20}
