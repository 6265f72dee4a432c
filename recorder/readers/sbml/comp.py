"""Hierarchical SBML (the `comp` package), flattened by libSBML."""

import re
from pathlib import Path
from typing import Any

import libsbml

from recorder.readers import limits
from recorder.readers.sbml.document import detail, parse_document
from recorder.readers.source import Source, file_beside, load_source
from schemas.errors import AllstepsError


def flatten(document: Any, source: Source) -> None:
    """Replace the document's model by one with no submodels."""
    if not _submodels(document.getModel()):
        return
    _Hierarchy().count(document, document.getModel(), source, 0)
    if source.path:
        document.setLocationURI(f"file:{source.path.resolve().as_posix()}")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")  # the packages that matter are screened
    document.getErrorLog().clearLog()
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = [document.getError(i) for i in range(document.getNumErrors())]
        reasons = " ".join([detail(error) for error in errors if error.isError()][:2])
        raise AllstepsError(
            f"The submodels of {source.title} cannot be flattened. {reasons} "
            "Correct that, or export a flat model."
        )


def _submodels(model: Any) -> list[Any]:
    plugin = model.getPlugin("comp")
    return list(plugin.getListOfSubmodels()) if plugin else []


class _Hierarchy:
    """Follows every reference first, since libSBML would follow a circle without end."""

    def __init__(self) -> None:
        self.instances = 0
        self.files: dict[Path, tuple[Any, Source]] = {}

    def count(self, document: Any, model: Any, source: Source, depth: int) -> None:
        for submodel in _submodels(model):
            self.instances += 1
            if self.instances > limits.MAX_SUBMODELS:
                raise AllstepsError(
                    f"{source.title} passes the limit of {limits.MAX_SUBMODELS:,} submodels. "
                    "Export a flat model."
                )
            self.follow(document, submodel.getModelRef(), source, depth + 1)

    def follow(self, document: Any, name: str, source: Source, depth: int) -> None:
        if depth > limits.MAX_DEPTH:
            raise limits.too_deep(f"Submodel '{name}', which may contain itself,")
        plugin = document.getPlugin("comp")
        if not name or name == document.getModel().getId():
            self.count(document, document.getModel(), source, depth)
        elif plugin and (definition := plugin.getModelDefinition(name)):
            self.count(document, definition, source, depth)
        elif plugin and (external := plugin.getExternalModelDefinition(name)):
            path = _external_path(external, source)
            if path not in self.files:
                loaded = load_source(path)
                self.files[path] = parse_document(loaded)[0], loaded
            other, loaded = self.files[path]
            self.follow(other, external.getModelRef(), loaded, depth + 1)
        else:
            raise AllstepsError(f"{source.title} lacks the submodel '{name}'. Add its definition.")


def _external_path(external: Any, source: Source) -> Path:
    location = str(external.getSource())
    relative = location.removeprefix("file:")
    is_address = re.match(r"[A-Za-z][\w+.-]*:|//", relative)
    if not is_address and (path := file_beside(source.path, relative)):
        return path
    raise AllstepsError(
        f"The external model '{external.getId()}' is at '{location}', which is not a file in the "
        "model's folder. Put it there and refer to it by its file name, or export a flat model."
    )
