"""The watch on ADI's progress, which is the sum of the logs of the residuals over their goals."""

from dataclasses import dataclass

import numpy as np

from lrbal._gramians.adi.residual import Residual


@dataclass(frozen=True)
class Patience:
    least_progress: float = 0.02  # a plan that gains less has stalled
    most_stalls: int = 100  # fruitless ones in a row; transient growth ends sooner
    diverged: float = 600  # near the log of the largest float
    largest: float = 1e130  # a residual beyond this would soon overflow in its Gram matrix
    runaway: float = 1e80  # times its goal: a residual that will not come back
    surprise: float = 1.5  # the log of a growth within a plan
    suspect_every: int = 8  # fruitless plans, after which even a poor Ritz value is a hint of instability
    # In a system that is assumed to be stable, the witness is given up if it outlasts the others by this many steps and
    # this factor, or stalls this often. Modes that nothing drives need not decay.
    witness_steps: int = 300
    witness_factor: int = 3
    witness_stalls: int = 30


class Watch:
    """It sees the residuals that are not yet small, before each plan."""

    def __init__(self, patience: Patience, regions: int, steps: int) -> None:
        self._patience, self._regions, self._last_needed = patience, regions, steps
        self._best = self._remaining = np.inf
        self._fruitless = 0
        self.stalls = 0  # plans in a row

    def see(self, steering: list[Residual], regions: int) -> None:
        """`regions` counts the parts of the spectrum that have had a shift."""
        self._remaining = sum(np.log(residual.excess) for residual in steering)
        if not max(residual.size for residual in steering) < self._patience.largest:
            self._remaining = np.inf
        if self._remaining < self._best - self._patience.least_progress:
            self._best, self.stalls = self._remaining, 0
        else:
            self.stalls += 1
        # Among many lightly damped modes the norm hides the loss of one, but each needs a shift of its own.
        self._fruitless = self._fruitless + 1 if self.stalls and regions == self._regions else 0
        self._regions = regions

    @property
    def has_stalled(self) -> bool:
        return self._fruitless > self._patience.most_stalls or not self._remaining < self._patience.diverged

    @property
    def is_suspicious(self) -> bool:
        return (self._fruitless + 1) % self._patience.suspect_every == 0

    def has_surprise(self, steering: list[Residual]) -> bool:
        """Whether a residual has grown so much that the rest of the plan is dropped."""
        growth = sum(np.log(max(residual.excess, 1)) for residual in steering) - self._remaining
        return growth > self._patience.surprise * len(steering)

    def runs_away(self, residuals: list[Residual]) -> bool:
        return any(residual.excess > self._patience.runaway for residual in residuals)

    def gives_up_on(self, witness: Residual, steering: list[Residual], steps: int) -> bool:
        patience = self._patience
        if steering != [witness]:
            self._last_needed = steps
        outlasts = steps > patience.witness_factor * self._last_needed + patience.witness_steps
        is_hopeless = outlasts or self._fruitless > patience.witness_stalls or self.runs_away([witness])
        return witness in steering and is_hopeless
