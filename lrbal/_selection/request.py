"""What the user wants placed, and the choice that answers it."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from lrbal._balancing.candidates import Readings
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._base import Array, InputError
from lrbal._pair import Pair
from lrbal._selection.constraints import Constraints, Units, as_indices
from lrbal._selection.places import KINDS, Places, pivots, require_available

Improve = Callable[[Units, list[int]], list[int]]
# Chooses sensors in another way than by pivoting: among the units, off some candidates, unless the picks are given.
ChooseSensors = Callable[[Units, ArrayLike, list[int] | None], "Choice"]


@dataclass(frozen=True)
class Choice:
    units: Units
    picks: list[int]
    pivots: list[int] | None  # before refinement, if the bounds of pivoting carry over

    def indices(self) -> Array:
        """The chosen candidates. Collective."""
        return self.units.members(self.picks)

    def places(self, scales: Array, kind: str) -> Places:
        """Collective."""
        return Places.of(self.units, self.picks, scales, self.pivots, kind) if self.picks else Places.none()


@dataclass(frozen=True)
class Request:
    counts: Pair[int]
    candidates: str
    rules: Pair[Constraints]
    separate: bool = False
    refine: bool = False
    given: Pair[Array] | None = None
    noise: ArrayLike | None = None
    target_error: float | None = None
    is_capped: bool = True  # whether the number of sensors is the user's, where it is only the most to take

    @property
    def is_noisy(self) -> bool:
        """Whether the sensors are judged by the error of their estimate."""
        return self.noise is not None or self.target_error is not None

    def choose(
        self, plant: ReducedPlant, improve: Improve | None, otherwise: ChooseSensors | None = None
    ) -> Pair[Choice]:
        """The actuators choose first. Collective."""
        among = plant.sides.map(lambda side: side.readings[self.candidates])
        size = among.direct.layout.size
        if self.separate and size != among.adjoint.layout.size:
            raise InputError("sensors and actuators have different candidates here, so there is none to keep apart.")
        fixed_sensors = as_indices("fixed", self.rules.direct.fixed, size) if self.separate else ()
        actuators = self._choose(among.adjoint, True, fixed_sensors, improve, None)
        sensors = self._choose(among.direct, False, actuators.indices() if self.separate else (), improve, otherwise)
        return Pair(sensors, actuators)

    def _choose(
        self,
        among: Readings,
        adjoint: bool,
        barred: ArrayLike,
        improve: Improve | None,
        otherwise: ChooseSensors | None,
    ) -> Choice:
        count, kind = self.counts[adjoint], KINDS[adjoint]
        units = Units(among, self.rules[adjoint] if count else Constraints(), barred)
        if self.given is not None:
            given = units.containing(as_indices(kind, self.given[adjoint], among.layout.size))
            return otherwise(units, barred, given) if otherwise else Choice(units, given, None)
        if adjoint or self.target_error is None:
            require_available(kind, count, units.layout.size)
        if otherwise:
            return otherwise(units, barred, None)
        picks = pivots(units, count, kind) if count else []
        return Choice(units, improve(units, picks) if improve and picks else picks, picks)
