"""What a method is asked to do, and how much work it may spend before another would have been quicker."""

from dataclasses import dataclass, field, replace

import numpy as np

from lrbal._base import Array, ConvergenceError
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._pair import Pair, each_side
from lrbal._settings import Band, Order, Settings
from lrbal._storage.checkpoint import Checkpoint

MODE_ACCURACY = 1e-4  # of the matrix-free method; its HSVs are then good to about the square
_SECONDS_A_CUBE = 2.5e-9  # for n³ in the dense method, with real numbers
_SECONDS_A_CALL, SECONDS_AN_ENTRY = 1e-3, 2e-7  # of a sparse solve, with the products around it
_COMPLEX_COST = 1.5  # half of that method is in complex arithmetic anyway


class Unsettled(ConvergenceError):
    """A method has given up. Another may start from its `factors`, which are in the scaled units."""

    def __init__(self, message: str, factors: Pair[Array] | None = None) -> None:
        super().__init__(message)
        self.factors = factors

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Unsettled, (str(self),)  # a rank's rows are not for the others


class OutOfSteps(ConvergenceError):
    """The user's limit is reached, which no other method may overrule."""


class Effort:
    """Work in nominal seconds. It is counted and not timed, so that a run can be repeated exactly."""

    def __init__(self, limit: float = np.inf) -> None:
        self._left = limit

    def spend(self, seconds: float) -> None:
        self._left -= seconds
        if self._left < 0:
            raise Unsettled("the dense method is quicker on this system.")

    def spend_on_solves(self, size: int, columns: int) -> None:
        self.spend(_SECONDS_A_CALL + SECONDS_AN_ENTRY * size * columns)


def dense_seconds(size: int, dtype: np.dtype) -> float:
    """The nominal cost of balancing a dense system."""
    return _SECONDS_A_CUBE * float(size) ** 3 * (_COMPLEX_COST if dtype.kind == "c" else 1)


@dataclass(frozen=True)
class Task:
    """It is made in the user's units. A method gets it `in_scaled_units`, and returns its gramians in those."""

    dynamics: Dynamics
    forcings: Pair[Forcing]
    order: Order
    settings: Settings
    checkpoint: Checkpoint
    accuracy: float = MODE_ACCURACY
    effort: Effort = field(default_factory=Effort)
    start: Pair[Array] | None = None  # what an earlier method had found

    @property
    def band(self) -> Band | None:
        """In the continuous time of `dynamics`."""
        return self.settings.band and self.settings.band.continuous(self.dynamics.model.dt)

    def wanted(self, hsv: Array, complete: bool = True) -> int:
        """The number of stable modes to keep. It may exceed len(hsv)."""
        return self.order.stable(hsv, len(self.dynamics.unstable), complete)

    def on(self, dynamics: Dynamics) -> "Task":
        """The same, once unstable modes have been split off."""
        return replace(self, dynamics=dynamics)

    def in_scaled_units(self) -> "Task":
        scaling = self.dynamics.scaling
        return replace(self, forcings=each_side(lambda side: self.forcings[side].in_units(scaling, side)))
