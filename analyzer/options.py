"""What an analysis is asked for, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from schemas.errors import AllstepsError, unknown

STATISTICS = ("mean", "var", "sd", "fano")
NORMALIZATIONS = ("pooled", "per-run")
MAX_DEPTH = 12
MAX_POINTS = 100_000


@dataclass(frozen=True)
class Options:
    methods: tuple[str, ...] = ()
    of: tuple[str, ...] = ()
    stats: tuple[str, ...] = ()
    burn_in: float | None = None
    times: tuple[float, ...] = ()
    points: int | None = None
    depth: int | None = None
    wrt: tuple[str, ...] = ()
    set: Mapping[str, float] = field(default_factory=dict)
    joint: bool = False
    normalize: str = "pooled"
    block_size: int | None = None

    def __post_init__(self) -> None:
        for kind, chosen, known in (
            ("statistic", self.stats, STATISTICS),
            ("normalization", [self.normalize], NORMALIZATIONS),
        ):
            for name in chosen:
                if name not in known:
                    raise unknown(kind, name, known)
        if self.burn_in is not None and not self.burn_in >= 0:
            raise AllstepsError(f"--burn-in must be zero or more, not {self.burn_in}.")
        if not all(0 <= time < math.inf for time in self.times):
            raise AllstepsError("--times must be finite numbers, zero or more.")
        if self.times and self.points is not None:
            raise AllstepsError("Give --times or --points, not both.")
        if self.points is not None and not 2 <= self.points <= MAX_POINTS:
            raise AllstepsError(f"--points must be from 2 to {MAX_POINTS:,}, not {self.points}.")
        if self.depth is not None and not 1 <= self.depth <= MAX_DEPTH:
            raise AllstepsError(f"--depth must be from 1 to {MAX_DEPTH}, not {self.depth}.")
        if self.block_size is not None and self.block_size < 1:
            raise AllstepsError(f"The block size must be at least 1, not {self.block_size}.")
        if self.wrt and self.set:
            raise AllstepsError("Give --wrt or --set, not both; or record at the new values.")

    def check_within(self, t_end: float) -> None:
        remedy = "or record with a higher --t-end."
        if self.burn_in is not None and self.burn_in >= t_end:
            raise AllstepsError(
                f"--burn-in {self.burn_in:g} leaves nothing: the runs end at {t_end:g}. "
                f"Lower it, {remedy}"
            )
        if (last := max(self.times, default=0)) > t_end * (1 + 1e-12):
            raise AllstepsError(
                f"--times {last:g} is past the end of the runs, {t_end:g}. Leave it out, {remedy}"
            )

    def given(self) -> dict[str, bool]:
        """For each flag that only some collectors take, whether it was given."""
        return {
            "--method": bool(set(self.methods) - {"tf"}),
            "--stat": bool(set(self.stats) - {"mean"}),
            "--burn-in": bool(self.burn_in),
            "--times": bool(self.times),
            "--points": self.points is not None,
            "--depth": self.depth is not None,
            "--wrt": bool(self.wrt),
            "--set": bool(self.set),
            "--joint": self.joint,
            "--normalize": self.normalize != "pooled",
        }
