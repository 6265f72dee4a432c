"""Put one of our models in the form that suits the peers best."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from benchmarks.peers.problem import Channel
from schemas.expressions.infix import unparse
from schemas.expressions.trees import Expr, bind, substitute, symbol, walk
from schemas.model.network import MassAction, Network
from schemas.model.resolved import Reaction, ResolvedModel


def translate(model: ResolvedModel) -> tuple[dict[str, int], dict[str, float], list[Channel]]:
    """The `initial`, `parameters` and `channels` of a Problem."""
    if model.timed_reactions:
        raise ValueError(f"{model.name} has rates that depend on time")
    network = Network(_split_sums(model))
    names = {name: f"s{i}" for i, name in enumerate(network.names)}
    reactions, products = network.model.reactions, network.mass_action
    laws = bind([reaction.law for reaction in reactions], model.constants)
    # Numbers become parameters, which no peer takes for integers in a division.
    numbers = {n: f"k{i}" for i, n in enumerate(n for n in walk(laws) if n.op == "number")}
    renamed = {symbol(old): new for old, new in names.items()} | numbers
    laws = substitute(laws, {node: symbol(name) for node, name in renamed.items()})
    channels = [_channel(*each, names) for each in zip(reactions, products, laws, strict=True)]
    initial = {names[species.name]: species.initial for species in model.species}
    return initial, {name: node.value for node, name in numbers.items()}, channels


def _split_sums(model: ResolvedModel) -> ResolvedModel:
    """A law that is a sum of two mass-action laws becomes two reactions."""
    reactions: list[Reaction] = []
    for reaction in model.reactions:
        terms = reaction.law.args if reaction.law.op == "add" else ()
        parts = tuple(replace(reaction, law=term) for term in terms)
        splits = parts and all(
            map(_is_falling, Network(replace(model, reactions=parts)).mass_action)
        )
        reactions += parts if splits else [reaction]
    return replace(model, reactions=tuple(reactions))


def _is_falling(product: MassAction | None) -> bool:
    if product is None or product.coefficient < 0:
        return False
    powers = Counter(name for name, _ in product.factors)
    return set(product.factors) == {(name, k) for name, n in powers.items() for k in range(n)}


def _channel(
    reaction: Reaction, product: MassAction | None, law: Expr, names: dict[str, str]
) -> Channel:
    """Whatever the law reads is on both sides, for peers that find dependencies that way."""
    text = unparse(law, most=1 << 30)
    if product and _is_falling(product):
        left, rate = Counter(names[name] for name, _ in product.factors), product.coefficient
    else:
        read = Counter(n.name for n in walk([law]) if n.name.startswith("s"))
        left, rate = read | Counter({names[n]: k for n, k in reaction.reactants.items()}), None
    right = left.copy()
    right.update({names[name]: count for name, count in reaction.change.items()})
    return Channel([*left.elements()], [*right.elements()], rate, text)


def sbml_with_events(model: ResolvedModel) -> str:
    """The network as we simulate it, in counts and one-way channels, so the steps are the same."""
    import antimony

    values = [*model.species_names, *(p.name for p in model.variables)]
    names = {name: f"s{i}" for i, name in enumerate(values)}

    def text(formula: Expr) -> str:
        renamed = {symbol(old): symbol(new) for old, new in names.items()}
        written = unparse(substitute(bind([formula], model.constants), renamed)[0], 1 << 30)
        return written.replace("if(", "choose(")

    def side(counts: Mapping[str, int]) -> str:
        return " + ".join(f"{count} {names[name]}" for name, count in counts.items())

    lines = ["function choose(c, a, b) piecewise(a, c, b) end"]
    lines += [f"substanceOnly species {names[name]}" for name in model.species_names]
    lines += [f"{new} = {model.initial_values[old]!r}" for old, new in names.items()]
    lines += [f"{side(r.reactants)} => {side(r.products)}; {text(r.law)}" for r in model.reactions]
    for event in model.events:
        delay = f"{text(event.delay)} after " if event.delay else ""
        trigger = text(event.trigger) if event.trigger.args else "true"
        changes = ", ".join(f"{names[n]} = {text(v)}" for n, v in event.assignments.items())
        lines.append(f"at {delay}({trigger}), t0={str(event.initial_value).lower()}: {changes}")
    if antimony.loadAntimonyString("\n".join(lines)) < 0:
        raise ValueError(antimony.getLastError())
    return str(antimony.getSBMLString(antimony.getMainModuleName()))
