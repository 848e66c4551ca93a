"""Direct and adjoint solves at the same time, on two halves of the ranks.

MUMPS's triangular solves gain little from more ranks. So the even ranks and the odd ranks each factor
the whole matrix, which takes twice the memory, and each team then serves one gramian.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Factor, Solver
from lrbal._base import Array
from lrbal._parallel.layout import Layout


class Teams:
    """For an even number of ranks. Neighbours 2k and 2k + 1 pool their rows."""

    def __init__(self, layout: Layout, make_solver: Callable[[Layout], Solver]) -> None:
        self.comm, self.odd = layout.comm, layout.comm.rank % 2 == 1
        self._team = self.comm.split(self.odd)
        self._solver = make_solver(Layout(layout.offsets[::2], self._team))
        self._boundary = int(np.diff(layout.offsets)[self.comm.rank - self.odd])
        self.name, self.cost = self._solver.name, self._solver.cost

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        pooled = sp.vstack(self._pair(matrix, matrix), format="csr")
        with self.comm.together():
            inner = self._solver.factor(pooled, hermitian)

        def solve_both(X: Array, Y: Array) -> tuple[Array, Array]:
            right = np.vstack(self._pair(Y, X) if self.odd else self._pair(X, Y))
            with self.comm.together():
                first, second = np.split(inner.solve(right, self.odd), [self._boundary])
            return self._pair(second, first) if self.odd else self._pair(first, second)

        def solve(X: Array, adjoint: bool) -> Array:
            return solve_both(X[:, :0], X)[1] if adjoint else solve_both(X, X[:, :0])[0]

        nbytes = 2 * int(self.comm.max(inner.nbytes))
        return Factor(solve, inner.is_complex, nbytes, close=inner.close, together=solve_both)

    def close(self) -> None:
        self._solver.close()
        self._team.free()

    def _pair(self, kept: Array, sent: Array) -> tuple[Array, Array]:
        """Swap with the neighbour. The even rank's part comes first."""
        received = self.comm.swap(sent, self.comm.rank ^ 1)
        return (received, kept) if self.odd else (kept, received)
