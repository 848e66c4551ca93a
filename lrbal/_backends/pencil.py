"""The pencil (A, E), with one interface over both backends."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from types import ModuleType

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lrbal._backends import convert
from lrbal._backends.factor import Factor, Singular, Solve, Solver, has_strong_diagonal
from lrbal._backends.multigrid import Hierarchy, Unscaled, smoother
from lrbal._backends.operators import Diagonal, Map, Operator, Sparse, add
from lrbal._backends.refinement import refined, verified
from lrbal._backends.solver_choice import SolverChoice
from lrbal._base import Array, ConvergenceError, InputError, advise
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

# solve(shift, X, adjoint) returns (A + shift E)⁻¹ X, or (A + shift E)⁻* X.
ShiftedSolve = Callable[[complex, Array, bool], Array]

# What a factorisation costs, in solves with one column, where lrbal cannot count it.
_USER_COST, _GMRES_COST, _MULTIGRID_COST = 20.0, 2.0, 1.0
_REFINED_RESIDUAL = 1e-9  # a little above the tolerance of lrbal's own iterations, which then need no refinement
_ROUGHEST = 1e-2  # a residual from which refinement would take many times the solves that were planned
_EIGENPAIR_RESIDUAL = 1e-4  # enough for a hint, which inverse iteration then makes exact
_ARNOLDI_ROOM = 20  # vectors that ARPACK and SLEPc need beyond twice the eigenvalues


def usual_backend(comm: Comm) -> str:
    return "petsc" if comm.size > 1 else "scipy"


def load_backend(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"lrbal._backends.{name}_backend")
    except ImportError as error:
        raise InputError(
            f"this run needs PETSc and SLEPc, which cannot be imported ({error}). Install them with "
            "pip install '.[petsc]', use scripts/with-petsc, or run on one rank with `backend='scipy'`."
        ) from None


class Pencil:
    """Factors A + shift E. It owns what it factors until that, or the pencil, is closed. Collective.

    Inexact solves are refined. A `tolerant` pencil does so however rough they are. A team's pencil is a `copy_of`
    another, and never takes multigrid.
    """

    def __init__(
        self,
        A: Operator,
        E: Operator,
        backend: str,
        solve: ShiftedSolve | None = None,
        preconditioner: Operator | ShiftedSolve | None = None,
        budget: float | None = None,
        tolerant: bool = False,
        unscaled: Unscaled | None = None,
        copy_of: "Pencil | None" = None,
    ) -> None:
        self.A, self.E, self.layout, self.comm = A, E, A.rows, A.comm
        self.backend, self._backend = backend, load_backend(backend)
        self._user_solve, self._preconditioner = solve, preconditioner
        self._budget, self._tolerant, self._unscaled = budget, tolerant, unscaled
        self._direct = copy_of is not None
        self._open: dict[object, Factor] = {}
        self._solvers: list[Solver] = []
        self.choice: SolverChoice | None = None  # for the shifted matrices, if lrbal solves with their entries
        self.hermitian, self.has_options = False, self._backend.has_options()
        self.factor_bytes, self.fill = 0, 0.0  # to expect from a general sparse solver, by its last factorisation
        if isinstance(A, Sparse) and isinstance(E, Sparse) and solve is None and preconditioner is None:
            self.hermitian = A.is_hermitian and E.is_hermitian
            pattern, self._a, self._e = _on_one_pattern(A.matrix, E.matrix)
            self._pattern = Sparse(pattern, self.layout, self.layout)  # all shifts share its plan of the messages
            self.choice = self._choose(pattern, A.matrix, copy_of.choice if copy_of else None)

    @property
    def iterates(self) -> bool:
        """Whether the next shift gets multigrid."""
        return self.choice is not None and self.choice.iterates and not self._direct

    @property
    def solver(self) -> str:
        if self.choice is None:
            return "the user's solve" if self._user_solve else "GMRES"
        return f"multigrid ({self._backend.COARSENING})" if self.iterates else self.choice.direct[0].name

    @property
    def cost(self) -> float:
        """Of a new shift, in solves with one column."""
        if self.choice is None:
            return _USER_COST if self._user_solve else _GMRES_COST
        return _MULTIGRID_COST if self.iterates else self.choice.direct[0].cost

    def factor(self, shift: complex) -> Factor:
        """The inverse of A + shift E. Raises Singular, though multigrid may notice that only in a solve."""
        shift = complex(shift) if shift.imag else float(shift.real)
        if self.choice is not None:
            return self._factor_entries(self.choice, shift)
        M = add(self.A, shift, self.E)
        if self._user_solve is not None:
            factor = Factor(self._wrap("solve", self._user_solve, shift, M), M.is_complex, exact=False)
            return self._refined(self._own(factor), M, _user_failure)
        approximation: Operator | ShiftedSolve | Solve | None = self._preconditioner
        if isinstance(approximation, Operator):
            approximation = add(approximation, shift, self.E if isinstance(self.E, Sparse) else Diagonal(self.layout))
        elif self._preconditioner is not None and not isinstance(self._preconditioner, Operator):
            approximation = Factor(self._wrap("preconditioner", self._preconditioner, shift, M), M.is_complex).solve
        return self._refined(self._own(self._backend.krylov(M, approximation)), M, self._iteration_failure)

    def invert(self, M: Operator) -> Factor:
        """The inverse of another n × n operator. Raises Singular."""
        if not isinstance(M, Sparse):
            return self._refined(self._own(self._backend.krylov(M, None)), M, self._iteration_failure)
        diagonal = M.matrix.diagonal(self.layout.start)
        if M.is_diagonal and self.comm.all(diagonal.all()):
            sign = int(self.comm.all(np.all(diagonal.real > 0))) - int(self.comm.all(np.all(diagonal.real < 0)))
            return Factor(Diagonal(self.layout, 1 / diagonal), M.is_complex, sign=lambda: sign)
        choice = self._choose(M.matrix, M.matrix, self.choice if self._has_pattern_of(M) else None)

        def directly() -> Factor:
            if self.choice and all(own.direct[0].shares_analysis for own in (choice, self.choice)):
                union, _, entries = _on_one_pattern(self._pattern.matrix, M.matrix)
                if self.comm.all(union.nnz == self._pattern.matrix.nnz):
                    return self._factor(self._pattern.with_entries(entries).matrix, self.choice.direct, M.is_hermitian)
            return self._factor(M.matrix, choice.direct, M.is_hermitian, alone=True)

        if not choice.iterates:
            return directly()
        return self._own(choice.iterated(M, smoother(M), 0, M.is_hermitian, directly))

    @cached_property
    def memory(self) -> float:
        """Bytes over all ranks."""
        return min(self.comm.memory(), self._budget or np.inf)

    @cached_property
    def has_strong_diagonal(self) -> bool:
        return self.comm.all(has_strong_diagonal(self.A.matrix, self.layout.start))

    def forget_analysis(self) -> None:
        """Free what the solvers keep from closed factors for the next shift."""
        for solver in self.choice.direct if self.choice else ():
            solver.close()

    def close(self) -> None:
        while self._open:  # an iteration closes the factor that it fell back on
            self._release(next(iter(self._open)))
        while self._solvers:
            self._solvers.pop().close()

    def _has_pattern_of(self, M: Sparse) -> bool:
        if self.choice is None:
            return False
        own, other = self._pattern.matrix, M.matrix
        return self.comm.all(np.array_equal(own.indptr, other.indptr) and np.array_equal(own.indices, other.indices))

    def _choose(self, pattern: sp.csr_array, typical: sp.csr_array, like: SolverChoice | None) -> SolverChoice:
        choice = SolverChoice(pattern, typical, self.layout, self._backend, self.memory, like)
        self._solvers += choice.direct
        return choice

    def _factor_entries(self, choice: SolverChoice, shift: complex) -> Factor:
        M = self._pattern.with_entries(self._a + shift * self._e)
        hermitian = self.hermitian and not shift.imag

        def directly() -> Factor:
            return self._factor(M.matrix, choice.direct, hermitian)

        if self.iterates:
            cycle = self._hierarchy.cycle(M, shift)
            return self._own(choice.iterated(M, cycle, self._hierarchy.nbytes(M), hermitian, directly))
        if choice.advice and not (self.factor_bytes or self._direct):
            advise(choice.advice)
        factor = directly()
        if factor.exact and not choice.is_banded:
            may_turn_complex = not (factor.is_complex or self.hermitian)
            self.factor_bytes, self.fill = factor.nbytes * (2 if may_turn_complex else 1), factor.fill
        return factor

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        assert isinstance(self.A, Sparse) and isinstance(self.E, Sparse)
        return Hierarchy(self.A, self.E, self._unscaled, self._backend.coarsened)

    def _factor(self, matrix: sp.csr_array, solvers: list[Solver], hermitian: bool, alone: bool = False) -> Factor:
        M = Sparse(matrix, self.layout, self.layout)
        attempts = [(solver, hermitian) for solver in solvers]
        if hermitian and self.comm.size > 1:  # spread over ranks, L D L* of a saddle point may take a pivot of zero
            attempts.append((solvers[-1], False))
        for solver, by_symmetry in attempts:
            factor = None
            try:
                factor = self._own(solver.factor(matrix, by_symmetry), solver.close if alone else lambda: None)
                if factor.exact:
                    return verified(factor, M, self._noise, solver is solvers[-1])
                return self._refined(factor, M, self._iteration_failure)
            except Singular:
                if factor is not None:
                    factor.close()
        raise Singular

    def _own(self, factor: Factor, after: Callable[[], None] = lambda: None) -> Factor:
        """A handle on the factor. Closing it frees the factors, whoever still holds the handle."""
        key = object()
        self._open[key] = factor

        def close() -> None:
            if key in self._open:
                self._release(key)
                after()

        def solve(X: Array, adjoint: bool) -> Array:
            return self._open[key].raw_solve(X, adjoint)

        def to_tolerance(tolerance: float) -> Solve:
            return lambda X, adjoint: self._open[key].within(tolerance).raw_solve(X, adjoint)

        def sign() -> int | None:
            return self._open[key].sign()

        return replace(factor, raw_solve=solve, close=close, sign=sign, to_tolerance=to_tolerance)

    def _release(self, key: object) -> None:
        self._open.pop(key).close()

    def _wrap(self, name: str, call: ShiftedSolve, shift: complex, M: Operator) -> Solve:
        def solve(X: Array, adjoint: bool) -> Array:
            Y = convert.guarded(name, call, self.comm, X.shape, shift, X, bool(adjoint))
            return Y.astype(complex, copy=False) if M.is_complex else Y.real

        return solve

    @cached_property
    def _noise(self) -> Array:
        return self.layout.random(1, seed=7)

    def _refined(self, factor: Factor, M: Operator, failure: Callable[[float, bool], Exception]) -> Factor:
        roughest = np.inf if self._tolerant else _ROUGHEST
        return refined(factor, M, _REFINED_RESIDUAL, roughest, failure)

    def _iteration_failure(self, error: float, _adjoint: bool) -> Exception:
        return ConvergenceError(
            f"{self.solver} left a relative residual of {error:.1e}, too much for accurate gramians. "
            "Use -lrbal_ksp_type gmres, with -lrbal_ksp_rtol 1e-8 or less."
        )


def _user_failure(error: float, adjoint: bool) -> Exception:
    return InputError(
        f"solve(shift, X, adjoint={adjoint}) leaves a relative residual of {error:.1e}. It must "
        f"return (A + shift E){'⁻*' if adjoint else '⁻¹'} X to about 1e-10, for complex shifts too."
    )


def dominant_eigenpairs(apply: Map, start: Array, count: int, layout: Layout, backend: str) -> tuple[Array, Array]:
    """Up to about `count` largest eigenvalues of a map, in falling order, and their vectors. Collective."""
    comm = layout.comm
    if layout.size <= 2 * count + _ARNOLDI_ROOM:
        V = layout.unit_columns(np.arange(layout.size)).astype(complex)
    else:
        V = load_backend(backend).dominant_vectors(apply, start.astype(complex), count, layout)
        V = tall.orthonormal(V, comm, cutoff=1e-6)
    image = apply(V)
    H = tall.inner(V, image, comm)
    values, S = comm.decide(lambda: la.eig(H))
    order = np.argsort(-abs(values))
    values, S = values[order], S[:, order]
    errors = tall.column_norms(image @ S - V @ (S * values), comm)
    good = errors < _EIGENPAIR_RESIDUAL * abs(values)
    return values[good], V @ S[:, good]


def _on_one_pattern(A: sp.csr_array, E: sp.csr_array) -> tuple[sp.csr_array, Array, Array]:
    """The union of two patterns, and the entries of each on it, so that every shift has the same."""

    def marked(M: sp.csr_array, mark: int) -> sp.csr_array:
        return sp.csr_array((np.full(M.nnz, mark, np.int8), M.indices, M.indptr), M.shape)

    union = marked(A, 1) + marked(E, 2)
    if union.nnz == A.nnz:  # as is usual; then A is not held again
        union = sp.csr_array((union.data, A.indices, A.indptr), A.shape)

    def spread(M: sp.csr_array, other_mark: int) -> Array:
        if M.nnz == union.nnz:
            return M.data
        entries = np.zeros(union.nnz, M.dtype)
        entries[union.data != other_mark] = M.data
        return entries

    return union, spread(A, 2), spread(E, 1)
