"""The SBML of models that other Python libraries hold. Their methods tell what they are."""

import copy
import reprlib
from typing import Any

from schemas.errors import AllstepsError, log


def sbml_of(model: Any) -> str:
    if hasattr(model, "getCurrentSBML"):
        return _of_roadrunner(model)
    if hasattr(model, "getSBMLDocument"):
        # A model that was made outside a document has none to write.
        if (document := model.getSBMLDocument()) is None:
            raise AllstepsError("This libSBML model is in no document. Give an SBMLDocument.")
        return str(document.toSBML())
    raise AllstepsError(
        "`model` needs a path, text, a Model, a libRoadRunner or Tellurium model, or a libSBML "
        f"document, not {reprlib.repr(model)}."
    )


def _of_roadrunner(runner: Any) -> str:
    """With the values that were set on it. The user's object is left as it is."""
    if runner.model is None:
        raise AllstepsError("This libRoadRunner object has no model. Load one into it first.")
    # Its present state has one value in place of each initial draw, and a copy of it crashes.
    if "/symbols/distrib/" in (loaded := str(runner.getSBML())):
        log.warning(
            "The libRoadRunner model has random draws, so it is taken as it was loaded, without "
            "any values that were set on it. Give those as `set`."
        )
        return loaded
    if time := runner.model.getTime():
        log.warning(
            f"The libRoadRunner model has been simulated to time {time:g}. It is taken as its "
            "reset() would leave it: with its initial amounts and its present parameters."
        )
        runner = copy.deepcopy(runner)
        runner.reset()
    return str(runner.getCurrentSBML())
