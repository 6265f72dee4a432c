"""What every exact simulator offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from recorder.simulators.faults import Fault
from recorder.simulators.step_log import StepLog
from schemas.archive.format import Cursors
from schemas.arrays import Floats, Ints
from schemas.expressions.trees import ZERO, Expr, apply, bind
from schemas.model.network import Network
from schemas.model.resolved import ResolvedModel


class Job(NamedTuple):
    seed: int  # the 64 bits of the seed, as a signed integer
    t_end: float


class Simulator(ABC):
    """Run i must depend only on the model, the seed and i, however `advance` is called.

    Threads share one instance, so whatever changes during a call belongs to that call.
    """

    name: ClassVar[str]
    # How many runs one worker should be given at a time.
    lanes = 1

    def __init__(self, network: Network, seed: int, t_end: float) -> None:
        self.network = network
        self.job = Job(int(np.uint64(seed).astype(np.int64)), float(t_end))

    @classmethod
    def objection(cls, model: ResolvedModel) -> str | None:
        """Why the method would not be exact on this model."""
        return None

    @abstractmethod
    def advance(self, cursors: Cursors, log: StepLog, raised: Floats) -> Fault | None:
        """Work for at most a few seconds, adding to the log and moving the cursors.

        Returns None, having done nothing, if the log has no room. `raised` has an entry for each
        of `warnings`, to be made positive when that one applies.
        """

    @cached_property
    def initial_memory(self) -> Floats:
        return np.zeros(0)

    def start(self, runs: Ints) -> Cursors:
        return Cursors(
            run=runs,
            step=np.zeros(len(runs), np.int64),
            time=np.zeros(len(runs)),
            values=np.tile(self.network.initial, (len(runs), 1)),
            memory=np.tile(self.initial_memory, (len(runs), 1)),
        )

    @cached_property
    def guarded(self) -> list[int]:
        """The reactions whose laws may be positive when their reactants are lacking."""
        return [j for j in self.network.general if self.network.model.reactions[j].reactants]

    @cached_property
    def overridden_laws(self) -> list[Expr]:
        """For each of `guarded`, its law where its reactants are lacking, and zero elsewhere."""
        model = self.network.model
        reactions = [model.reactions[j] for j in self.guarded]
        return bind([apply("if", r.can_fire, ZERO, r.law) for r in reactions], model.constants)

    @cached_property
    def warnings(self) -> list[str]:
        """What a run may give cause to say: one for each of `guarded`, then one for each event."""
        model = self.network.model
        return [
            f"The law of reaction '{model.reaction_names[j]}' was positive while it lacked its "
            "reactants. Its propensity is zero there."
            for j in self.guarded
        ] + [
            f"Event '{event.name}' assigned a fractional count, which was rounded (halves up)."
            for event in model.events
        ]
