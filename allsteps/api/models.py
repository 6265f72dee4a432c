"""Models as users hold them."""

import os
from pathlib import Path
from typing import Any, NoReturn

from allsteps.api import arguments
from allsteps.api.arguments import PathLike, Units, Values
from allsteps.output import describe_model
from schemas.errors import AllstepsError, unknown
from schemas.model.resolved import ResolvedModel


class ReadOnlyError(AllstepsError, TypeError):
    """As for any mapping that cannot be changed."""


class _Parameters(dict[str, float]):
    """A change would seem to change the model, and so is refused. Copies are plain dictionaries."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ReadOnlyError(
            "A model's parameters cannot be changed in place. Give the new values as `set`, as in "
            "load_model(model, set={'k': 5}), or change a copy()."
        )

    __setitem__ = __delitem__ = __ior__ = update = setdefault = pop = popitem = clear = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Model:
    """A reaction network as it will be simulated. Get one from `load_model`; `print` shows it.

    Example:
        >>> model = allsteps.load_model("dimerization")
        >>> model.species, model.parameters["k1"]
        (('S1', 'S2'), 5.0)
    """

    def __init__(self, model: ResolvedModel, given: dict[str, object]) -> None:
        self._resolved, self._given = model, given

    @property
    def name(self) -> str:
        """The one that its file gives, or else that of the file."""
        return self._resolved.name

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, in the order of the state."""
        return self._resolved.species_names

    @property
    def reactions(self) -> tuple[str, ...]:
        """The names of the one-way channels."""
        return self._resolved.reaction_names

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each, read-only. For other values, use `load_model(model, set=...)`."""
        return _Parameters({p.name: p.value for p in self._resolved.parameters})

    def __repr__(self) -> str:
        return repr(self._resolved)

    def __str__(self) -> str:
        return describe_model.text(self._resolved)


def examples() -> dict[str, Path]:
    """The bundled models: in the package once installed, and beside it in a checkout."""
    here = Path(__file__).parent.parent
    folder = here / "data" if (here / "data").is_dir() else here.parent / "data"
    return {file.stem: file for file in sorted(folder.glob("*.ant"))}


@arguments.checked
def load_model(
    model: Model | PathLike,
    *,
    set: Values = None,
    units: Units = "auto",
    system_size: float | None = None,
) -> Model:
    """Read a model.

    Args:
        model: An SBML, Antimony or BioNetGen .net file, Antimony text, the name of a bundled
            example, or a `Model`.
        set: Other values for parameters or initial counts, as a dict or as text like "k=5".
        units: Read the model's amounts as counts or as moles, or decide from the file (auto).
        system_size: Rescale to so many molecules for each of the model's units of amount.

    Returns:
        The network as it will be simulated.

    Example:
        >>> allsteps.load_model("=> X; k; k = 1; X = 0", set={"k": 5}).parameters
        {'k': 5.0}
    """
    values = arguments.values(set, "`set`")
    if not isinstance(model, Model | str | os.PathLike):
        raise AllstepsError(f"`model` needs a path, text or a Model, not {model!r}.")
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
