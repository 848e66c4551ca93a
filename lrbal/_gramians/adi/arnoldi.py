"""A pencil projected on a Krylov space of its inverse, whose Ritz values are right nearest to the pole. Collective."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._backends.factor import Factor
from lrbal._base import EPS, Array
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import tall

_WIDTH = 2  # columns of noise; further copies of an eigenvalue are left to the next search


@dataclass(frozen=True)
class Estimates:
    """Of the direct side's eigenvalues."""

    values: Array
    residuals: Array  # relative to the distance from the pole


class Arnoldi:
    """For T = E (A − pole E)⁻¹ or its dual, which act on right-hand sides: T U = U H + U₊ R for orthonormal [U, U₊]."""

    def __init__(self, dynamics: Dynamics, pole: complex, factor: Factor, adjoint: bool, capacity: int) -> None:
        self._dynamics, self._pole, self._factor, self._adjoint = dynamics, pole, factor, adjoint
        dtype = np.result_type(dynamics.dtype, pole)
        noise = dynamics.admissible(dynamics.layout.random(_WIDTH, 11 + len(dynamics.unstable), dtype), adjoint)
        self._U = tall.Columns(dynamics.layout.local, dtype, capacity + 2 * _WIDTH)
        self._H = np.zeros((self._U.capacity, self._U.capacity), dtype)
        self._append(self._image(noise))
        self.size = 0  # of U

    @property
    def is_invariant(self) -> bool:
        return self.size == self._U.count

    def step(self) -> None:
        newest = slice(self.size, self._U.count)
        coefficients = self._append(self._image(self._U.array[:, newest]))
        self._H[: len(coefficients), newest], self.size = coefficients, newest.stop

    def _image(self, R: Array) -> Array:
        return np.array(self._dynamics.E(self._factor.solve(R, self._adjoint), self._adjoint), order="F")

    def _append(self, X: Array) -> Array:
        """What is new in X, by Gram-Schmidt twice. Returns the coefficients of X, which is used up."""
        comm, coefficients = self._dynamics.comm, np.zeros((self._U.capacity, X.shape[1]), X.dtype)
        for x, own in zip(np.hsplit(X, X.shape[1]), coefficients.T):
            lengths = [tall.norm(x, comm)]
            for _ in range(2):
                along = tall.inner(self._U.array, x, comm)
                tall.subtract_product(x, self._U.array, along)
                own[: len(along)] += along[:, 0]
                lengths.append(tall.norm(x, comm))
            if lengths[2] > max(lengths[1] / 2, tall.ROUNDING * lengths[0]):
                own[self._U.count] = lengths[2]
                self._U.append(x / lengths[2])
        return coefficients[: self._U.count]

    def estimates(self) -> Estimates:
        H, R = np.vsplit(self._H[: self._U.count, : self.size], [self.size])

        def of_the_projection() -> Estimates:
            inverted, S = la.eig(H)
            felt = abs(inverted) > EPS * abs(inverted).max(initial=0)  # the others are infinite, or split off
            return Estimates(self._eigenvalues(inverted[felt]), la.norm(R @ S[:, felt], axis=0) / abs(inverted[felt]))

        return self._dynamics.comm.decide(of_the_projection)

    def _eigenvalues(self, inverted: Array) -> Array:
        return self._pole + 1 / (inverted.conj() if self._adjoint else inverted)

    def subspace(self, values: Array, polishes: int) -> Array:
        """Orthonormal states that span the invariant subspace of these Ritz values, even if they are defective.

        Rounding leaves other modes in them, which matters if those are driven or read far more weakly. Steps of
        inverse iteration polish that away, as far as the model's zeros allow. They solve for the residual, since
        beside a Jordan block a solve for the states themselves would bring as much rounding again.
        """

        def schur_vectors() -> Array:
            T, Q = la.schur(self._H[: self.size, : self.size], output="complex")
            chosen = np.zeros(self.size, bool)
            with np.errstate(all="ignore"):
                distances = np.nan_to_num(abs(self._eigenvalues(np.diag(T)) - values[:, None]), nan=np.inf)
            for row in distances:
                chosen[np.argmin(np.where(chosen, np.inf, row))] = True
            return la.lapack.ztrsen(chosen, T, Q, job="N")[1][:, : len(values)]

        comm = self._dynamics.comm
        R = tall.product(self._U.array[:, : self.size], comm.decide(schur_vectors))
        X = tall.orthonormal(self._factor.solve(R, self._adjoint), comm, 0)
        for _ in range(polishes):
            residual = subspace_residual(self._dynamics, X, self._adjoint)
            X = tall.orthonormal(X - self._factor.solve(residual, self._adjoint), comm, 0)
        return X


def subspace_residual(dynamics: Dynamics, X: Array, adjoint: bool) -> Array:
    """The part of A X outside the span of E X, which is zero if X spans an invariant subspace."""
    AX, U = dynamics.A(X, adjoint), tall.orthonormal(dynamics.E(X, adjoint), dynamics.comm, 0)
    return AX - U @ tall.inner(U, AX, dynamics.comm)
