"""Keep resolved models in the cache: importing libSBML takes longer than a small recording."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path

from recorder.readers.source import Source
from schemas.jit import load_code, save_code
from schemas.model import Model
from schemas.model_json import model_from_json, model_to_json

# What such a model means depends on other files too.
_REFERS_TO_FILES = re.compile(r"\bimport\b|externalModelDefinition")


def remembered(source: Source, options: object, read: Callable[[], Model]) -> Model:
    """What `read` gives, which may depend only on the source's text and name and on the options."""
    if _REFERS_TO_FILES.search(source.text):
        return read()
    key = (source.text, source.title, options, _readers())
    if stored := load_code("schemas.model_json", key):
        return model_from_json(stored)
    model = read()
    save_code("schemas.model_json", key, model_to_json(model))
    return model


@cache
def _readers() -> tuple[str, ...]:
    files = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return digest, metadata.version("python-libsbml"), metadata.version("antimony")
