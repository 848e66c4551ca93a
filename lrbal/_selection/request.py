"""What the user wants placed."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from lrbal._balancing.candidates import Readings
from lrbal._balancing.reduced_plant import AMONG
from lrbal._base import Array, InputError, require_choice
from lrbal._model.lqg_weights import LQG
from lrbal._pair import Pair
from lrbal._selection.allowed import Allowed
from lrbal._selection.constraints import Constraints, as_indices
from lrbal._selection.places import KINDS, Choice, require_available

Chooser = Callable[[Allowed, int], Choice]  # of so many places of one kind


@dataclass(frozen=True)
class Request:
    counts: Pair[int]
    candidates: str = "io"
    rules: Pair[Constraints] = Pair(Constraints(), Constraints())
    separate: bool = False
    refine: bool = False
    given: Pair[Array] | None = None
    noise: ArrayLike | None = None
    target_error: float | None = None
    is_capped: bool = True  # whether the number of sensors is the user's, where it is only the most to take
    lqg: LQG | None = None  # for a closed loop

    def __post_init__(self) -> None:
        require_choice("candidates", self.candidates, AMONG)
        if self.is_noisy and self.lqg:
            raise InputError(
                "in closed loop the sensors' noise is a variance, `LQG(V=…)`; leave out `noise` and `target_error`."
            )
        if self.is_noisy and not self.counts.direct:
            raise InputError("the noise belongs to sensors; ask for some, or leave out `noise` and `target_error`.")

    @property
    def is_noisy(self) -> bool:
        """Whether the sensors are judged by the error of their estimate."""
        return self.noise is not None or self.target_error is not None

    def choose(self, candidates: Pair[Readings], choosers: Pair[Chooser]) -> Pair[Choice]:
        """The actuators choose first. Collective."""
        size = candidates.direct.layout.size
        if self.separate and size != candidates.adjoint.layout.size:
            raise InputError("sensors and actuators have different candidates here, so there is none to keep apart.")

        def choose(adjoint: bool, barred: ArrayLike) -> Choice:
            count, kind, readings = self.counts[adjoint], KINDS[adjoint], candidates[adjoint]
            allowed = Allowed(readings, self.rules[adjoint] if count else Constraints(), kind).apart_from(barred)
            if self.given is not None:
                given = as_indices(kind, self.given[adjoint], readings.layout.size)
                return Choice(allowed, allowed.units.containing(given))
            if adjoint or self.target_error is None:
                require_available(kind, count, allowed.units.layout.size)
            allowed.require_room_for_fixed(count)
            return choosers[adjoint](allowed, count) if count else Choice(allowed, [])

        actuators = choose(True, as_indices("fixed", self.rules.direct.fixed, size) if self.separate else ())
        return Pair(choose(False, actuators.indices() if self.separate else ()), actuators)
