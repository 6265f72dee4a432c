"""Find a log's header row, and which of its columns hold the time, the run and each species."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from schemas.errors import AllstepsError, listing
from schemas.model.resolved import ResolvedModel

SPACES = " "
DELIMITERS = (",", ";", "\t", "|", SPACES)
_TIME = re.compile(
    r"(t|times?|timestamp|(model|sim\w*)[ _]time)( ?[(\[/].*|_(s|sec|min|h))?", re.IGNORECASE
)
_RUN = re.compile(
    r"(run|traj(ectory)?|rep(licate|lica)?|reali[sz]ation|sample|sim(ulation)?|trial)"
    r"[ _.-]?(id|index|number|no|#)?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,eE+-]*")
# How libRoadRunner, COPASI and Catalyst mark a species.
_DECORATED = re.compile(r"\[(.*)\]|(.*)(?:\.ParticleNumber|\(t\))", re.IGNORECASE)


class Header(NamedTuple):
    row: int  # counted from 1, as editors do
    delimiter: str
    cells: list[str]
    time: int
    run: int | None
    species: dict[str, int]
    repeated: list[str]  # species that several columns have an equal claim to


class HeaderFinder:
    def __init__(self, model: ResolvedModel) -> None:
        self._species = set(model.species_names)
        self._needed = set(model.reacting)
        self._by_folded: dict[str, set[str]] = defaultdict(set)
        for species in model.species:
            for name in filter(None, (species.name, species.label)):
                self._by_folded[name.casefold()].add(species.name)

    def find(self, lines: Iterable[str], path: Path) -> Header:
        """The row above the numbers that names the time and the most species."""
        best: Header | None = None
        for row, line in enumerate(lines, 1):
            if best and not self._missing(best) and is_data(line, best):
                break
            for delimiter in DELIMITERS:
                header = self._read(row, delimiter, cells_in(line, delimiter))
                if header and (not best or self._merit(header) > self._merit(best)):
                    best = header
        if best is None:
            raise AllstepsError(
                f"{path} has no header row with a 'time' column. Give a text table whose header "
                f"names time and the species: {listing(sorted(self._needed))}."
            )
        where = f"{path}, row {best.row}"
        if missing := self._missing(best):
            raise AllstepsError(
                f"{where}: there is no column for {listing(missing)}, among {listing(best.cells)}. "
                "Every species that reactions change needs one, under its name in the model."
            )
        if best.repeated:
            raise AllstepsError(f"{where}: two columns are {best.repeated[0]}. Keep one.")
        return best

    def _missing(self, header: Header) -> list[str]:
        return sorted(self._needed - header.species.keys())

    def _merit(self, header: Header) -> tuple[int, int]:
        """A title may use the same words as the header, but comes before it."""
        return -len(self._missing(header)), 0 if self._missing(header) else header.row

    def _read(self, row: int, delimiter: str, cells: list[str]) -> Header | None:
        plain = [_undecorated(cell) for cell in cells]
        if not (times := time_columns(plain)):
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
        repeated = [
            n for n, all_ in claims.items() if sum(c[:2] == min(all_)[:2] for c in all_) > 1
        ]
        runs = (k for k, n in enumerate(plain) if _RUN.fullmatch(n) and k not in species.values())
        return Header(row, delimiter, cells, time, next(runs, None), species, repeated)


def time_columns(cells: list[str]) -> list[int]:
    return [k for k, name in enumerate(cells) if _TIME.fullmatch(name)]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_data(line: str, header: Header) -> bool:
    cells = cells_in(line, header.delimiter)
    return header.time < len(cells) and is_number(cells[header.time])


def cells_in(line: str, delimiter: str) -> list[str]:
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
    return (match[1] or match[2] or "").strip() if match else cell
