"""Lyapunov and Sylvester equations with triangular matrices."""

import numpy as np
import scipy.linalg as la

from lrbal._base import Array, ConvergenceError
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm

_NEGLIGIBLE = 1e-100  # rows of B this small would only bring subnormal numbers, which are slow
_SMALLEST_PIVOT = 1e-18  # of the largest; a little below rounding, as a graded P has digits there
_LEAF = 28  # rows; larger Sylvester equations are halved, which leaves most of the work to matrix products


def hammarling(T: Array, B: Array) -> Array:
    """The triangular U for which P = U U* solves T P + P T* + B B* = 0, with T stable and triangular.

    Working on the factor keeps small Hankel singular values that forming P would round away.
    """
    return hammarling_with_inputs(T, B)[0]


def hammarling_with_inputs(T: Array, B: Array) -> tuple[Array, Array]:
    """U, and U⁻¹ B, which the method gives without an inverse."""
    n = len(T)
    B, U = np.array(B, complex, order="C"), np.zeros((n, n), complex, order="F")
    values, floor = np.diag(T), _NEGLIGIBLE * la.norm(B)
    # In packed storage every leading block of T is a prefix, so the solves need no copies.
    packed, diagonal = T.T[np.tril_indices(n)].astype(complex), np.cumsum(np.arange(1, n + 1)) - 1
    for j in reversed(range(n)):
        if (size := la.norm(B[j])) <= floor:
            B[j] = 0
            continue
        if not values[j].real < 0:
            raise ConvergenceError(
                "the decay rates of this system span so many decades that rounding has lost a slow one. If penalties "
                "hold its walls, replace those rows by the Dirichlet conditions, with zeros in E."
            )
        U[j, j] = size / np.sqrt(-2 * values[j].real)
        B[j] /= U[j, j]
        if j:
            direction = B[j]
            packed[diagonal[:j]] = values[:j] + values[j].conj()
            column = la.blas.zgemv(-1, B[:j].T, direction.conj(), -U[j, j], T[:j, j], trans=1)
            U[:j, j] = la.blas.ztpsv(j, packed, column)
            la.blas.zgeru(-1, direction, U[:j, j], a=B[:j].T, overwrite_a=True)
    return U, B


def sylvester(S: Array, T: Array, G: Array, adjoint: bool = False) -> Array:
    """X with S X + X T = G, or S X + X T* = G, for complex upper triangular S and T (Jonsson and Kågström 2002)."""
    rows, columns = G.shape
    if not G.size:
        return G
    if max(rows, columns) <= _LEAF:
        X, shrunk, _ = la.lapack.ztrsyl(S, T, G, tranb="C" if adjoint else "N")
        return X / shrunk
    if rows >= columns:
        k = rows // 2
        lower = sylvester(S[k:, k:], T, G[k:], adjoint)
        return np.vstack([sylvester(S[:k, :k], T, G[:k] - S[:k, k:] @ lower, adjoint), lower])
    k = columns // 2
    if adjoint:
        right = sylvester(S, T[k:, k:], G[:, k:], True)
        return np.hstack([sylvester(S, T[:k, :k], G[:, :k] - right @ T[:k, k:].conj().T, True), right])
    left = sylvester(S, T[:k, :k], G[:, :k])
    return np.hstack([left, sylvester(S, T[k:, k:], G[:, k:] - left @ T[:k, k:])])


def flipped(T: Array) -> Array:
    """T* with its rows and columns reversed, which is upper triangular again."""
    return T.conj().T[::-1, ::-1]


def bartels_stewart(T: Array, G: Array) -> Array:
    """A root of the P that solves T P + P T* + G = 0, where no root of G is known. It has the numerical rank."""
    return pivoted_root(_hermitian_solution(T, -G))


def _hermitian_solution(T: Array, G: Array) -> Array:
    """P with T P + P T* = G, of which one triangle gives the other."""
    if len(T) <= _LEAF:
        return sylvester(T, T, G, adjoint=True)
    k = len(T) // 2
    last = _hermitian_solution(T[k:, k:], G[k:, k:])
    corner = sylvester(T[:k, :k], T[k:, k:], G[:k, k:] - T[:k, k:] @ last, adjoint=True)
    coupling = T[:k, k:] @ corner.conj().T
    first = _hermitian_solution(T[:k, :k], G[:k, :k] - coupling - coupling.conj().T)
    return np.block([[first, corner], [corner.conj().T, last]])


def pivoted_root(P: Array) -> Array:
    """Of a complex matrix that is positive semidefinite to within rounding."""
    P = (P + P.conj().T) / 2
    L, order, rank, _ = la.lapack.zpstrf(P, lower=True, tol=_SMALLEST_PIVOT * np.diag(P).real.max(initial=0))
    return np.tril(L)[np.argsort(order), :rank]


def real_root(Z: Array) -> Array:
    """For Z Z* that is real."""
    return tall.triangle(np.hstack([Z.real, Z.imag]).T, Comm()).T
