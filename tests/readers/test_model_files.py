import gzip
import subprocess
import sys

import pytest
from reading import counts, laws, net, sbml

from recorder.readers import limits, read_model
from schemas.errors import AllstepsError

TEXTS = {
    "antimony": '# Schlögl\nJ: X => ; k*X\nX = 6; k = 3\nX is "protéine"\n',
    "sbml": '<?xml version="1.0" encoding="UTF-8"?>\n<!-- Schlögl -->\n'
    + sbml(species='name="protéine" initialAmount="6" hasOnlySubstanceUnits="true"'),
    "net": "# Schlögl\n" + net("1 1 0 K", species="1 protéine 6"),
}
SAVINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "declared": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "padded": lambda text: ("\n  " + text.rstrip()).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", TEXTS)
def test_how_a_file_is_saved_makes_no_difference(tmp_path, kind, saving):
    path = tmp_path / "mes modèles -> 2.TXT"
    path.write_bytes(SAVINGS[saving](TEXTS[kind]))
    model = read_model(str(path))
    assert ([*counts(model).values()], [*laws(model).values()]) == ([6], [18])
    assert model.species[0].label == "protéine" and "Schlögl" in model.source


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "is empty"),
        (b"<!DOCTYPE html>\n<html><body><p>Not found<br></html>", "web page"),
        (b'<?xml version="1.0"?>\n<!-- <sbml> -->\n<COPASI></COPASI>', r"COPASI file \(\.cps"),
        (b"begin model\nbegin reaction rules\nA() -> 0 k\nend reaction rules", r"\.bngl"),
        (b"begin reactions\nA() -> 0 k\nend reactions", r"\.bngl"),
        (b"PK\x03\x04", "zip.*cannot be unpacked"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"\x7fELF\x02\x00\x00\xff", "binary"),
        (gzip.compress(b"J: => X; 1", mtime=0)[:-9], "damaged gzip"),
        (b"# only a comment", "no reactions"),
        (b"J: => X; 1\nk = = 3\nX = 0", "line 2"),
        ("J: => X; 1\nJ2: => é; 1".encode(), "line 2, has the character 'é'"),
        (sbml().replace("</listOfSpecies>", "").encode(), r"line \d+, is not well-formed"),
    ],
)
def test_other_files_are_told_what_they_are(tmp_path, content, message):
    path = tmp_path / "model.xml"
    path.write_bytes(content)
    with pytest.raises(AllstepsError, match=message):
        read_model(path)


def test_paths_that_hold_no_file(tmp_path):
    with pytest.raises(AllstepsError, match="no such file"):
        read_model("models/missing.ant")
    with pytest.raises(AllstepsError, match="folder"):
        read_model(tmp_path)


def test_size_is_limited_after_unpacking(tmp_path):
    path = tmp_path / "bomb.gz"
    path.write_bytes(gzip.compress(b" " * 2**20) * (limits.MAX_BYTES // 2**20 + 1))
    with pytest.raises(AllstepsError, match="limit on size"):
        read_model(path)


def test_a_network_needs_neither_libsbml_nor_antimony():
    script = (
        "import sys; from recorder.readers import read_model; read_model(sys.stdin.read());"
        "print({'libsbml', 'antimony'} & set(sys.modules))"
    )
    child = subprocess.run(
        [sys.executable, "-c", script], input=net("1 1 2 k"), capture_output=True, text=True
    )
    assert child.stdout == "set()\n"
