"""What a peer is asked to simulate, as plain data, and in the file formats that peers read."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple


class Channel(NamedTuple):
    """With a `rate`, the propensity is that times the falling powers of the reactants."""

    reactants: list[str]
    products: list[str]
    rate: float | None
    law: str  # the propensity in any case, over species and parameters, with no number in it


class Problem(NamedTuple):
    """The species are s0, s1, ... and the parameters k0, k1, ..., so no peer mistakes a name."""

    initial: dict[str, int]
    parameters: dict[str, float]
    channels: list[Channel]
    net_file: Path | None  # the original, if it is a BioNetGen network
    t_end: float
    points: int
    observed: list[str]
    with_events: str = ""  # as SBML, if it has any, which only the peers that read SBML can take

    @property
    def is_mass_action(self) -> bool:
        return not self.with_events and all(channel.rate is not None for channel in self.channels)


def net_text(problem: Problem) -> str:
    number = {name: str(i) for i, name in enumerate(problem.initial, 1)}

    def side(names: list[str]) -> str:
        return ",".join(number[name] for name in names) or "0"

    channels = list(enumerate(problem.channels, 1))
    blocks = {
        "parameters": [f"{j} c{j} {c.rate!r}" for j, c in channels],
        "species": [f"{number[name]} {name}() {n}" for name, n in problem.initial.items()],
        "reactions": [f"{j} {side(c.reactants)} {side(c.products)} c{j}" for j, c in channels],
    }
    return "".join(
        "\n".join([f"begin {name}", *lines, f"end {name}\n"]) for name, lines in blocks.items()
    )


def sbml_text(problem: Problem) -> str:
    import libsbml

    if problem.with_events:
        return problem.with_events
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel("model")
    substance = model.createUnitDefinition()
    substance.setId("substance")
    substance.createUnit().setKind(libsbml.UNIT_KIND_ITEM)
    cell = model.createCompartment()
    cell.setId("cell")
    cell.setSize(1)
    for name, count in problem.initial.items():
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("cell")
        species.setInitialAmount(count)
        species.setHasOnlySubstanceUnits(True)
    for name, value in problem.parameters.items():
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
    for j, channel in enumerate(problem.channels):
        reaction = model.createReaction()
        reaction.setId(f"r{j}")
        reaction.setReversible(False)
        sides = (
            (channel.reactants, reaction.createReactant),
            (channel.products, reaction.createProduct),
        )
        for names, create in sides:
            for name, count in Counter(names).items():
                reference = create()
                reference.setSpecies(name)
                reference.setStoichiometry(count)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(channel.law))
    return str(libsbml.writeSBMLToString(document))
