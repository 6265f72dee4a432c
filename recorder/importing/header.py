"""Find a log's header row, and which of its columns hold the time, the run and each species."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from schemas.errors import AllstepsError, listing
from schemas.model import Model

SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_TIME = re.compile(r"(t|times?|(model|sim\w*)[ _]time)( ?[(\[/].*|_(s|sec|min|h))?", re.IGNORECASE)
_RUN = re.compile(
    r"(run|traj(ectory)?|rep(licate|lica)?|reali[sz]ation|sample|sim(ulation)?|trial)"
    r"[ _.-]?(id|index|number|no|#)?",
    re.IGNORECASE,
)
# COPASI's and libRoadRunner's marks for an amount and a concentration.
_DECORATED = re.compile(r"\[\s*(.*?)\s*\]|(.*)\.ParticleNumber", re.IGNORECASE)


class Header(NamedTuple):
    row: int  # counted from 1, as editors do
    delimiter: str
    cells: list[str]
    time: int
    run: int | None
    species: dict[str, int]


class HeaderFinder:
    def __init__(self, model: Model) -> None:
        self._species = set(model.species_names)
        self._needed = {name for reaction in model.reactions for name in reaction.change}
        self._by_folded: dict[str, set[str]] = defaultdict(set)
        for species in model.species:
            for name in filter(None, (species.name, species.label)):
                self._by_folded[name.casefold()].add(species.name)

    def find(self, lines: Iterable[str], path: Path) -> Header:
        """The first row that names the time and every species that reactions change."""
        best: Header | None = None
        for row, line in enumerate(lines, 1):
            for delimiter in _DELIMITERS:
                header = self._read(row, delimiter, _cells(line, delimiter), path)
                if header and self._needed <= header.species.keys():
                    return header
                if header and (not best or _merit(header) > _merit(best)):
                    best = header
        if best is None:
            raise AllstepsError(
                f"{path} has no header row with a 'time' column. Give a text table whose header "
                f"names time and the species: {listing(sorted(self._needed))}."
            )
        raise AllstepsError(
            f"{path}, row {best.row}: there is no column for "
            f"{listing(sorted(self._needed - best.species.keys()))}, among {listing(best.cells)}. "
            "Every species that reactions change needs one, under its name in the model."
        )

    def _read(self, row: int, delimiter: str, cells: list[str], path: Path) -> Header | None:
        plain = [_undecorated(cell) for cell in cells]
        times = [k for k, name in enumerate(plain) if _TIME.fullmatch(name)]
        if not times:
            return None
        # A species may be called T or t, so the plainest name for the time wins.
        time = min(times, key=lambda k: (plain[k] in self._species, plain[k].lower() != "time"))
        claims = defaultdict(list)
        for k, name in enumerate(plain):
            exact = name in self._species
            owners = {name} if exact else self._by_folded.get(name.casefold(), set())
            if k != time and len(owners) == 1:
                claims[min(owners)].append((not exact, cells[k].startswith("["), k))
        species = {name: min(claim)[-1] for name, claim in claims.items()}
        for name, claim in claims.items():
            if sum(other[:2] == min(claim)[:2] for other in claim) > 1:
                raise AllstepsError(f"{path}, row {row}: two columns are {name}. Keep one.")
        runs = (k for k, n in enumerate(plain) if _RUN.fullmatch(n) and k not in species.values())
        return Header(row, delimiter, cells, time, next(runs, None), species)


def _merit(header: Header) -> tuple[int, int]:
    return len(header.species), len(header.cells)


def _cells(line: str, delimiter: str) -> list[str]:
    line = (
        line.lstrip("#%").strip(" ") if delimiter != SPACES else " ".join(line.lstrip("#%").split())
    )
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip().strip("'\"#\u200b\ufeff").strip() for cell in cells]


def _undecorated(cell: str) -> str:
    match = _DECORATED.fullmatch(cell)
    return (match[1] or match[2] or "") if match else cell
