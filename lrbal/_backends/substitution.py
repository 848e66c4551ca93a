"""Solves with L D L* that take all columns through each entry of L at once.

SuperLU calls BLAS for every supernode, and on a mesh most of those are tiny. But SciPy's kernel for
Y += N X works through the rows in order, so with X and Y the same array and N = I − L it is forward
substitution, and up to three times as fast. The kernel is private, so it is used only if it passes a test.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Solve
from lrbal._base import Array


def hermitian_solve(L: sp.csc_array, diagonal: Array, order: Array) -> Solve:
    """For P M Pᵀ = L D L*, where P moves row i to order[i]. Overwrites L. Needs `is_available()`."""
    n = len(order)
    L.data *= -1
    L.data[L.indices == np.repeat(np.arange(n, dtype=L.indices.dtype), np.diff(L.indptr))] = 0
    forward = L.indptr, L.indices, L.data
    # With rows and columns reversed, L* is lower triangular too.
    backward = L.indptr[-1] - L.indptr[::-1], n - 1 - L.indices[::-1], np.conjugate(L.data[::-1])
    inverse_order, reversed_order, scale = np.argsort(order), n - 1 - order, 1 / diagonal[::-1, None]

    def solve(X: Array, _adjoint: bool) -> Array:
        Y = np.ascontiguousarray(X).take(inverse_order, axis=0)
        _substitute("csc", forward, Y)
        Y = Y[::-1] * scale
        _substitute("csr", backward, Y)
        return np.asfortranarray(Y.take(reversed_order, axis=0))

    return solve


def _substitute(storage: str, N: tuple[Any, ...], Y: Array) -> None:
    getattr(sp._sparsetools, f"{storage}_matvecs")(len(Y), len(Y), Y.shape[1], *N, Y, Y)


@functools.cache
def is_available() -> bool:
    L, X = np.tril(np.ones((4, 4))), np.arange(36.0).reshape(4, 9)
    try:
        return np.array_equal(hermitian_solve(sp.csc_array(L), np.ones(4), np.arange(4))(L @ L.T @ X, False), X)
    except (AttributeError, TypeError, ValueError):
        return False
