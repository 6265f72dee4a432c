"""What the tests of tables, plots and reports share."""

from matplotlib.text import Text

from analyzer.analysis import Result
from schemas.results import complete

HOSTILE = ["<script>alert(1)</script>", "=1+1", r"$\nonsense{$ and $", '"><img src=x>']


def result_of(*rows):
    usual = {"collector": "c", "method": "tf", "observable": "X", "statistic": "mean", "runs": 10}
    return Result([complete(usual | row) for row in rows])


def texts_of(figure):
    """As they are drawn, which fails for any that is taken for broken mathtext."""
    figure.draw_without_rendering()
    return [t.get_text().replace(r"\$", "$").replace("\n", " ") for t in figure.findobj(Text)]


def hostile_sbml():
    def quoted(text):
        return text.replace("<", "&lt;").replace('"', "&quot;")

    species = "".join(
        f'<species id="X{k}" name="{quoted(name)}" compartment="c" initialAmount="{k}" '
        'hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>'
        for k, name in enumerate(HOSTILE)
    )
    made = "".join(
        f'<speciesReference species="X{k}" stoichiometry="1" constant="true"/>'
        for k in range(len(HOSTILE))
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model name="{quoted("</title><script>alert(2)</script> $x^$")}">
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies>{species}</listOfSpecies>
<listOfReactions><reaction id="r" reversible="false"><listOfProducts>{made}</listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><cn>1</cn></math></kineticLaw>
</reaction></listOfReactions></model></sbml>"""
