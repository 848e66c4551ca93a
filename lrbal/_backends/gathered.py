"""The direct solver of a single process, serving all ranks where PETSc has no parallel one. pip's PETSc has none."""

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Factor, Solver
from lrbal._base import Array
from lrbal._parallel.layout import Layout


class Gathered(Solver):
    """Rank 0 holds the matrix and its factors, and makes every solve. Collective."""

    remedy = "A PETSc with MUMPS would share it among the ranks; see docs/clusters.md."

    def __init__(self, layout: Layout, serial: Solver) -> None:
        self._layout, self._comm, self._serial = layout, layout.comm, serial
        self.name = f"{self._serial.name} on rank 0"
        self.cost, self.operations_a_second = self._serial.cost, self._serial.operations_a_second
        self.shares_analysis = serial.shares_analysis

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        layout, comm = self._layout, self._comm
        blocks = comm.gather(matrix)
        try:
            held = comm.on_root(lambda: self._serial.factor(sp.vstack(blocks, "csr"), hermitian))
        except MemoryError:
            raise MemoryError(f"a factorisation does not fit on rank 0. {self.remedy}") from None

        def solve(X: Array, adjoint: bool) -> Array:
            whole = layout.collect(X)
            solved = comm.on_root(lambda: held and held.raw_solve(whole, adjoint))
            return np.asfortranarray(layout.scatter(solved))

        def sign() -> int | None:
            return comm.broadcast(held.sign() if held else None)

        def close() -> None:
            if held:
                held.close()

        nbytes = comm.broadcast(held.nbytes if held else 0)
        return Factor(solve, np.iscomplexobj(matrix), nbytes, close=close, sign=sign)
