"""Keep resolved models in the cache: importing libSBML takes longer than a small recording."""

import hashlib
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path

import schemas
from recorder.readers.source import Source
from schemas.kernels.jit import load_code, save_code
from schemas.model.resolved import ResolvedModel
from schemas.model.serialization import model_from_json, model_to_json


def cached_model(
    source: Source, options: object, read: Callable[[], ResolvedModel]
) -> ResolvedModel:
    """What `read` gives, which may depend only on the source's text and name and on the options."""
    if source.refers_to_files:
        return read()
    key = (source.text, source.title, options, _readers())
    if stored := load_code("schemas.model.serialization", key):
        return model_from_json(stored)
    model = read()
    save_code("schemas.model.serialization", key, model_to_json(model))
    return model


@cache
def _readers() -> tuple[str, ...]:
    """A digest of all the code that reading a model may run, and the libraries' versions."""
    folders = (Path(__file__).parent, Path(schemas.__file__).parent)
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return digest, _version("python-libsbml"), _version("antimony")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""
