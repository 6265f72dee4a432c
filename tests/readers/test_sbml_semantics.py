import math

import pytest
from reading import algebraic, counts, laws, mathml, read_sbml, sbml, value, warnings_of

from recorder.readers import read_model
from schemas.errors import AllstepsError
from schemas.expressions.infix import unparse


def test_a_law_sees_the_concentration_and_the_state_is_a_count():
    model = read_model("compartment cell = 2; species X in cell = 5; J: X => ; cell*k*X^2; k = 3")
    assert counts(model) == {"X": 10}
    assert laws(model) == {"J": 2 * 3 * 5**2}
    assert counts(model.with_values({"cell": 4})) == {"X": 20}


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize(
    ("initial", "only_substance", "count", "law"),
    [
        ("initialAmount", "true", 6, 18),
        ("initialAmount", "false", 6, 9),
        ("initialConcentration", "true", 12, 36),
        ("initialConcentration", "false", 12, 18),
    ],
)
def test_amounts_and_concentrations(level, initial, only_substance, count, law):
    model = read_sbml(
        level=level, species=f'{initial}="6" hasOnlySubstanceUnits="{only_substance}"'
    )
    assert (counts(model), laws(model)) == ({"X": count}, {"J": law})


def test_mass_action_stays_a_plain_product():
    model = read_model("J: 2 A => B; k*A*(A - 1); A = 2; B = 0; k = 1")
    assert unparse(model.reactions[0].law) == "k*A*(A - 1)"
    assert [p.name for p in model.parameters] == ["k"]
    assert model.notes == ()


def test_a_local_parameter_shadows_and_can_be_set():
    local = '<listOfLocalParameters><localParameter id="k" value="5"/></listOfLocalParameters>'
    assert laws(read_sbml(local=local)) == {"J": 30}
    assert laws(read_model(sbml(local=local), values={"J.k": 1, "k": 100})) == {"J": 6}


def test_arguments_of_functions_are_not_captured():
    model = read_model(
        "function f(a, b) a - 2*b end\nfunction g(b, a) f(b, a)*f(a, b) end\n"
        "J: => X; g(a, b)^2; a = 1; b = 5; X = 0"
    )
    assert laws(model) == {"J": (-9 * 3) ** 2}


def test_initial_assignments_follow_what_is_set():
    text = "J: X => ; k*X; X = 2*n; k = X/4 + time; n = 4"
    assert read_model(text).initial_values == {"X": 8, "k": 2, "n": 4}
    assert read_model(text, values={"n": 6}).initial_values == {"X": 12, "k": 3, "n": 6}
    assert read_model(text, values={"X": 20}).initial_values == {"X": 20, "k": 5, "n": 4}


def test_rules_are_written_out_and_offered_as_quantities():
    model = read_model(
        "compartment cell = 2; species X in cell = 3, T in cell; T := 2*X; r := T + time\n"
        "J: X => $T; cell*r"
    )
    assert model.species_names == ("X",)
    assert laws(model, time=1) == {"J": 14}
    quantities = {q.name: (value(model, q.formula), q.reported) for q in model.quantities}
    assert quantities == {"T": (12, True), "r": (6, False)}


def test_a_growing_compartment_dilutes():
    model = read_model("compartment V; V := 2 + time; species X in V = 3; J: X => ; V*X^2")
    assert laws(model, time=1) == {"J": pytest.approx(12)}


def test_fixed_species_are_on_neither_side():
    model = read_model("const species C = 2; J: $S + C + A + A => 3 B; S; S = 3; A = 2; B = 0")
    assert counts(model) == {"C": 2, "S": 3, "A": 2, "B": 0}
    assert (model.reactions[0].reactants, model.reactions[0].products) == ({"A": 2}, {"B": 3})


def test_conversion_factors_multiply_the_change():
    model = read_sbml(model='conversionFactor="k"')
    assert (model.reactions[0].reactants, laws(model)) == ({"X": 3}, {"J": 18})


def test_stoichiometry_by_name_and_by_formula():
    named = '<speciesReference id="n" species="X" stoichiometry="2" constant="true"/>'
    model = read_model(sbml("n*X", reactant=named), values={"n": 4})
    assert (model.reactions[0].reactants, laws(model)) == ({"X": 4}, {"J": 24})
    assert "n" not in read_sbml(reactant=named).initial_values
    formula = f"<stoichiometryMath>{mathml('k - 1')}</stoichiometryMath>"
    reactant = f'<speciesReference species="X">{formula}</speciesReference>'
    assert read_sbml(level=2, reactant=reactant).reactions[0].reactants == {"X": 2}
    with pytest.raises(AllstepsError, match=r"'J' has a variable stoichiometry"):
        read_sbml(level=2, reactant=reactant.replace("> k <", "> X <"))


def test_the_id_of_a_reaction_is_its_net_rate():
    model = read_model("J: A -> B; 5*A - 0.5*B; K: => C; 2*J; A = 1; B = 2; C = 0")
    assert laws(model)["K"] == 8


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("root(3, -X - 2)", -2),
        ("sqrt(X + 3) + root(4, X + 10)", 5),
        ("log(2, X + 2) + log10(X + 94) + ln(exponentiale)", 6),
        ("quotient(-X - 1, 2)", -3),
        ("rem(-X - 1, 2)", -1),
        ("factorial(k) + ceil(k/2) + floor(k/2) + abs(-k)", 12),
        ("min(X, k, 4) + max(X, k, 4)", 9),
        ("piecewise(1, X < k, 2, X < 7, 3, X < 8, 4)", 2),
        ("piecewise(1, xor(X > 1, k > 1, true), 0)", 1),
        ("piecewise(1, implies(X > 1, k > 5), 0)", 0),
        ("piecewise(1, lt(1, k, X, 5), 0)", 0),
        ("sec(k) + csch(k) + cot(k)", 1 / math.cos(3) + 1 / math.sinh(3) + 1 / math.tan(3)),
        ("arcsec(k) + arccoth(k)", math.acos(1 / 3) + math.atanh(1 / 3)),
        ("avogadro/pi", 6.02214076e23 / math.pi),
        ("3e-3*k", 0.009),
    ],
)
def test_mathml(formula, expected):
    assert laws(read_sbml(formula))["J"] == pytest.approx(expected, rel=1e-14)


def test_a_piecewise_with_no_piece_is_undefined():
    assert math.isnan(laws(read_sbml("piecewise(1, X < 0)"))["J"])


def test_long_integers_keep_their_value():
    law = mathml("7").replace("7", "30000000000")
    assert laws(read_sbml(law)) == {"J": 3e10}


def test_events_assign_counts():
    model = read_model(
        "compartment cell = 2; species X in cell = 1; J: X => ; cell*k*X; k = 1\n"
        "E: at 3 after X > 4, priority = k, t0 = false, persistent = false, fromTrigger = false:"
        " X = 5, k = X"
    )
    (event,) = model.events
    assert [value(model, event.trigger, X=count) for count in (8, 9)] == [0, 1]
    assert {n: value(model, e, X=8) for n, e in event.assignments.items()} == {"X": 10, "k": 4}
    assert (value(model, event.delay), value(model, event.priority)) == (3, 1)
    assert not (event.initial_value or event.persistent or event.values_from_trigger_time)


@pytest.mark.parametrize("level", [2, 3])
def test_attributes_that_an_event_lacks_are_true(level):
    events = f"""<listOfEvents><event><trigger>{mathml("X < 2")}</trigger><listOfEventAssignments>
        <eventAssignment variable="k">{mathml("0")}</eventAssignment>
        </listOfEventAssignments></event></listOfEvents>"""
    (event,) = read_sbml(level=level, events=events).events
    assert event.initial_value and event.persistent and event.values_from_trigger_time


def test_an_event_may_resize_a_compartment_but_not_set_a_concentration_too():
    text = "compartment V = 2; species X in V = 3; J: X => ; V*X^2; at time > 1: V = 1"
    assert laws(read_model(text), V=1) == {"J": 36}
    with pytest.raises(AllstepsError, match="concentration of 'X' in the compartment 'V'"):
        read_model(text + ", X = 1")


def test_unset_values():
    model = read_model("J: A => B; k*A*(1 + u); A = 1; k = 2")
    assert model.initial_values == {"A": 1, "B": 0, "k": 2, "u": 0}
    assert "for B" in warnings_of(model) and "for u" in warnings_of(model)
    with pytest.raises(AllstepsError, match=r"'K'.*`set='K="):
        read_model("J: A => ; A/(K + A); A = 1")
    supplied = read_model("J: A => ; A/(K + A)", values={"K": 3, "A": 1})
    assert (laws(supplied), supplied.notes) == ({"J": 0.25}, ())


def test_rounding_warns_unless_it_is_float_noise():
    assert read_model("J: X => ; X; X = 0.1*3*10").notes == ()
    model = read_model("J: X => ; X; X = 2.6")
    assert counts(model) == {"X": 3} and "2.6" in warnings_of(model)


def test_names_become_labels():
    assert read_model('J: X => ; X; X = 1; X is "<b>é"').species[0].label == "<b>é"


def test_what_antimony_drops_is_said():
    assert "J is defined more" in warnings_of(read_model("J: => X; 1\nJ: X => ; X\nX = 0"))
    two = read_model("model a()\nJ: => X; 1; X = 0\nend\nmodel b()\nJ: => Y; 1; Y = 0\nend")
    assert warnings_of(two) == "Only b is simulated, and not a."


def test_an_unknown_attribute_is_said():
    assert "initialAmmount" in warnings_of(read_sbml(species='initialAmmount="6"'))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("v = 10/(1 + X)", "v is worked out once"),
        ("v = X + 3", ""),
        ("v := 10/(1 + X)", ""),
        ("v = 1; E: at (time >= 0): X = 9", "'E' already holds"),
        ("v = 1; E: at (time >= 0), t0=false: X = 9", ""),
        ("v = 1; E: at (time > 0): X = 9", ""),
    ],
)
def test_what_is_valid_but_seldom_meant_gets_a_warning(text, warning):
    said = warnings_of(read_model(f"=> X; v\nX = 2\n{text}"))
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("rules", "free"),
    [
        ("0 = E + C - T", 7),
        ("0 = -T + C + E", 7),
        ("0 = (T - E)/2 - C", 4),
        ("0 = E*(1 + C) - T", 2.5),
        ("0 = E + C*E - T; E = 99", 2.5),
        ("0 = E + C - U; U = E + C; E = 4", 4),
        ("sum := E + C; 0 = sum - T", 7),
    ],
)
def test_a_linear_algebraic_rule_defines_its_unknown(rules, free):
    model = read_model(f"species E; J: => C; E; C = 3; T = 10\n{rules}")
    assert (model.species_names, laws(model)) == (("C",), {"J": free})


def test_an_algebraic_rule_sees_concentrations():
    species = 'initialAmount="6" hasOnlySubstanceUnits="false"'
    assert laws(read_sbml("k", species=species, body=algebraic("k + X - 10"))) == {"J": 7}


@pytest.mark.parametrize(
    "drawing",
    [
        '<l:listOfLayouts><l:layout l:id="X" l:width="a>b"/><l:é/>\n</l:listOfLayouts >',
        '<l:listOfLayouts l:odd=">"/><l:listOfLayouts></l:listOfLayouts>',
        "<l:listOfLayouts><l:layout><l:dimensions l:width='wide'/><cn>?</cn></l:layout>"
        "</l:listOfLayouts>",
    ],
)
def test_a_fault_in_a_drawing_is_passed_over(drawing):
    root = 'xmlns:l="http://www.sbml.org/sbml/level3/version1/layout/version1" l:required="true"'
    model = read_sbml(root=root, head=f"<!-- é -->{drawing}")
    assert (laws(model), warnings_of(model)) == ({"J": 18}, "")


LABELLED = """J: a => b; k*a; c => d; c; a = 5; b = 2; c = 1; d = 9; k = 3; r := a + b
a is "NF-κB"; b is "free protein"; c is "twin"; d is "twin"; k is "kcat"; r is "a"
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [("NF-κB", 5), ("free protein", 2), ("kcat*NF-κB - 'free protein'", 13), ("a", 5), ('"a"', 7)],
)
def test_a_unique_name_serves_in_observables(text, expected):
    model = read_model(LABELLED)
    assert value(model, model.parse(text)) == expected


@pytest.mark.parametrize(("text", "message"), [("twin", "name of c, d"), ("t", "write 'time'")])
def test_other_names_do_not(text, message):
    with pytest.raises(AllstepsError, match=message):
        read_model(LABELLED).parse(text)
