import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import laws, net_rates, value, warnings_of

from recorder.readers import read_model

VALUES = "\nA = 7; B = 5; C = 3; X = 4; kf = 2; kr = 0.3; k = 1.5; K = 10; N = 20"


def read(text):
    return read_model(text + VALUES)


@pytest.mark.parametrize(
    ("text", "forward", "reverse"),
    [
        ("J: A -> B; kf*A - kr*B", 14, 1.5),
        ("J: A -> B; -kr*B + kf*A", 14, 1.5),
        ("J: A -> B; -(kr*B - kf*A)", 14, 1.5),
        ("J: A -> B; kf*A + -0.3*B", 14, 1.5),
        ("J: A -> B; k*(A - B)", 10.5, 7.5),
        ("J: A -> B; C*(kf*A - kr*B)/(K + A + B)", 42 / 22, 4.5 / 22),
        ("J: A -> B; kf*A*(1 - B/(A*K))", 14, 1),
        ("J: A -> B; kf*A*(1 - B*A^-1*K^-1)", 14, 1),
        ("J: A -> B; kf*A*(1 - (B/A/K)^k)", 14, 14**-0.5),
        ("J: 2 A -> B; kf*A^2*(1 - B/A^2/K)", 98, 1),
        ("J: 2 A -> B; kf*A*(A - 1) - kr*B", 84, 1.5),
        ("J: A -> B; kf*A*(N - B) - kr*B", 210, 1.5),
        ("J: A -> B; k*(A - B) + C*(kf*A - kr*B)", 52.5, 12),
        ("J: A -> B; piecewise(kf*A - kr*B, C > 1, 0)*k", 21, 2.25),
        ("J: -> X; kf - kr*X", 2, 1.2),
        ("J: X -> ; kf*X - kr", 8, 0.3),
        ("J: $A -> X; k*(A - X)", 10.5, 6),
        ("J: 2 X -> 3 X; kf*X*(X - 1) - kr*X*(X - 1)*(X - 2)", 24, 7.2),
        ("J: 3 X -> 2 X; 2*X*(X - 1)*(X - 2) - 0.3*X*(X - 1)", 48, 3.6),
        ("J: A -> 2 B; kf*A - kr*B^2 + kr*B", 14, 6),
        ("J: A -> B; kf*A*N - kf*A*B - kr*B", 210, 1.5),
        ("J: A -> B; kf*A^2/(1 + A^2)*(1 - B/(A*K))", 1.96, 0.14),
        ("J: A -> B; (A - B/K)*kf*A/(3 + A)", 9.8, 0.7),
        ("J: 2 A -> B; kf*A^2 - kf*A - kr*B", 84, 1.5),
        ("J: 2 X -> 3 X; kf*X^2 - kf*X - kr*X^3 + 3*kr*X^2 - 2*kr*X", 24, 7.2),
        ("J: A + 2 X -> 3 X; kf*A*X^2 - kr*X^3", 224, 19.2),
        ("J: 2 X -> X; kf*X*(X - 1) - kr*X", 24, 1.2),
        ("v := kf*A - kr*B; J: A -> B; C*v", 42, 4.5),
        ("function f(a, b) 2*a - b end\nJ: A -> B; k*f(A, B)", 21, 7.5),
        ("species F; F := N - A; J: A -> $F; kf*A - kr*F", 14, 3.9),
    ],
)
def test_net_laws_are_split(text, forward, reverse):
    model = read(text)
    assert laws(model) == pytest.approx({"J.forward": forward, "J.reverse": reverse})
    there, back = model.reactions
    assert (there.reactants, there.products) == (back.products, back.reactants)
    assert "difference" not in warnings_of(model)


@pytest.mark.parametrize(
    "text",
    [
        "J: A -> B; k*A",
        "J: 2 X -> B; k*X*(X - 1)",
        "J: 2 X -> X; k*X*(X - 1)/2",
        "J: 2 X -> 3 X; k*(X^2 - X)",
        "J: 2 X -> X; k*X*X - k*X",
        "J: 3 X -> 2 X; k*X*(X - 1)*(X - 2)",
        "J: 3 X -> 2 X; k*X^3 - 3*k*X^2 + 2*k*X",
        "J: X -> B; k*X*(N - X)",
        "J: A -> B; k*A*(N - B)",
        "J: A -> B; (kf - kr)*A",
    ],
)
def test_other_differences_stay_whole(text):
    model = read(text)
    assert (model.reaction_names, warnings_of(model)) == (("J",), "")


@pytest.mark.parametrize(
    "text",
    [
        "J: X -> 2 X; k*X*(N - X)",
        "J: X -> 2 X; k*(1 - X/K)*X",
        "J: A + X -> 2 X; k*X*(N - X)",
        "J: -> X; k*(N - X)",
        "J: -> X; k*(100 - 2*X)*(100 - 2*X - 1)/2",
        "J: X -> ; k*(X - 1)",
    ],
)
def test_ambiguous_differences_stay_whole_with_a_warning_that_an_arrow_silences(text):
    model = read(text)
    assert model.reaction_names == ("J",) and "law of J" in warnings_of(model)
    assert read(text.replace("->", "=>")).notes == ()


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("J: X -> 2 X; k*X - k*X*X/K", {"X": 12}),
        ("J: X -> 2 X; k*X*(1 - X/6.5)", {"X": 7}),
        ("J: -> X; k*(N - X); L: => X; 1", {"X": 30}),
        ("J: -> X; k*(N - X); at time > 1: X = 50", {"X": 50}),
        ("J: -> 3 X; k*(N - X)", {"X": 22}),
        ("J: A -> B; k*A*N - k*A*B", {"B": 30}),
        ("J: A -> B; k*A/(N - B)", {"B": 30}),
        ("J: A -> B; kf*A - kr*C", {"A": 0}),
        ("J: A => B; kf*A - kr*C; L: => C; 1", {"C": 99}),
        ("J: A -> B; kf*A - kr*A*B", {"B": 30}),
        ("J: A -> B; kf*A - k*A*B - kr*B", {}),
        ("J: A -> B; kf*A*(1 - exp(ln(B/A) - ln(K)))", {"B": 99}),
        ("J: A -> 2 B; kf*A - kr*B^2 + kr*B/K", {"B": 30}),
        ("J: A + C -> B + C; k*C*(A - K)", {}),
        ("J: A -> B; k*A*sin(time)", {"time": 4}),
        ("J: A -> B; k*A; at time > 1: k = k - 1", {"k": -0.5}),
        ("J: A -> B; (kr - kf)*A", {}),
        ("J: A -> B; (kf*A - kr*B)/(1 - K)", {}),
    ],
)
def test_a_law_that_cannot_be_split_runs_backwards_while_it_is_negative(text, state):
    model = read(text)
    whole = laws(read(f"{text}\nwhole: => Z; J; Z = 0"), **state)["whole"]
    rates = laws(model, **state)
    assert whole < 0 and (rates["J"], rates["J.reverse"]) == (0, pytest.approx(-whole))
    forward, reverse = model.reactions[0], model.reactions[-1]
    assert reverse.change == {name: -count for name, count in forward.change.items()}
    assert value(model, model.parse("rate(J)"), **state) == pytest.approx(whole)
    assert "least possible" in warnings_of(model)


def test_a_law_that_is_undefined_without_its_reactants_does_not_spoil_the_way_back():
    model = read("J: A -> B; kf*A*(1 - exp(ln(B/A) - ln(K)))")
    assert [value(model, r.propensity, A=0) for r in model.reactions] == [0, 0]


def test_a_part_of_a_split_that_turns_negative_goes_to_the_other_channel():
    model = read("J: A -> B; kf*A*(N - B) - kr*B; L: => B; 1")
    assert laws(model) == pytest.approx({"J.forward": 210, "J.reverse": 1.5, "L": 1})
    assert laws(model, B=30) == pytest.approx({"J.forward": 0, "J.reverse": 149, "L": 1})


def test_a_negative_law_that_lacking_reactants_would_hide_gets_a_warning():
    assert "J may be negative" in warnings_of(read("J: A => B; k*(A - 2.5)"))
    assert warnings_of(read("J: A => B; k*A*(A - 1)")) == ""


def test_only_an_unmistakable_net_law_overrides_the_irreversible_flag():
    split, whole = read("J: A => B; kf*A - kr*B"), read("J: A => B; k*(A - B)")
    assert split.reaction_names == ("J.forward", "J.reverse")
    assert whole.reaction_names == ("J",)
    assert len(read("J: A => B; (10*A - 2*B)/(1 + A + B)").reactions) == 2
    assert "irreversible" in warnings_of(split) and "irreversible" in warnings_of(whole)


def test_the_reverse_rate_exists_without_the_reactant():
    assert laws(read("J: A -> B; kf*A*(1 - B/(A*K))"), A=0) == {"J.forward": 0, "J.reverse": 1}


@pytest.mark.parametrize(
    ("text", "reverse"),
    [
        ("J: A -> A + B; kf*A - kr*B", "B =>"),
        ("J: X -> 2 X; kf*X - kr*X", "X =>"),
        ("J: A + C -> B + C; C*(kf*A - kr*B)", "B + C => A + C"),
    ],
)
def test_the_reverse_channel_waits_only_for_what_its_rate_needs(text, reverse):
    assert read(text).reactions[1].equation == reverse


def test_the_rate_of_a_split_reaction_is_its_net_rate():
    model = read("J: A -> B; kf*A - kr*B")
    assert value(model, model.parse("rate(J)")) == pytest.approx(12.5)


TERMS = st.recursive(
    st.sampled_from(["A", "B", "C", "kf", "kr", "1", "2", "(kf*A - kr*B)", "(A - B/K)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("({}/(K + {}^2))".format, inner, inner),
        st.builds("(-{})".format, inner),
    ),
    max_leaves=6,
)


@given(TERMS, st.sampled_from(["A -> B", "2 A -> A + B", "-> B", "A ->"]))
def test_reversible_channels_are_never_negative_and_keep_the_net_rate(law, equation):
    model = read(f"J: {equation}; {law}\nwhole: => Z; {law}; Z = 0\n=> A + B; 1\nA + B => ; A*B")
    for state in ({}, {"A": 0, "B": 40}, {"A": 300, "B": 1}):
        rates = net_rates(model, **state)
        assert rates["J"] == pytest.approx(rates["whole"], rel=1e-9, abs=1e-9)
        assert min(rate for name, rate in laws(model, **state).items() if name[0] == "J") >= 0
