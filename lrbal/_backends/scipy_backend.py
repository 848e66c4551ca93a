"""Solvers and eigenvectors on one rank: a direct solver, pyamg, GMRES and ARPACK."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from lrbal._backends import pardiso, substitution
from lrbal._backends.dissection import nested_dissection
from lrbal._backends.factor import (
    ARNOLDI_RESTARTS,
    ARNOLDI_SPARE,
    ARNOLDI_TOLERANCE,
    KRYLOV_ITERATIONS,
    KRYLOV_RESTART,
    KRYLOV_TOLERANCE,
    Factor,
    Singular,
    Solve,
    Solver,
    has_strong_diagonal,
)
from lrbal._backends.fill import Fill
from lrbal._backends.multifrontal import Multifrontal
from lrbal._backends.multigrid import COARSEST, WEAK, CoarseGrid
from lrbal._backends.operators import Map, Operator, Sparse
from lrbal._base import Array, ConvergenceError
from lrbal._parallel import machine
from lrbal._parallel.layout import Layout

_WORTH_THREADS = 3e6  # entries of the factors times columns: a few milliseconds
# Where the diagonal is strong a symmetric ordering holds, and halves the fill.
# With relaxed supernodes SuperLU would take minutes over it on unstructured meshes.
_SYMMETRIC_OPTIONS = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "relax": 1, "panel_size": 4}
_ORDERED_OPTIONS = {"permc_spec": "NATURAL", "diag_pivot_thresh": 1e-4, "relax": 1, "options": {"SymmetricMode": True}}

COARSENING = "pyamg"
_AGGREGATION = {
    "strength": [("symmetric", {"theta": WEAK}), ("symmetric", {"theta": 0})],
    "smooth": ("jacobi", {"filter_entries": True, "weighting": "local"}),  # the other weightings are not seeded
    "improve_candidates": None,
    "presmoother": None,
    "postsmoother": None,
}


def has_options() -> bool:
    return False


def direct_solvers(layout: Layout, fill: Fill, is_strong: bool) -> list[Solver]:
    """To try in turn. `is_strong` says that pivots are likely to stay on the diagonal."""
    solvers: list[Solver] = [pardiso.Pardiso()] if fill.is_heavy and pardiso.library() else []
    if fill.repays_dissection(is_strong) and find_spec("pymetis"):  # it has no wheel for Windows
        solvers += [Multifrontal(fill.is_heavy), SuperLU(dissects=True)]
    return solvers if solvers and fill.is_heavy else [*solvers, SuperLU()]


class SuperLU(Solver):
    remedy = "MKL's PARDISO is several times faster: pip install mkl. So is MUMPS, with `backend='petsc'`."
    name, operations_a_second, cost = "SuperLU", 4e9, 20.0

    def __init__(self, dissects: bool = False) -> None:
        self._dissects = dissects
        self._order: Array | None = None

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        if not self._dissects:
            return self._factor(matrix, hermitian, _SYMMETRIC_OPTIONS if has_strong_diagonal(matrix) else {})
        if self._order is None:
            self._order = nested_dissection(matrix)
        order, back = self._order, np.argsort(self._order)
        ordered = self._factor(matrix[order][:, order], hermitian, _ORDERED_OPTIONS)
        return replace(ordered, raw_solve=lambda X, adjoint: ordered.raw_solve(X[order], adjoint)[back])

    def _factor(self, matrix: sp.csr_array, hermitian: bool, options: dict[str, Any]) -> Factor:
        try:
            lu = sla.splu(matrix.tocsc(), **options)
        except RuntimeError as error:
            if "alloc" in str(error).lower():
                raise MemoryError("SuperLU ran out of memory; use `backend='petsc'`.") from None
            raise Singular from None

        nbytes, is_complex = int(lu.nnz * (matrix.dtype.itemsize + 4)), np.iscomplexobj(matrix)
        if not (hermitian and np.array_equal(lu.perm_r, lu.perm_c)):
            return Factor(partial(_solve, lu), is_complex, nbytes)
        pivots = lu.U.diagonal().real  # U is D L*
        sign = int(np.all(pivots > 0)) - int(np.all(pivots < 0))
        if not substitution.is_available():
            return Factor(partial(_solve, lu), is_complex, nbytes, sign=lambda: sign)
        L, order = lu.L, lu.perm_r.copy()
        del lu  # before L is copied again
        return Factor(substitution.hermitian_solve(L, pivots, order), is_complex, nbytes, sign=lambda: sign)


def coarsened(stiffness: Sparse, A: Sparse, E: Sparse) -> list[CoarseGrid]:
    import pyamg

    S = stiffness.matrix
    S = sp.csr_array((S.data.copy(), S.indices.astype(np.int32), S.indptr.astype(np.int32)), S.shape)
    hierarchy = pyamg.smoothed_aggregation_solver(S, max_coarse=COARSEST, **_AGGREGATION)
    levels: list[CoarseGrid] = []
    for P in (sp.csr_array(level.P) for level in hierarchy.levels[:-1]):
        fine, coarse = A.rows, Layout.even(P.shape[1], A.comm)
        A, E = (Sparse(sp.csr_array(P.T @ (M.matrix @ P)), coarse, coarse) for M in (A, E))
        levels.append(CoarseGrid(Sparse(P, fine, coarse), A, E))
    return levels


def _solve(lu: sla.SuperLU, X: Array, adjoint: bool) -> Array:
    """Threads share the columns. A solve only reads the factors, and lets go of the interpreter."""
    trans = "H" if adjoint else "N"
    if lu.nnz * X.shape[1] < _WORTH_THREADS or X.shape[1] == 1 or machine.threads(1) == 1:
        return lu.solve(X, trans)
    Y = np.empty(X.shape, X.dtype, order="F")

    def fill(columns: Array) -> None:
        part = slice(columns[0], columns[-1] + 1)
        Y[:, part] = lu.solve(X[:, part], trans)

    with machine.own_threads(1) as spread:
        spread(fill, np.arange(X.shape[1]), 1)
    return Y


def krylov(M: Operator, approximation: Sparse | Solve | None) -> Factor:
    """GMRES, preconditioned from the right so that it watches the true residual."""
    n, dtype = M.rows.size, complex if M.is_complex else float
    precondition = approximation
    if isinstance(precondition, Sparse):
        precondition = SuperLU().factor(precondition.matrix, False).solve

    def solve_column(b: Array, adjoint: bool) -> Array:
        def lift(y: Array) -> Array:
            return y.reshape(n, 1) if precondition is None else precondition(y.reshape(n, 1), adjoint)

        operator = sla.LinearOperator((n, n), lambda y: M(lift(y), adjoint)[:, 0], dtype=dtype)
        y, failed = sla.gmres(
            operator,
            b,
            rtol=KRYLOV_TOLERANCE,
            restart=min(n, KRYLOV_RESTART),
            maxiter=KRYLOV_ITERATIONS // KRYLOV_RESTART,
        )
        if failed:
            raise ConvergenceError(
                "GMRES did not converge on a shifted system. Give System a better preconditioner, or your own solve."
            )
        return lift(y)

    def solve(X: Array, adjoint: bool) -> Array:
        return np.hstack([solve_column(b, adjoint) for b in X.T])

    return Factor(solve, M.is_complex, exact=False)


def dominant_vectors(apply: Map, start: Array, count: int, layout: Layout) -> Array:
    """Eigenvectors for the `count` largest eigenvalues of a complex map, or those that converged."""
    n = layout.size
    operator = sla.LinearOperator((n, n), lambda x: apply(x.reshape(n, 1))[:, 0], dtype=complex)
    try:
        vectors = min(n, 2 * count + ARNOLDI_SPARE)
        return sla.eigs(operator, count, v0=start[:, 0], ncv=vectors, tol=ARNOLDI_TOLERANCE, maxiter=ARNOLDI_RESTARTS)[
            1
        ]
    except sla.ArpackNoConvergence as partial:
        return partial.eigenvectors
