"""What a caller gives to ADI's driver, and the statuses that a run can have."""

from enum import Enum, auto

from lrbal._gramians.adi.residual import Residual
from lrbal._storage.checkpoint import State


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

    @property
    def separate_witness(self) -> Residual | None:
        return None if self.witness in self.residuals else self.witness

    def after_step(self) -> None:
        pass

    def review(self, factorisations: int, relaxed: bool) -> Status:
        """Once all are small. `relaxed` says that solves were made rougher as they shrank."""
        return Status.CONVERGED

    def state(self) -> State:
        """For a checkpoint, beside the unstable modes and a separate witness."""
        return {}, {}
