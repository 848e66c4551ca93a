"""LU of a narrow band on any number of ranks, by the SPIKE partition.

With D the diagonal blocks that the ranks own, M = D + U Vᵀ, where V picks the few rows at the
edges of the blocks. The Woodbury identity leaves a small system on those rows. For a grid in one
dimension this takes a fraction of the time and memory of a general sparse solver.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse.linalg import splu

from lrbal._backends.factor import Factor, Singular, Solve
from lrbal._base import Array
from lrbal._parallel import machine, tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

_WIDEST = 8
_WORTH_A_THREAD = 200_000  # rows on a rank; shorter solves do not repay starting one

# (X, adjoint, overwrite=False). It returns columns in Fortran order.
_BlockSolve = Callable[..., Array]


class Banded:
    name = "banded LU"
    cost = 8.0  # with the Ritz values that each new shift needs

    def __init__(self, layout: Layout, width: int) -> None:
        self.layout, self.width = layout, width

    @classmethod
    def if_narrow(cls, pattern: sp.csr_array, layout: Layout) -> "Banded | None":
        rows = np.repeat(layout.indices(), np.diff(pattern.indptr))
        width = max(1, layout.comm.max(int(abs(pattern.indices - rows).max(initial=0))))
        return cls(layout, width) if width <= _WIDEST and np.diff(layout.offsets).min() > 2 * width else None

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        layout, comm = self.layout, self.layout.comm
        with comm.together():
            solve = self._factor_block(matrix)
        vectors = 3 * self.width + 1.5
        if comm.size > 1:
            solve = self._couple(matrix, solve)
            vectors += self.width * (1 if comm.size == 2 else 2)
        return Factor(solve, np.iscomplexobj(matrix), int(vectors * layout.size * matrix.dtype.itemsize))

    def close(self) -> None:
        pass

    def _factor_block(self, matrix: sp.csr_array) -> _BlockSolve:
        width, n, neighbours = self.width, self.layout.local, self.layout.comm.neighbours

        def diagonal(k: int) -> Array:
            """Of this rank's square block. That of its rows runs on into the neighbours' columns."""
            values = matrix.diagonal(self.layout.start + k)
            return values[: n - k] if k >= 0 else values[-(n + k) :]

        if width == 1:
            gttrf, gttrs = get_lapack_funcs(("gttrf", "gttrs"), dtype=matrix.dtype)
            *lu, info = gttrf(*map(diagonal, (-1, 0, 1)))
        else:
            gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), dtype=matrix.dtype)
            band = np.zeros((3 * width + 1, n), matrix.dtype, order="F")
            for k in range(-width, width + 1):
                band[2 * width - k, max(k, 0) : n + min(k, 0)] = diagonal(k)
            *lu, info = gbtrf(band, width, width, overwrite_ab=True)
        if info:
            raise Singular

        def solve(X: Array, adjoint: bool, overwrite: bool = False) -> Array:
            if width == 1:
                return gttrs(*lu, X, trans="C" if adjoint else "N", overwrite_b=overwrite)[0]
            return gbtrs(lu[0], width, width, X, lu[1], trans=2 if adjoint else 0, overwrite_b=overwrite)[0]

        def solve_on_threads(X: Array, adjoint: bool, overwrite: bool = False) -> Array:
            Y = X if overwrite else np.empty(X.shape, matrix.dtype, order="F")

            def fill(columns: Array) -> None:
                part = np.s_[:, columns[0] : columns[-1] + 1]
                Y[part] = X[part]
                Y[part] = solve(Y[part], adjoint, overwrite=True)

            with machine.own_threads(neighbours) as spread:
                spread(fill, np.arange(X.shape[1]), 1)
            return Y

        # SciPy's gbtrs holds the interpreter's lock, and changes the pivots while it works.
        return solve_on_threads if width == 1 and n >= _WORTH_A_THREAD and machine.threads(neighbours) > 1 else solve

    def _couple(self, matrix: sp.csr_array, solve_block: _BlockSolve) -> Solve:
        layout, comm, width = self.layout, self.layout.comm, self.width
        edges = np.r_[:width, layout.local - width : layout.local]
        ghosts = np.r_[layout.start - width : layout.start, layout.stop : layout.stop + width]
        exists = (ghosts >= 0) & (ghosts < layout.size)
        # Where this rank's edges, and the neighbours' edges that it touches, stand in the small system.
        own = 2 * width * comm.rank + np.arange(2 * width)
        touched = np.r_[own[:width] - width, own[width:] + width][exists]
        spikes = np.zeros((layout.local, len(touched)), matrix.dtype, order="F")
        spikes[edges] = matrix[edges][:, ghosts[exists]].toarray()
        spikes = solve_block(spikes, False, overwrite=True)
        spikes[abs(spikes) < 1e-100] = 0  # subnormal numbers would slow every solve
        size = 2 * width * comm.size
        i, j = np.meshgrid(own, touched, indexing="ij")
        tips = sp.coo_array((spikes[edges].ravel(), (i.ravel(), j.ravel())), shape=(size, size))
        try:
            small = splu(sp.csc_array(sum(comm.allgather(tips), sp.eye_array(size))))
        except RuntimeError:
            raise Singular from None
        gemm = get_blas_funcs("gemm", dtype=matrix.dtype)

        def solve(X: Array, adjoint: bool) -> Array:
            at_edges = np.zeros((size, X.shape[1]), X.dtype)
            if adjoint:
                at_edges[touched] = tall.inner(spikes, X, Comm())
                X = X.copy(order="F")
                X[edges] -= small.solve(comm.sum(at_edges), "H")[own]
                return solve_block(X, True, overwrite=True)
            Y = solve_block(X, False)
            at_edges[own] = Y[edges]
            return gemm(-1, spikes, small.solve(comm.sum(at_edges))[touched], 1, Y, overwrite_c=True)

        return solve
