"""A gramian of any rank as a map, by ADI with shifts that damp every mode. Everything here is collective.

With S = (A + p E)⁻¹ and g = −2 Re p for each shift, P = Σ g T B B* T*, where T is S times the factors I + g S E of the
earlier steps. So P x takes one sweep of adjoint solves, and then one of direct solves in reverse, by Horner's rule.
"""

from collections.abc import Callable

import numpy as np

from lrbal._base import Array
from lrbal._gramians.adi.driver import drive
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.job import Job, Status
from lrbal._gramians.adi.residual import GOAL_ALONE, Residual
from lrbal._gramians.adi.step import FactoredSteps
from lrbal._gramians.adi.witness import white_noise
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._parallel import machine, tall
from lrbal._settings import Settings

_LEFT_OF_A_MODE = 1e-2  # by all steps together; its variance then lacks the square of this
_FACTORS_SHARE, _ITERATES_SHARE = 0.4, 0.3  # of the memory budget


class GramianMap:
    """The controllability gramian for a forcing in the scaled units. Close it to free its factorisations.

    `seen` are leading columns of the other gramian's factor, in those units too.
    """

    def __init__(self, dynamics: Dynamics, forcing: Forcing, seen: Array, settings: Settings) -> None:
        dynamics, self._shifts = _damping_shifts(dynamics, forcing, seen, settings.max_steps)
        self._dynamics, self._forcing = dynamics, forcing
        budget = settings.budget(dynamics.comm)
        self._steps = FactoredSteps(dynamics, _FACTORS_SHARE * budget)
        iterate_bytes = 2 * len(self._shifts) * dynamics.layout.size * np.dtype(complex).itemsize
        self._batch = max(int(_ITERATES_SHARE * budget / iterate_bytes), 1)

    def close(self) -> None:
        self._steps.close()

    @machine.one_thread()
    def respond(self, inputs: Array, visit: Callable[[Array], None]) -> None:
        """Visit blocks whose outer products add up to the gramian of these columns in place of B."""
        R = np.array(self._dynamics.admissible(inputs), order="F")
        for shift in self._shifts:
            step = self._steps.of(shift)
            for block in step.advance(R, step.solve(R, False), False):
                visit(block)

    @machine.one_thread()
    def times(self, X: Array) -> Array:
        """P X."""
        starts = range(0, X.shape[1], self._batch)
        return tall.side_by_side([self._times(X[:, start : start + self._batch]) for start in starts])

    def _times(self, X: Array) -> Array:
        dynamics = self._dynamics
        # A real system's complex shift stands for itself and its conjugate.
        pairs = [(False, True) if dynamics.is_real and shift.imag else (False,) for shift in self._shifts]
        turns = [(shift, mirrored) for shift, pair in zip(self._shifts, pairs) for mirrored in pair]
        R, iterates = dynamics.admissible(X, True), []
        for shift, mirrored in turns:
            iterates.append(self._solve(shift, mirrored, R, True))
            R = R - 2 * shift.real * dynamics.E(iterates[-1], True)
        Y = np.zeros_like(iterates[0])
        for shift, mirrored in reversed(turns):
            forced = dynamics.admissible(self._forcing.gram(iterates.pop()))
            Y = Y - 2 * shift.real * self._solve(shift, mirrored, forced + dynamics.E(Y), False)
        return Y.real if dynamics.is_real else Y

    def _solve(self, shift: complex, mirrored: bool, R: Array, adjoint: bool) -> Array:
        (X,) = self._steps.of(shift).solve(R.conj() if mirrored else R, adjoint)
        return X.conj() if mirrored else X


class _Arriving(Job):
    """A flow may carry only a trace of the disturbances to the output, and that trace must have arrived too."""

    def __init__(self, residual: Residual, dynamics: Dynamics, seen: Array) -> None:
        super().__init__([residual], white_noise(dynamics, goal=_LEFT_OF_A_MODE))
        self._seen, self._comm, self._least = seen, dynamics.comm, GOAL_ALONE * residual.size
        self._whole = self._still_to_come()

    def review(self, factorisations: int, relaxed: bool) -> Status:
        (residual,), left = self.residuals, self._still_to_come()
        if left <= _LEFT_OF_A_MODE * self._whole or residual.size <= self._least:
            return Status.CONVERGED
        residual.goal = max(residual.size * min(_LEFT_OF_A_MODE * self._whole / left, 0.5), self._least)
        return Status.GOALS_LOWERED

    def _still_to_come(self) -> float:
        """The root of the output's energy."""
        return float(self._comm.max(np.linalg.norm(tall.inner(self._seen, self.residuals[0].R, self._comm))))


def _damping_shifts(
    dynamics: Dynamics, forcing: Forcing, seen: Array, max_steps: int
) -> tuple[Dynamics, list[complex]]:
    """With the dynamics that they damp. Equal ones stand together, so that each is factored once in a sweep."""

    def start(dynamics: Dynamics, _stored: object) -> Job:
        driven = dynamics.admissible(forcing.noise(1, 47, dynamics.dtype))
        size = tall.norm(driven, dynamics.comm)
        residual = Residual(dynamics, driven, False, _LEFT_OF_A_MODE * size, goal_alone=GOAL_ALONE * size)
        return _Arriving(residual, dynamics, seen)

    dynamics, job = drive(start, dynamics, Terms("shifts for the whole gramian", max_steps)).result()
    return dynamics, list(job.residuals[0].shifts.elements())
