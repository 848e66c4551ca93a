"""One step of ADI (Li and White 2002, with the residual factors of Benner, Kürschner and Saak 2013):

    X = (A + p E)⁻¹ R,      Z ← [Z, √(−2 Re p) X],      R ← R − 2 Re p E X.

A step may take a second shift q without waiting for the first, since with S_p = (A + p E)⁻¹

    S_q E S_p = (S_p − S_q) / (q − p).

For a real system a complex shift stands for a conjugate pair, and the blocks of Z are real.
"""

from collections.abc import Sequence

import numpy as np

from lrbal._base import Array
from lrbal._gramians.adi.shifts import Shifts
from lrbal._model.dynamics import Dynamics
from lrbal._pair import Pair
from lrbal._parallel import tall


class Step:
    """Every method is collective. Raises Singular."""

    def __init__(self, dynamics: Dynamics, shifts: Shifts) -> None:
        self.dynamics, self.shifts = dynamics, shifts
        self.factors = dynamics.factor_each(shifts)
        direct, self._gains = _coefficients(shifts, dynamics.is_real)
        adjoint, _ = _coefficients(tuple(shift.conjugate() for shift in shifts), dynamics.is_real)
        self._weights = Pair(direct, adjoint)
        self.blocks = len(self._gains)
        # Then a direct and an adjoint solve are the same.
        self.is_hermitian = dynamics.pencil.hermitian and not (dynamics.unstable or np.imag(shifts).any())

    def solve(self, R: Array, adjoint: bool, tolerance: float = 0.0) -> list[Array]:
        """(A + p E)⁻¹ R for each shift. An iterative solver stops at the relative residual `tolerance`."""
        return self.factors.solve([R] * len(self.shifts), adjoint, tolerance)

    def advance(self, R: Array, solutions: Sequence[Array], adjoint: bool) -> list[Array]:
        """The new blocks of Z, from what `solve` gave. Updates R in place, and uses up the solutions."""
        blocks = tall.combine(self._weights[adjoint], solutions, [R.dtype] * self.blocks)
        gain, change = self._gains[0], blocks[0]
        if self._gains[1:].any():
            gain, (change,) = 1, tall.combine(self._gains[None], blocks, [R.dtype])
        tall.add_scaled(R, gain, self.dynamics.E(change, adjoint))
        return blocks


class FactoredSteps:
    """Steps with one shift each, kept factored while they fit in `room` bytes."""

    def __init__(self, dynamics: Dynamics, room: float) -> None:
        self._dynamics, self._room = dynamics, room
        self._steps: dict[complex, Step] = {}

    def of(self, shift: complex) -> Step:
        if sum(step.factors.nbytes for step in self._steps.values()) > self._room:
            self.close()
        if shift not in self._steps:
            self._steps[shift] = Step(self._dynamics, (shift,))
        return self._steps[shift]

    def close(self) -> None:
        while self._steps:
            self._steps.popitem()[1].factors.close()


def _coefficients(shifts: Shifts, real: bool) -> tuple[Array, Array]:
    """W and g: block i is (the real part of) Σ_k W[i, k] S_k R, and R gains E Σ_i g[i] times block i."""
    p = shifts[0]
    if real and p.imag:
        gain, ratio = np.sqrt(-4 * p.real), p.real / p.imag
        W, gains = gain * np.array([[1 - 1j * ratio], [-1j * np.hypot(1, ratio)]]), np.array([gain, 0])
    else:
        gain = np.sqrt(-2 * p.real)
        W, gains = np.array([[gain]]), np.array([gain])
    if len(shifts) == 1:
        return W, gains
    # The first shift adds E (c X + c̄ X̄) / 2 to a real R, and E c X to a complex one.
    q, c = shifts[1], gain * W[0, 0]
    along, mirrored = c / (q - p), 0
    if real:
        along, mirrored = along / 2, np.conj(c) / (q - np.conj(p)) / 2
    V, later_gains = _coefficients(shifts[1:], real)
    second = np.hstack([V * along + np.conj(V * mirrored), V * (1 - along - mirrored)])
    return np.vstack([np.hstack([W, 0 * W]), second]), np.r_[gains, later_gains]
