"""A model's text, however the file was compressed or encoded."""

import codecs
import gzip
import os
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from recorder.readers import combine, objects
from recorder.readers.limits import MAX_BYTES
from schemas.errors import AllstepsError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_KINDS = {
    combine.SIGNATURE: "a zip file within another archive. Unpack it first",
    b"\x89HDF": "an HDF5 file, such as an archive of runs. Give the model file instead",
    b"%PDF": "a PDF document. Give an SBML, Antimony or BioNetGen .net file",
}
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_MODEL_TEXT = re.compile(r"\n|->|=>|=.*;|^\s*<|[\u2190-\u21ff\u27f5-\u27ff].*;")
_REFERS_TO_FILES = re.compile(r"""\bimport\b|externalModelDefinition|\btfun\s*\(\s*['"]""")


@dataclass(frozen=True)
class Source:
    text: str
    path: Path | None = None
    translated: bool = False

    @property
    def title(self) -> str:
        """What messages call it."""
        original = f"'{self.path}'" if self.path else "The model text"
        return f"{original} (translated to SBML)" if self.translated else original

    @property
    def name(self) -> str:
        """The name for a model that gives itself none."""
        if self.path is None:
            return "model"
        return Path(re.sub(r"(?i)\.gz$", "", self.path.name)).stem

    @property
    def refers_to_files(self) -> bool:
        """Whether what it means may depend on other files too."""
        return bool(_REFERS_TO_FILES.search(self.text))


def file_beside(model: Path | None, name: str) -> Path | None:
    """A file that a model names. Only those in the model's own folder, or below it, are opened."""
    if model is None:
        return None
    folder = model.resolve().parent
    path = (folder / name).resolve()
    return path if path.is_relative_to(folder) and path.is_file() else None


def load_source(given: object) -> Source:
    """From a path, a model's text, or another library's model."""
    if not isinstance(given, str | os.PathLike):
        given = objects.sbml_of(given)
    if isinstance(given, str) and _is_text(given):
        _check_size(len(given), "The model text")
        return Source(_tidy(given.encode(errors="replace").decode()))
    path = Path(given).expanduser()
    data = _read(path)
    _check_size(len(data), f"'{path}'")
    for signature, kind in _BINARY_KINDS.items():
        if data.startswith(signature):
            raise AllstepsError(f"'{path}' is {kind}.")
    return Source(plain_text(data), path)


def plain_text(data: bytes) -> str:
    return _tidy(_decode(data))


def _is_text(given: str) -> bool:
    with suppress(OSError, ValueError):
        if Path(given).is_file():
            return False
    return not given.strip() or bool(_MODEL_TEXT.search(given))


def _read(path: Path) -> bytes:
    """At most one byte more than the limit, after unpacking."""
    try:
        with path.open("rb") as file:
            if file.peek(4).startswith(combine.SIGNATURE):
                return combine.sbml_in(path)
            if not file.peek(2).startswith(b"\x1f\x8b"):
                return file.read(MAX_BYTES + 1)
            with gzip.open(file) as unpacked:
                return unpacked.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise AllstepsError(f"There is no such file as '{path}'. Check the path.") from None
    except IsADirectoryError:
        raise AllstepsError(f"'{path}' is a folder. Give the model file itself.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise AllstepsError(f"'{path}' is a damaged gzip file. Copy it again.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise AllstepsError(f"Cannot read '{path}': {reason}. Check the path.") from None


def _check_size(size: int, title: str) -> None:
    if size > MAX_BYTES:
        raise AllstepsError(
            f"{title} is too large: the limit on size is {MAX_BYTES // 2**20} MiB, unpacked. "
            "Reduce the model."
        )


def _decode(data: bytes) -> str:
    for encoding in _likely_encodings(data):
        with suppress(UnicodeError, LookupError):
            return data.decode(encoding)
    # Numbers and identifiers are ASCII, so a wrong code page only garbles labels and comments.
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:
        return ["utf-16-le" if data[0] else "utf-16-be"]
    # Editors convert a file and leave its declaration, so valid UTF-8 outranks that.
    declared = _DECLARED_ENCODING.match(data)
    if declared and not declared[1].lower().startswith(b"utf"):
        return ["utf-8", declared[1].decode()]
    return ["utf-8"]


def _tidy(text: str) -> str:
    """Without byte-order marks, a DOS end-of-file mark and foreign line ends."""
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
