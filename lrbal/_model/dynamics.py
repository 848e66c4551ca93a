"""Any system, seen as one that is stable, continuous in time and free of constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lrbal._backends.factor import ROUGH, Factor, Factors
from lrbal._backends.pencil import Pencil
from lrbal._backends.shelf import Shelf
from lrbal._backends.teams import Sharing
from lrbal._base import Array
from lrbal._model.algebraic import AlgebraicPart
from lrbal._model.record import Model
from lrbal._model.scaling import Scaling
from lrbal._model.spectrum import Spectrum
from lrbal._model.unstable import UnstableModes
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

# A shift keeps this far from the mirror image of an unstable eigenvalue, relative to its real part.
_CLEARANCE = 0.02
_SIDESTEP = 0.05


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The stable, finite part of a system: products and shifted solves. Every method is collective.

    All but `model` is in the units that `scaling` has chosen.
    A discrete system has the gramians of the continuous pencil (A − E, A + E) / √2.
    The `unstable` modes are projected out of every right-hand side and solution.
    """

    model: Model
    dtype: np.dtype
    scaling: Scaling
    pencil: Pencil
    _teams: Sharing
    _shelf: Shelf
    algebraic: AlgebraicPart
    spectrum: Spectrum
    unstable: UnstableModes
    takes_marginal: bool  # whether eigenvalues on the axis are split off as unstable ones, and not refused
    assumed_stable: bool
    proved_stable: bool = False

    @property
    def layout(self) -> Layout:
        return self.model.states

    @property
    def comm(self) -> Comm:
        return self.model.comm

    @property
    def is_real(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def discrete(self) -> bool:
        return self.model.dt is not None

    @property
    def certified(self) -> bool:
        """Whether there is no unstable mode left to look for."""
        return self.proved_stable or self.assumed_stable or self.spectrum.interval is not None

    def proved(self) -> "Dynamics":
        """The same, known to have no unstable mode left."""
        return replace(self, proved_stable=True)

    def deflated(self, V: Array, W: Array) -> "Dynamics":
        """Without the further unstable right and left subspaces that V and W span."""
        if not V.shape[1]:
            return self
        known = self.unstable.bases
        V, W = np.hstack([known.direct, V]), np.hstack([known.adjoint, W])
        return replace(self, unstable=UnstableModes.spanned_by(V, W, self.pencil, self.discrete))

    def undeflated(self) -> "Dynamics":
        """With all its modes."""
        return replace(self, unstable=UnstableModes.none(self.pencil, self.dtype), proved_stable=False)

    def A(self, X: Array, adjoint: bool = False) -> Array:
        AX = self.pencil.A(X, adjoint)
        return (AX - self.pencil.E(X, adjoint)) * np.sqrt(0.5) if self.discrete else AX

    def E(self, X: Array, adjoint: bool = False) -> Array:
        EX = self.pencil.E(X, adjoint)
        return (self.pencil.A(X, adjoint) + EX) * np.sqrt(0.5) if self.discrete else EX

    def admissible(self, R: Array, adjoint: bool = False) -> Array:
        """The part of a right-hand side that drives the stable, finite modes."""
        R = R.astype(np.result_type(R, self.dtype), copy=False)
        return self.unstable.off_right_side(self.algebraic.project(R, adjoint), adjoint)

    def factor(self, shift: complex, rough: bool = False) -> Factor:
        """The inverse of A + shift E on admissible right-hand sides, unrefined if `rough`. Raises Singular."""
        factor = self._lent(shift)
        factor = factor.within(ROUGH) if rough else factor

        def solve(R: Array, adjoint: bool) -> Array:
            return self._finished(factor.solve(self._finite(R, adjoint), adjoint), shift, adjoint)

        is_complex, is_reentrant = factor.is_complex or not self.is_real, factor.is_reentrant and not self.discrete
        return Factor(solve, is_complex, factor.nbytes, close=factor.close, is_reentrant=is_reentrant)

    def factor_each(self, shifts: Sequence[complex]) -> Factors:
        """The same for one shift, or for two on two teams of ranks or threads."""
        if len(shifts) == 1:
            plain = Factors.of(self._lent(shifts[0]))
        else:
            plain = self._teams.factor([self._factored_shift(shift) for shift in shifts])

        def solve(rights: Sequence[Array], adjoint: bool, tolerance: float) -> list[Array]:
            solved = plain.solve([self._finite(R, adjoint) for R in rights], adjoint, tolerance)
            return [self._finished(X, shift, adjoint) for X, shift in zip(solved, shifts)]

        return Factors(solve, plain.nbytes, plain.close, plain.is_reentrant and not self.discrete)

    @property
    def ready_shifts(self) -> list[complex]:
        """Those that are factored already, and fit for ADI."""
        return [shift for shift in self._shelf.shifts if shift.real < 0 and self.safe_shift(shift) == shift]

    def _lent(self, shift: complex) -> Factor:
        return self._shelf.lend(shift, lambda: self.pencil.factor(self._factored_shift(shift)))

    def _finite(self, R: Array, adjoint: bool) -> Array:
        """In discrete time the algebraic part is an unstable mode of the continuous pencil, so rounding there grows."""
        return self.algebraic.project(R, adjoint) if self.discrete else R

    def _factored_shift(self, shift: complex) -> complex:
        return (shift - 1) / (shift + 1) if self.discrete else shift

    def _finished(self, X: Array, shift: complex, adjoint: bool) -> Array:
        if self.discrete:
            X = X * (np.sqrt(2) / (1 + (np.conj(shift) if adjoint else shift)))
        X = X.astype(np.result_type(X, self.unstable.bases[adjoint]), copy=False)
        self.unstable.remove_from(X, adjoint)
        return X

    def safe_shift(self, shift: complex) -> complex:
        """`shift`, moved off the points where the matrix that is really factored is singular."""
        poles = self.unstable.eigenvalues
        if self.discrete:
            poles = np.append((poles - 1) / (poles + 1), 1)
        while np.any(abs(shift + poles) < _CLEARANCE * poles.real):
            shift += _SIDESTEP * shift.real
        return shift
