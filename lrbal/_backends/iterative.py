"""Krylov methods on a matrix with entries, for one column at a time. Everything here is collective.

They run on lrbal's own operators, so that a complex shift costs a real PETSc nothing more.
"""

from collections.abc import Callable

import numpy as np

from lrbal._backends.factor import KRYLOV_TOLERANCE, Factor, Singular, Solve
from lrbal._backends.operators import Sparse
from lrbal._base import Array, ConvergenceError
from lrbal._parallel import machine, tall

_RESTART = 40  # vectors; memory that is never written to costs nothing
_GAIN_OF_A_CYCLE = 1e-6  # beyond it, one pass of Gram-Schmidt no longer keeps the vectors orthogonal
_ROUNDING = 1e-14  # of the terms in M x: a residual that no solver can improve on
_SETTLING = 25  # iterations, after which their rate says how many more it will take
_SIGN_STEPS, _SIGN_RESIDUAL = 4000, 1e-5  # noise has more than that along any one direction, but once in 10⁵ times


class _SingularInSolve(Singular, ConvergenceError):
    """Callers that expect a singular matrix catch it as that. To the others it is a failure to converge."""


class Iterated:
    """Solves by preconditioned GMRES. If that takes more than `limit` iterations, `fallback` gives another factor."""

    def __init__(self, M: Sparse, precondition: Solve, limit: int, fallback: Callable[[], Factor]) -> None:
        self._M, self._precondition, self._limit, self._fallback = M, precondition, limit, fallback
        self._row_sums = M.row_sums()
        self._direct: Factor | None = None

    def factor(self, nbytes: int, hermitian: bool) -> Factor:
        def sign() -> int | None:
            return definite_sign(self._M) if hermitian else None

        def to_tolerance(tolerance: float) -> Solve:
            return lambda X, adjoint: self._solve(X, adjoint and not hermitian, max(tolerance, KRYLOV_TOLERANCE))

        exactly = to_tolerance(KRYLOV_TOLERANCE)
        return Factor(exactly, self._M.is_complex, nbytes, False, self._close, sign, to_tolerance=to_tolerance)

    def _close(self) -> None:
        if self._direct is not None:
            self._direct.close()

    def _solve(self, B: Array, adjoint: bool, tolerance: float) -> Array:
        if self._direct is None:
            X = self._by_columns(B, adjoint, tolerance)
            if X is not None:
                return X
            try:
                self._direct = self._fallback()
            except Singular:
                raise _SingularInSolve(
                    "a shifted matrix is singular; move the spectrum with `System.shifted`."
                ) from None
        return self._direct.raw_solve(B, adjoint)

    def _by_columns(self, B: Array, adjoint: bool, tolerance: float) -> Array | None:
        """On one rank, threads share them."""
        X = np.zeros(B.shape, B.dtype, order="F")
        failed: list[int] = []

        def fill(columns: Array) -> None:
            room = np.empty((2, _RESTART + 1, len(B)), B.dtype)
            for j in columns:
                if failed or not self._gmres(np.ascontiguousarray(B[:, j]), X[:, j], adjoint, tolerance, room):
                    failed.append(j)

        if self._M.comm.size > 1:
            fill(np.arange(B.shape[1]))
        else:
            with machine.own_threads(1) as spread:
                spread(fill, np.arange(B.shape[1]), 1)
        return None if failed else X

    def _gmres(self, b: Array, x: Array, adjoint: bool, tolerance: float, room: Array) -> bool:
        """Adds the solution to x, and says whether it has converged."""
        comm = self._M.comm
        residual, first = b, tall.norm(b, comm)
        size, taken = first, 0
        while size > tolerance * first:
            aim = max(tolerance * first, _GAIN_OF_A_CYCLE * size)
            steps, estimate = self._cycle(residual, size, x, adjoint, aim, room)
            taken += steps
            if estimate <= tolerance * first and tolerance > _GAIN_OF_A_CYCLE:
                break  # far above rounding, the estimate is the true residual
            residual = b - self._M(x[:, None], adjoint)[:, 0]
            size = tall.norm(residual, comm)
            if size <= tolerance * first or size <= _ROUNDING * tall.norm(self._row_sums * x, comm) < first:
                break
            share_done = np.log(size / first) / np.log(tolerance)
            if not np.isfinite(size) or (taken > _SETTLING and taken > share_done * self._limit):
                return False
        return True

    def _cycle(
        self, residual: Array, size: float, x: Array, adjoint: bool, aim: float, room: Array
    ) -> tuple[int, float]:
        """Adds to x. Returns the number of steps, and the length of the residual that they should leave."""
        comm = self._M.comm
        V, Z = room  # an orthonormal basis, and its preconditioned vectors
        H, start = np.zeros((_RESTART + 1, _RESTART), x.dtype), np.r_[size, np.zeros(_RESTART)]
        V[0] = residual / size
        for k in range(1, _RESTART + 1):
            Z[k - 1] = self._precondition(V[k - 1, :, None], adjoint)[:, 0]
            w = self._M(Z[k - 1, :, None], adjoint)[:, 0]
            H[:k, k - 1] = comm.sum(V[:k] @ w.conj()).conj()
            w -= H[:k, k - 1] @ V[:k]
            H[k, k - 1] = length = tall.norm(w, comm)
            if not np.isfinite(length):
                x[:] = np.nan
                return k, np.inf
            y = np.linalg.lstsq(H[: k + 1, :k], start[: k + 1], rcond=None)[0]
            estimate = float(comm.max(np.linalg.norm(H[: k + 1, :k] @ y - start[: k + 1])))
            if estimate <= aim or not length:
                break
            np.multiply(w, 1 / length, out=V[k])
        x += y @ Z[:k]
        return k, estimate


def definite_sign(M: Sparse) -> int | None:
    """1 or −1 if a Hermitian matrix is definite, 0 if it is not, and None if neither can be shown.

    While conjugate gradients meet only positive curvature, they shrink no part of the residual that lies along a
    negative eigenvalue. So noise that has become tiny shows that there is none.
    """
    comm, diagonal = M.comm, M.matrix.diagonal(M.rows.start).real[:, None]
    sign = int(comm.all(np.all(diagonal > 0))) - int(comm.all(np.all(diagonal < 0)))
    if not sign:
        return 0
    scale = 1 / np.sqrt(abs(diagonal))
    residual = M.rows.random(1, 53, complex if M.is_complex else float)
    direction, square = residual.copy(), tall.norm(residual, comm) ** 2
    for _ in range(_SIGN_STEPS):
        image = sign * scale * M(scale * direction)
        curvature = comm.sum(np.vdot(direction, image).real)
        if not curvature > 0:
            return 0
        residual -= square / curvature * image
        square, before = tall.norm(residual, comm) ** 2, square
        if square < _SIGN_RESIDUAL**2:
            return sign
        direction = residual + square / before * direction
    return None
