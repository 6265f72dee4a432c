"""What built-in collectors get beyond the public interface: options, the pilot and raw steps."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from analyzer.dynamics.observables import Observables, parse_observables
from analyzer.estimators.base import Estimator
from analyzer.pilot.burn_in import Pilot
from analyzer.replay.collector import Collector
from schemas.errors import AllstepsError
from schemas.expressions.calculus import is_condition
from schemas.expressions.trees import Expr, names_in, uses_time

T = TypeVar("T")


@dataclass(eq=False)
class BuiltIn(Collector):
    """Its fields are its options. It has `plan` for `prepare`, and reads `steps_of(block)`."""

    columns = ()
    many_runs = True
    # Whether it can average an observable that changes within a stay.
    integrates_stays = False
    # The burn-in that it used, if any.
    start_time: float | None = field(default=None, init=False)

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> "type[BuiltIn]":
        """The class that serves these options."""
        return cls

    @abstractmethod
    def plan(self, pilot: Pilot) -> None:
        """Called once, on a copy. Only here may it read runs, other than in the pass."""

    def _observables(self, pilot: Pilot, values: Mapping[str, float] | None = None) -> Observables:
        network = pilot.runs.network
        return Observables(network, parse_observables(network.model, self.context.of), values or {})

    def _conditions(self, pilot: Pilot, purpose: str) -> list[Expr]:
        """The observables, which must be conditions on the state."""
        if not self.context.of:
            raise AllstepsError(f"{self.name} needs a condition {purpose}, such as `of='I == 0'`.")
        conditions = [pilot.runs.network.model.parse(text) for text in self.context.of]
        for text, condition in zip(self.context.of, conditions, strict=True):
            if not is_condition(condition) or uses_time(condition):
                raise AllstepsError(
                    f"{self.name} needs a condition on the state alone, such as 'X >= 10'; "
                    f"'{text}' is not one."
                )
        return conditions

    def _window_start(self, pilot: Pilot, observables: Observables) -> float:
        # An event may set back what grows with time, as division does a cell's volume.
        reset = {name for event in observables.network.model.events for name in event.assignments}
        reset -= set(observables.network.model.species_names)
        for text, formula in observables.formulas.items():
            if uses_time(formula) and not (self.integrates_stays and names_in(formula) & reset):
                raise AllstepsError(
                    f"'{text}' depends on time itself, so it has no steady state. "
                    "Use `collector='course'`."
                )
        self.start_time = pilot.choose_burn_in(observables)
        return self.start_time


def options_of(holder: object) -> set[str]:
    kind = holder if isinstance(holder, type) else type(holder)
    if issubclass(kind, BuiltIn | Estimator):
        return {one.name for one in fields(kind) if one.init}
    return {"burn_in", "times", "points"}  # through its context


def configured(kind: type[T], options: Mapping[str, Any]) -> T:
    return kind(**{name: options[name] for name in options_of(kind) & options.keys()})
