"""The SBML model in a COMBINE archive (.omex), which is a zip file with a manifest."""

import lzma
import posixpath
import zipfile
import zlib
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

from recorder.readers.limits import MAX_BYTES
from recorder.readers.xml_root import root_element
from schemas.errors import AllstepsError, listing

SIGNATURE = b"PK\x03\x04"
_HEAD = 2**16  # how much of each member is read to tell what it is
_UNREADABLE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)
# For a password and for an unknown compression.
_LOCKED = (RuntimeError, NotImplementedError)


def sbml_in(path: Path) -> bytes:
    """At most one byte more than the limit on size. Nothing is unpacked to disk."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive, _choose(archive, path), MAX_BYTES + 1)
    except (*_UNREADABLE, *_LOCKED) as error:
        raise AllstepsError(
            f"'{path}' is a zip or COMBINE archive that cannot be unpacked ({error}). "
            "Copy it again, or give the model file itself."
        ) from None


def _read(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    with archive.open(name) as member:
        return member.read(most)


def _choose(archive: zipfile.ZipFile, path: Path) -> str:
    """The only model; or else the manifest's master, or the one that the experiments use."""
    roots = {name: _root(_read(archive, name, _HEAD)) for name in archive.namelist()}
    models = [name for name, root in roots.items() if root == "sbml"]
    if not models:
        raise AllstepsError(
            f"'{path}' is a zip or COMBINE archive with no SBML in it. "
            "Unpack it and give the model file inside."
        )
    for kind in ("omexManifest", "sedML"):
        named = {n for name in roots if roots[name] == kind for n in _named_by(archive, name)}
        models = [name for name in models if _normal(name) in named] or models
    if len(models) > 1:
        raise AllstepsError(
            f"'{path}' holds several models, and marks none as the master: {listing(models)}. "
            "Unpack it and give one of them."
        )
    return models[0]


def _root(head: bytes) -> str:
    # Without its zero bytes and its mark, UTF-16 or UTF-32 reads as ASCII.
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return root_element(text.decode("ascii", errors="replace"))


def _named_by(archive: zipfile.ZipFile, name: str) -> list[str]:
    """The master files of a manifest, or the models of an experiment."""
    try:
        elements = list(ElementTree.fromstring(_read(archive, name, MAX_BYTES).lstrip()).iter())
    except (ElementTree.ParseError, LookupError, ValueError):
        return []
    places = [e.get("location", "") for e in elements if e.get("master") in ("true", "1")]
    places += [e.get("source", "") for e in elements if e.tag.rpartition("}")[2] == "model"]
    return [_normal(f"{posixpath.dirname(name)}/{unquote(place)}") for place in places]


def _normal(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/").lstrip("/"))
