"""What a caller gives to ADI's driver, and the statuses that a run can have."""

from enum import Enum, auto

from lrbal._gramians.adi.residual import Residual
from lrbal._model.dynamics import Dynamics
from lrbal._storage.checkpoint import State

_MOST_GROWTH = 1e6  # of a residual; the modes that are taken out of it are right to about 1e-13


class Status(Enum):
    CONVERGED = auto()
    # The driver deals with these three itself.
    WITNESS_GIVEN_UP = auto()  # it goes on without, to the residuals' goals for that case
    GOALS_LOWERED = auto()  # it goes on
    TOO_ROUGH = auto()  # it starts again, with tighter solves
    # With these there is no result.
    STALLED = auto()
    OUT_OF_STEPS = auto()


class Job:
    """Residuals to make small. Until the `witness` is small too, they all take every step. It may be one of them."""

    def __init__(self, residuals: list[Residual], witness: Residual | None = None) -> None:
        self.residuals, self.witness = residuals, witness
        self.history: list[float] = []  # the largest residual over its goal, step by step
        self.was_deflated = False
        self.rate: float | None = None  # of a typical mode in them, if that is not the system's

    @property
    def separate_witness(self) -> Residual | None:
        return None if self.witness in self.residuals else self.witness

    @property
    def witnesses(self) -> list[Residual]:
        """Those that make up the proof together."""
        return [self.witness] if self.witness else []

    def deflate(self, dynamics: Dynamics) -> bool:
        """Take out the unstable modes that these have lost. False if they had grown too much for that.

        Their projector commutes with every step, so what is left is what the same steps would have made without them.
        """
        for residual in filter(None, [*self.residuals, self.separate_witness]):
            if residual.growth > _MOST_GROWTH:
                return False
            residual.deflate(dynamics)
        self.was_deflated = True
        return True

    def after_step(self) -> None:
        pass

    def review(self, factorisations: int, relaxed: bool) -> Status:
        """Once all are small. `relaxed` says that a new start would be more exact than these steps were."""
        return Status.CONVERGED

    def state(self) -> State:
        """For a checkpoint, beside the unstable modes and a separate witness."""
        return {}, {}
