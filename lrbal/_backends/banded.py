"""LU of a narrow band on any number of ranks, by the SPIKE partition.

With D the diagonal blocks that the ranks own, M = D + U Vᵀ, where V picks the few rows at the
edges of the blocks. The Woodbury identity leaves a small system on those rows. For a grid in one
dimension this takes a fraction of the time and memory of a general sparse solver.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse.linalg import SuperLU, splu

from lrbal._backends.factor import Factor, Singular, Solve, Solver
from lrbal._base import Array
from lrbal._parallel import machine, tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._tuning import WorthAThread

_WIDEST = 8  # diagonals on each side; the whole band is stored, so a wide one is left to a sparse solver
_NEGLIGIBLE = 1e-100  # spikes decay, and subnormal numbers in them or their products would slow every solve

# (X, adjoint, overwrite=False). It returns columns in Fortran order.
_BlockSolve = Callable[..., Array]


class Banded(Solver):
    name, remedy = "banded LU", ""
    cost = 4.0

    def __init__(self, layout: Layout, width: int) -> None:
        self.layout = layout
        self.width = width

    @classmethod
    def if_narrow(cls, pattern: sp.csr_array, layout: Layout) -> "Banded | None":
        rows = np.repeat(layout.indices(), np.diff(pattern.indptr))
        furthest = int(abs(pattern.indices - rows).max(initial=0))
        width = max(1, layout.comm.max(furthest))
        fewest_rows = np.diff(layout.offsets).min()
        if width <= _WIDEST and fewest_rows > 2 * width:  # a rank's two edges must not meet
            return cls(layout, width)
        return None

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        comm = self.layout.comm
        with comm.together():
            solve = self._factor_block(matrix)
        if comm.size > 1:
            solve = self._couple(matrix, solve)
        is_reentrant = comm.size == 1 and self.width == 1 and self._is_worth_threads
        return Factor(solve, np.iscomplexobj(matrix), self._nbytes(matrix.dtype), is_reentrant=is_reentrant)

    @property
    def _is_worth_threads(self) -> bool:
        return self.layout.local >= WorthAThread.in_force().banded_rows

    def _nbytes(self, dtype: np.dtype) -> int:
        ranks = self.layout.comm.size
        band = 3 * self.width + 1  # with the room that pivoting fills
        pivots = 0.5  # integers of half the size of a double
        spikes = self.width * min(ranks - 1, 2)  # for each neighbour
        return int((band + pivots + spikes) * self.layout.size * dtype.itemsize)

    def _factor_block(self, matrix: sp.csr_array) -> _BlockSolve:
        if self.width > 1:
            # No threads here: SciPy's gbtrs holds the interpreter's lock, and changes the pivots while it works.
            return self._factor_band(matrix)
        solve = self._factor_tridiagonal(matrix)
        neighbours = self.layout.comm.neighbours
        if self._is_worth_threads and machine.threads(neighbours) > 1:
            return _on_threads(solve, matrix.dtype, neighbours)
        return solve

    def _diagonal(self, matrix: sp.csr_array, k: int) -> Array:
        """Of this rank's square block. That of its rows runs on into the neighbours' columns."""
        values = matrix.diagonal(self.layout.start + k)
        length = self.layout.local - abs(k)
        return values[:length] if k >= 0 else values[-length:]

    def _factor_tridiagonal(self, matrix: sp.csr_array) -> _BlockSolve:
        gttrf, gttrs = get_lapack_funcs(("gttrf", "gttrs"), dtype=matrix.dtype)
        lower, main, upper = (self._diagonal(matrix, k) for k in (-1, 0, 1))
        *lu, info = gttrf(lower, main, upper, overwrite_dl=True, overwrite_d=True, overwrite_du=True)
        if info:
            raise Singular

        def solve(X: Array, adjoint: bool, overwrite: bool = False) -> Array:
            Y, _ = gttrs(*lu, X, trans="C" if adjoint else "N", overwrite_b=overwrite)
            return Y

        return solve

    def _factor_band(self, matrix: sp.csr_array) -> _BlockSolve:
        width = self.width
        n = self.layout.local
        gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), dtype=matrix.dtype)
        band = np.zeros((3 * width + 1, n), matrix.dtype, order="F")
        for k in range(-width, width + 1):
            columns = slice(max(k, 0), n + min(k, 0))
            band[2 * width - k, columns] = self._diagonal(matrix, k)
        lu, pivots, info = gbtrf(band, width, width, overwrite_ab=True)
        if info:
            raise Singular

        def solve(X: Array, adjoint: bool, overwrite: bool = False) -> Array:
            Y, _ = gbtrs(lu, width, width, X, pivots, trans=2 if adjoint else 0, overwrite_b=overwrite)
            return Y

        return solve

    def _couple(self, matrix: sp.csr_array, solve_block: _BlockSolve) -> Solve:
        layout = self.layout
        comm = layout.comm
        width = self.width
        edges = np.r_[:width, layout.local - width : layout.local]
        ghosts = np.r_[layout.start - width : layout.start, layout.stop : layout.stop + width]
        exists = (ghosts >= 0) & (ghosts < layout.size)
        # Where this rank's edges, and the neighbours' edges that it touches, stand in the small system.
        size = 2 * width * comm.size
        own = 2 * width * comm.rank + np.arange(2 * width)
        touched = np.r_[own[:width] - width, own[width:] + width][exists]

        spikes = np.zeros((layout.local, len(touched)), matrix.dtype, order="F")
        spikes[edges] = matrix[edges][:, ghosts[exists]].toarray()
        spikes = solve_block(spikes, False, overwrite=True)
        spikes[abs(spikes) < _NEGLIGIBLE] = 0
        small = _factor_small_system(spikes[edges], own, touched, size, comm)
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
            at_ghosts = small.solve(comm.sum(at_edges))[touched]
            return gemm(-1, spikes, at_ghosts, 1, Y, overwrite_c=True)

        return solve


def _factor_small_system(tips: Array, rows: Array, columns: Array, size: int, comm: Comm) -> SuperLU:
    """I + Vᵀ D⁻¹ U, to which each rank gives the tips of its spikes. Collective."""
    i, j = np.meshgrid(rows, columns, indexing="ij")
    part = sp.coo_array((tips.ravel(), (i.ravel(), j.ravel())), shape=(size, size))
    try:
        small = sum(comm.allgather(part), sp.eye_array(size))
        return splu(sp.csc_array(small))
    except RuntimeError:
        raise Singular from None


def _on_threads(solve: _BlockSolve, dtype: np.dtype, neighbours: int) -> _BlockSolve:
    """The same solve, with its columns shared out."""

    def solve_on_threads(X: Array, adjoint: bool, overwrite: bool = False) -> Array:
        Y = X if overwrite else np.empty(X.shape, dtype, order="F")

        def fill(columns: Array) -> None:
            part = np.s_[:, columns[0] : columns[-1] + 1]
            Y[part] = X[part]
            Y[part] = solve(Y[part], adjoint, overwrite=True)

        with machine.own_threads(neighbours) as spread:
            spread(fill, np.arange(X.shape[1]), 1)
        return Y

    return solve_on_threads
