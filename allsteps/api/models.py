"""Models as users hold them."""

from pathlib import Path

from allsteps.api import arguments
from allsteps.api.arguments import PathLike, Values
from allsteps.output import describe_model
from schemas.errors import AllstepsError, unknown
from schemas.model.resolved import ResolvedModel


class Model:
    """A reaction network as it will be simulated. `print` it for the details."""

    def __init__(self, model: ResolvedModel, given: dict[str, object]) -> None:
        self._resolved, self._given = model, given

    @property
    def name(self) -> str:
        return self._resolved.name

    @property
    def species(self) -> tuple[str, ...]:
        return self._resolved.species_names

    @property
    def reactions(self) -> tuple[str, ...]:
        return self._resolved.reaction_names

    @property
    def parameters(self) -> dict[str, float]:
        return {p.name: p.value for p in self._resolved.parameters}

    def __repr__(self) -> str:
        return repr(self._resolved)

    def __str__(self) -> str:
        return describe_model.text(self._resolved)


def examples() -> dict[str, Path]:
    """The bundled models: in the package once installed, and beside it in a checkout."""
    here = Path(__file__).parent.parent
    folder = here / "data" if (here / "data").is_dir() else here.parent / "data"
    return {file.stem: file for file in sorted(folder.glob("*.ant"))}


def load_model(
    model: Model | PathLike,
    *,
    set: Values = None,
    units: str = "auto",
    system_size: float | None = None,
) -> Model:
    """Read an SBML, Antimony or BioNetGen .net file, Antimony text, or a bundled example by name.

    `set` gives parameters, or initial counts, other values. `units` is `auto`, `counts` or `moles`.
    `system_size` is the number of molecules in one of the model's units of amount.
    """
    values = arguments.values(set)
    if isinstance(model, Model):
        if units != "auto" or system_size is not None:
            raise AllstepsError("Give `units` and `system_size` when the model is first loaded.")
        if not values:
            return model
        earlier = model._given.get("set")
        given = model._given | {"set": (earlier if isinstance(earlier, dict) else {}) | values}
        return Model(model._resolved.with_values(values), given)

    from recorder.readers import read_model

    source = model
    if (
        isinstance(model, str)
        and model.replace("-", "_").isidentifier()
        and not Path(model).is_file()
    ):
        if model not in examples():
            raise AllstepsError(f"No such file: {model}. {unknown('example', model, examples())}")
        source = examples()[model]
    read = read_model(source, values=values, units=units, system_size=system_size)
    is_text = isinstance(model, str) and model.strip() == read.source.strip()
    given = {"model": None if is_text else str(model), "set": values}
    return Model(read, given | {"units": units, "system_size": system_size})
