"""Solvers and eigenvectors on any number of ranks: MUMPS, any other KSP, and SLEPc's EPS."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from slepc4py import SLEPc

from lrbal._backends import scipy_backend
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
)
from lrbal._backends.fill import Fill
from lrbal._backends.gathered import Gathered
from lrbal._backends.operators import Map, Operator, Sparse
from lrbal._backends.petsc_graphs import coarsened, owners, partitioner  # noqa: F401  (part of the backend)
from lrbal._backends.petsc_objects import COMPLEX_BUILD, PREFIX, Callback, Space, callback_errors, options_set, owned
from lrbal._base import Array, ConvergenceError, log
from lrbal._parallel.layout import Layout

# Values of MUMPS's INFOG(1).
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
_DOUBLINGS, _DEFAULT_ROOM = 8, 20  # of MUMPS's spare workspace, which starts at this percentage

# Values of ICNTL(7). In two dimensions minimum fill takes a quarter of the time of nested dissection, for about the
# same fill. Left to choose for a large matrix, MUMPS dissects with the best package that it has.
_MINIMUM_FILL, _BEST_DISSECTION = 2, 7

COARSENING = "GAMG"
_USUAL = ("preonly", "lu", "mumps")
_DIRECT_COST, _ITERATIVE_COST = 15.0, 2.0  # of setting up, in solves with one column
_PRECONDITIONED_RESTART = 60  # of GMRES; a good preconditioner needs fewer iterations, and each holds a vector


def has_options() -> bool:
    """Whether the user has set any PETSc option for lrbal's linear solves."""
    return any(key.startswith(PREFIX) and "eps_" not in key for key in PETSc.Options().getAll())


def describe() -> dict[str, Any]:
    packages = ("mumps", "superlu_dist", "suitesparse", "hypre", "metis", "parmetis", "ptscotch")
    return {
        "version": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "scalars": "complex" if COMPLEX_BUILD else "real",
        "index_bits": 8 * np.dtype(PETSc.IntType).itemsize,
        "solvers": [name for name in packages if PETSc.Sys.hasExternalPackage(name)],
    }


def direct_solvers(layout: Layout, fill: Fill, is_strong: bool) -> list[Solver]:
    # On a plane flow, two ranks of MUMPS are no faster than one of the multifrontal LU, and take twice the memory.
    is_flow = fill.repays_dissection(is_strong) and not (is_strong or fill.is_heavy)
    suits_one_rank = is_flow and layout.comm.size <= 2 and layout.comm.all(layout.comm.neighbours == 2)
    if (suits_one_rank and not has_options()) or (_asked_for() == _USUAL and not _parallel_package()):
        return [Gathered(layout, serial) for serial in scipy_backend.direct_solvers(layout, fill, is_strong)]
    return [SparseSolver(layout, fill.is_heavy)]


def _asked_for() -> tuple[str, str, str]:
    """The types of KSP and PC, and the package that factors, by the user's options."""
    options = PETSc.Options(PREFIX)
    ksp = options.getString("ksp_type", "preonly")
    pc = options.getString("pc_type", "lu" if ksp == "preonly" else "default")
    return ksp, pc, options.getString("pc_factor_mat_solver_type", "mumps")


class SparseSolver(Solver):
    """MUMPS, unless the options ask for another solver."""

    remedy = "More nodes would help, or a preconditioner of your own, given to System."
    operations_a_second = 2e10

    def __init__(self, layout: Layout, dissects: bool) -> None:
        self.layout, self._dissects = layout, dissects
        ksp, pc, package = _asked_for()
        self._mumps = (ksp, pc, package) == _USUAL and PETSc.Sys.hasExternalPackage("mumps")
        self._direct = ksp == "preonly" and pc in ("lu", "cholesky")
        self.name = "MUMPS" if self._mumps else f"PETSc {ksp} with {pc}"
        self.cost = _DIRECT_COST if self._direct else _ITERATIVE_COST
        self._spare: dict[tuple[bool, bool], _Mumps] = {}

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        if not self._mumps:
            M = Sparse(matrix, self.layout, self.layout)
            return krylov(M, M, self._direct)
        is_complex = np.iscomplexobj(matrix)
        kind = (is_complex, hermitian and not is_complex)
        mumps = self._spare.pop(kind, None) or _Mumps(Space(self.layout, is_complex), kind[1], self._dissects)

        def release() -> None:
            # Kept for the next shift, which then skips the symbolic analysis.
            if self._spare.setdefault(kind, mumps) is not mumps:
                mumps.destroy()

        try:
            mumps.factor(matrix)
        except (Singular, MemoryError):
            mumps.destroy()
            raise
        return Factor(mumps.solve, is_complex, mumps.nbytes(), close=release, sign=mumps.sign, fill=mumps.fill())

    def close(self) -> None:
        while self._spare:
            self._spare.popitem()[1].destroy()


class _Mumps:
    def __init__(self, space: Space, symmetric: bool, dissects: bool) -> None:
        self.space, self.symmetric = space, symmetric
        self._ordering = _BEST_DISSECTION if dissects else _MINIMUM_FILL
        self.mat: PETSc.Mat = None
        self.pc: PETSc.PC = None

    def factor(self, matrix: sp.csr_array) -> None:
        if self.mat is None:
            self.mat = self.space.sparse(matrix)
            self._start()
        else:
            self.mat.setValuesCSR(*self.space.csr(matrix))
            self.mat.assemble()
            self.pc.setUp()  # a KSP's setUp would not notice the new values
        for _ in range(_DOUBLINGS):
            code = self.F.getMumpsInfog(1)
            if code not in _WORKSPACE_TOO_SMALL:
                break
            room = 2 * max(self.F.getMumpsIcntl(14), _DEFAULT_ROOM)
            log.info("MUMPS needs more workspace; trying %d%% extra", room)
            self.F.destroy()
            self.pc.destroy()
            self._start(room)
        if code in _SINGULAR:
            raise Singular
        self._check(code)

    def _start(self, room: int | None = None) -> None:
        self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self.pc = PETSc.PC().create(self.space.comm)
        self.pc.setOptionsPrefix(PREFIX)
        self.pc.setOperators(self.mat)
        self.pc.setType("cholesky" if self.symmetric else "lu")
        self.pc.setFactorSolverType("mumps")
        self.pc.setFactorSetUpSolverType()
        self.F = self.pc.getFactorMatrix()
        self.F.setOptionsPrefix(PREFIX)
        # The pivot count of `sign` would leave out a root node that ScaLAPACK had factored.
        defaults = {"mat_mumps_icntl_7": self._ordering} | ({"mat_mumps_icntl_13": 1} if self.symmetric else {})
        with options_set(PREFIX, defaults, {} if room is None else {"mat_mumps_icntl_14": room}):
            self.pc.setUp()

    def solve(self, X: Array, adjoint: bool) -> Array:
        # MUMPS transposes without conjugating. Only its own flag does so for many columns in PETSc 3.18.
        conjugate = adjoint and COMPLEX_BUILD and self.space.is_complex
        B = self.space.encode(X.conj() if conjugate else X)
        Y = np.empty_like(B, order="F")
        self.F.setMumpsIcntl(9, 0 if adjoint else 1)
        # For a single column PETSc keeps its plan of the messages, which saves half of the time.
        wrap, solve = (self.space.vector, self.F.solve) if B.shape[1] == 1 else (self.space.columns, self.F.matSolve)
        with owned(wrap(B), wrap(Y)) as (right, solution):
            try:
                solve(right, solution)
            finally:
                self._check(self.F.getMumpsInfog(1))
        return self.space.decode(np.conjugate(Y, out=Y) if conjugate else Y)

    def _check(self, code: int) -> None:
        if code in _OUT_OF_MEMORY + _WORKSPACE_TOO_SMALL:
            raise MemoryError(
                f"MUMPS ran out of memory (INFOG(1) = {code}). Use more nodes, or give System a preconditioner."
            )
        if code < 0:
            raise ConvergenceError(f"MUMPS failed with INFOG(1) = {code}; its manual lists the causes.")

    def sign(self) -> int | None:
        counted = self.symmetric and not COMPLEX_BUILD  # complex MUMPS always reports none
        negative_pivots = self.F.getMumpsInfog(12)
        return {0: 1, self.space.sizes[1]: -1}.get(negative_pivots, 0) if counted else None

    def nbytes(self) -> int:
        return 10**6 * max(self.F.getMumpsInfog(19), 1)

    def fill(self) -> float:
        entries = self.F.getMumpsInfog(29)  # in millions if negative
        entries = (entries if entries >= 0 else -(10**6) * entries) * (2 if self.symmetric else 1)
        return entries / self.space.block / self.space.sizes[1]

    def destroy(self) -> None:
        for item in (self.F, self.pc, self.mat):
            item.destroy()


def krylov(M: Operator, approximation: Sparse | Solve | None, direct: bool = False) -> Factor:
    """A KSP that the `lrbal_` options can change.

    The adjoint has a KSP of its own, since many preconditioners cannot be transposed.
    """
    space = Space(M.rows, M.is_complex)
    solvers: dict[bool, PETSc.KSP] = {}
    spaces: dict[bool, Space] = {}

    def create(adjoint: bool) -> PETSc.KSP:
        # Two factors of SuperLU_DIST on one communicator free its process grid twice.
        space = spaces[adjoint] = Space(M.rows, M.is_complex, M.comm.copy() if _may_be_superlu_dist() else None)
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setType("preonly" if direct else "gmres")
        ksp.setTolerances(rtol=KRYLOV_TOLERANCE, atol=0, max_it=KRYLOV_ITERATIONS)
        pc = ksp.getPC()
        if isinstance(approximation, Sparse):
            P = space.sparse(approximation.matrix)
            if adjoint:
                with owned(P):
                    P = P.transpose(PETSc.Mat())
                P.conjugate()
            if direct or (approximation is not M and PETSc.Sys.hasExternalPackage("mumps")):
                pc.setType("lu")
                pc.setFactorSolverType(_parallel_package() or "petsc")
        mat = P if approximation is M else space.shell(lambda x: M(x, adjoint))
        with owned(mat, P if isinstance(approximation, Sparse) else mat) as operators:
            ksp.setOperators(*operators)
        if approximation is None:
            pc.setType("none")
        elif not isinstance(approximation, Sparse):
            pc.setType("python")
            pc.setPythonContext(Callback(space, lambda x: approximation(x, adjoint)))
        if not direct and PETSc.Options(PREFIX).getString("ksp_type", "gmres") == "gmres":
            ksp.setPCSide(PETSc.PC.Side.RIGHT)  # so that the tolerance is on the true residual
            ksp.setGMRESRestart(KRYLOV_RESTART if approximation is None else _PRECONDITIONED_RESTART)
        ksp.setFromOptions()
        return ksp

    def solve(X: Array, adjoint: bool) -> Array:
        if adjoint not in solvers:
            solvers[adjoint] = create(adjoint)
        ksp, space = solvers[adjoint], spaces[adjoint]
        B = space.encode(X)
        Y = np.zeros_like(B, order="F")
        for j in range(B.shape[1]):
            with callback_errors(), owned(space.vector(B[:, j].copy()), space.vector(Y[:, j])) as (b, y):
                ksp.solve(b, y)
            if (reason := ksp.getConvergedReason()) < 0:
                raise Singular if direct else _diverged(ksp, reason)
        return space.decode(Y)

    def close() -> None:
        while solvers:
            adjoint, ksp = solvers.popitem()
            ksp.destroy()
            if spaces[adjoint].comm is not space.comm:
                spaces[adjoint].comm.Free()

    entries = M.comm.sum(approximation.matrix.nnz) if isinstance(approximation, Sparse) else 0
    nbytes = 2 * space.block * np.dtype(PETSc.ScalarType).itemsize * (5 * space.block * entries + 30 * M.rows.size)
    return Factor(solve, M.is_complex, int(nbytes), exact=direct, close=close)


def _may_be_superlu_dist() -> bool:
    asked = any(value == "superlu_dist" for value in PETSc.Options().getAll().values())
    return asked or _parallel_package() == "superlu_dist"


def _parallel_package() -> str | None:
    """The best direct solver for several ranks that this PETSc was built with."""
    return next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)


def _diverged(ksp: PETSc.KSP, reason: int) -> ConvergenceError:
    names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if isinstance(value, int)}
    return ConvergenceError(
        f"a shifted solve failed: {ksp.getType()} with {ksp.getPC().getType()} stopped with {names.get(reason)} "
        f"after {ksp.getIterationNumber()} iterations. Use a stronger -lrbal_pc_type, or raise -lrbal_ksp_max_it."
    )


def dominant_vectors(apply: Map, start: Array, count: int, layout: Layout) -> Array:
    """Vectors that span the eigenvectors for the `count` largest eigenvalues of a complex map."""
    space = Space(layout, True)
    found = [np.empty((layout.local, 0), complex)]
    first = space.vector(space.encode(start)[:, 0].copy())
    with owned(SLEPc.EPS().create(space.comm), space.shell(apply), first, first.copy(), first.copy()) as objects:
        eps, mat, _, real, imaginary = objects
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        # The real form has each eigenvalue and its conjugate.
        eps.setDimensions(space.block * count, min(space.sizes[1], space.block * (2 * count + ARNOLDI_SPARE)))
        eps.setTolerances(ARNOLDI_TOLERANCE, ARNOLDI_RESTARTS)
        eps.setInitialSpace([first])
        eps.setFromOptions()
        with callback_errors():
            eps.solve()
        for k in range(min(eps.getConverged(), space.block * count)):
            eps.getEigenvector(k, real, imaginary)
            found += [space.decode(part.array[:, None].copy()) for part in (real, imaginary)[: space.block]]
    return np.hstack(found)
