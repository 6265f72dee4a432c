"""Recompute A. Lipshtat, J. Chem. Phys. 126, 184103 (2007), from fresh archives."""

import tempfile
from pathlib import Path

from allsteps.api.plotting import save
from allsteps.output import files
from allsteps.paper import comparison, experiments, figures
from schemas.errors import AllstepsError, log
from schemas.parallel import Progress, no_progress

_FIGURES = [f"figure{number}.png" for number in (1, 2, 3, 4)]
_TABLE = "comparison.csv"


def reproduce(
    folder: Path, seed: int, workers: int | None = None, progress: Progress = no_progress
) -> str:
    """Write the figures and the table of paper against measured, and return that table as text."""
    if not 0 <= seed < 2**32:
        raise AllstepsError(f"--seed must be from 0 to {2**32 - 1}, not {seed}.")
    _prepare(folder)
    with tempfile.TemporaryDirectory(prefix="allsteps-paper-") as scratch:
        steady = experiments.dimerization(Path(scratch), seed, workers, progress("dimerization"))
        courses = experiments.slow_dimerization(Path(scratch), seed, workers)
    drawn = [
        figures.errors(steady),
        figures.time_course(courses),
        figures.virtual_population(courses),
        figures.eta(steady),
    ]
    for name, figure in zip(_FIGURES, drawn, strict=True):
        save(figure, folder / name)
    claims = comparison.claims(steady)
    with files.replacing(folder / _TABLE) as draft:
        draft.write_text(comparison.as_csv(claims), encoding="utf-8", newline="")
    log.info(f"Wrote {_FIGURES[0]} to {_FIGURES[-1]} and {_TABLE} in {folder}.")
    return comparison.as_text(claims)


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AllstepsError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another name."
        ) from None
    for name in _FIGURES:
        files.check_plot(folder / name)
    files.check_own(folder / _TABLE, (".csv",), "table", ",".join(comparison.COLUMNS))
