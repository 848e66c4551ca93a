"""The lowest modes and the static responses of a symmetric structure. Everything here is collective.

Both lie in one block Krylov space of (K + σ M)⁻¹ M, which starts from the responses to the loads. Its Ritz vectors
are the lowest modes, and further shapes that share among them all the flexibility of the modes above.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._backends.factor import Factor
from lrbal._backends.operators import Sparse, add
from lrbal._backends.pencil import Pencil
from lrbal._base import EPS, Array
from lrbal._parallel import tall

# σ over the typical K_jj / M_jj. It makes K regular with rigid-body modes. For all modes it lies amid them.
_LOW_SHIFT, _MIDDLE_SHIFT = 1e-9, 1e-5
_NEW = 1e-10  # of a vector: less than this outside the basis is rounding
_INDEPENDENT = 1e-12  # a Gram matrix resolves squared lengths down to this
_CONVERGED = 1e-4  # the relative residual of a mode, whose frequency then has twice the digits
_MASSLESS = 100 * EPS  # of the largest 1 / (ω² + σ)
_DAMPING = 0.5  # the loss factor at which the response is checked


class Indefinite(Exception):
    """K + σ M is not positive definite."""


@dataclass(frozen=True)
class Shapes:
    """Columns Φ, the slowest first, with Φᵀ (K + σ M) Φ = I and Φᵀ M Φ = diag(masses)."""

    vectors: Array
    masses: Array
    shift: float
    converged: int  # how many of the first are modes

    @property
    def stiffnesses(self) -> Array:
        return 1 - self.shift * self.masses

    @property
    def frequencies(self) -> Array:
        """Of the modes that have converged."""
        masses, stiffnesses = self.masses[: self.converged], self.stiffnesses[: self.converged]
        return np.sqrt(abs(stiffnesses[masses > 0]) / masses[masses > 0])

    def without_first(self, count: int) -> "Shapes":
        return Shapes(self.vectors[:, count:], self.masses[count:], self.shift, max(self.converged - count, 0))


def low_shift(M: Sparse, K: Sparse) -> float:
    return _LOW_SHIFT * typical_square(M, K)


def typical_square(M: Sparse, K: Sparse) -> float:
    m, k = (abs(matrix.matrix.diagonal(M.rows.start)) for matrix in (M, K))
    both = (m > 0) & (k > 0)
    return tall.geometric_mean(k[both] / m[both], M.comm)


def all_shapes(M: Sparse, K: Sparse) -> Shapes:
    """By a dense solve on rank 0. Raises Indefinite."""
    layout, shift = M.rows, _MIDDLE_SHIFT * typical_square(M, K)
    mass, stiffness = (layout.collect(matrix.matrix.toarray()) for matrix in (M, K))

    def solve() -> tuple[Array, Array] | None:
        try:
            return la.eigh(mass, stiffness + shift * mass)
        except la.LinAlgError:
            return None

    found = layout.comm.on_root(solve)
    masses = layout.comm.broadcast(found and found[0][::-1])
    if masses is None:
        raise Indefinite
    return Shapes(layout.scatter(found and found[1][:, ::-1]), _cleaned(masses), shift, layout.size)


def _cleaned(masses: Array) -> Array:
    if masses[-1] < -np.sqrt(EPS) * masses[0]:
        raise Indefinite
    return np.where(masses > _MASSLESS * masses[0], masses, 0)


def response_error(pencil: Pencil, loads: Array, shapes: Shapes, rigid: int) -> float:
    """Of the response between the loads, against a solve with the whole of K and M, which are the pencil. Relative.

    It is taken among the modes that have converged, with a damping that makes any wrong or missing one show.
    """
    comm, middle = pencil.comm, min((rigid + shapes.converged) // 2, len(shapes.masses) - 1)
    shift = -(1 - _DAMPING * 1j) * abs(shapes.stiffnesses[middle]) / max(shapes.masses[middle], 1e-300)
    factor = pencil.factor(shift)
    full = tall.inner(loads, factor.solve(loads), comm)
    factor.close()
    forces = tall.inner(shapes.vectors, loads, comm)
    modal = forces.T @ (forces / (shapes.stiffnesses + shift * shapes.masses)[:, None])
    sizes = np.sqrt(np.maximum(abs(np.diag(full)), 1e-300))
    return float(comm.max(abs((full - modal) / sizes / sizes[:, None]).max()))


class GrowingShapes:
    """`factor` is the inverse of K + shift·M."""

    def __init__(self, M: Sparse, K: Sparse, shift: float, factor: Factor, loads: Array) -> None:
        self._M, self._energy, self._shift, self._factor = M, add(K, shift, M), shift, factor
        self._comm = M.comm
        self._V = tall.Columns(M.rows.local, float, 16 * loads.shape[1])
        self._masses = np.zeros((0, 0))
        self._next = factor.solve(loads)
        self._last = 0  # the width of the newest block

    def grown_to(self, size: int) -> Shapes:
        """With at least that many vectors, unless the loads reach no more. Raises Indefinite."""
        while self._V.count < size and (block := self._new_part(self._next)).shape[1]:
            self._append(block)
        masses, turn = self._comm.decide(lambda: la.eigh(self._masses))
        masses, turn = _cleaned(masses[::-1]), turn[:, ::-1]
        outside = self._outside(self._next.copy(order="F"))
        gram, tails = tall.inner(outside, self._energy(outside), self._comm), turn[-self._last :]
        residuals = np.sqrt(abs(tall.column_products(tails, gram @ tails)))
        converged = self._comm.min(int(np.argmin(np.r_[residuals <= _CONVERGED * masses, False])))
        if self._V.count < size:
            converged = self._V.count
        return Shapes(tall.product(self._V.array, turn), masses, self._shift, int(converged))

    def _append(self, block: Array) -> None:
        self._V.append(block)
        inertia, known = self._M(block), len(self._masses)
        columns = tall.inner(self._V.array, inertia, self._comm)
        self._masses = np.hstack([np.vstack([self._masses, columns[:known].T]), columns])
        self._next, self._last = self._factor.solve(inertia), block.shape[1]

    def _outside(self, X: Array) -> Array:
        """Overwrites X."""
        tall.subtract_product(X, self._V.array, tall.inner(self._V.array, self._energy(X), self._comm))
        return X

    def _new_part(self, X: Array) -> Array:
        """Gram-Schmidt twice, in the norm of the energy."""
        before = self._squares(X)
        X = self._outside(X.copy(order="F"))
        after = self._squares(X)
        new = self._comm.broadcast(after > _NEW**2 * before)
        X = self._orthonormal(X[:, new] / np.sqrt(after[new]), _INDEPENDENT)
        return self._orthonormal(self._outside(X), 0.01)

    def _squares(self, X: Array) -> Array:
        return abs(self._comm.sum(tall.column_products(X, self._energy(X))))

    def _orthonormal(self, X: Array, least: float) -> Array:
        if not X.shape[1]:
            return X
        gram = tall.inner(X, self._energy(X), self._comm)
        squares, directions = self._comm.decide(lambda: la.eigh((gram + gram.T) / 2))
        if squares[0] < -0.01:
            raise Indefinite
        keep = squares > least
        return tall.product(X, directions[:, keep] / np.sqrt(squares[keep]))
