"""What PETSc works out from a matrix's graph: the coarse levels of multigrid, and partitions. All is collective."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from lrbal._backends.multigrid import COARSEST, WEAK, CoarseGrid
from lrbal._backends.operators import Sparse
from lrbal._backends.petsc_objects import Space, options_set, owned, read
from lrbal._base import Array
from lrbal._parallel.comm import Comm

_GAMG = {
    "pc_gamg_threshold": f"{WEAK},0",
    "pc_gamg_coarse_eq_limit": COARSEST,
    # Only the prolongations are used, so its own solvers are made as cheap as can be.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
_GAMG_PREFIX = "lrbalcoarsening_"
_PARTITIONERS = ("parmetis", "ptscotch")


def coarsened(stiffness: Sparse, A: Sparse, E: Sparse) -> list[CoarseGrid]:
    comm, space = A.comm, Space(A.rows, False)
    levels: list[CoarseGrid] = []
    with owned(PETSc.PC().create(space.comm), space.sparse(stiffness.matrix)) as (pc, mat):
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc.setOptionsPrefix(_GAMG_PREFIX)
        pc.setOperators(mat)
        pc.setType("gamg")
        with options_set(_GAMG_PREFIX, _GAMG, {}):
            pc.setFromOptions()
            pc.setUp()
        for level in reversed(range(1, pc.getMGLevels())):
            with owned(pc.getMGInterpolation(level)) as (P,):
                A, E = (_projected(M, P) for M in (A, E))
                levels.append(CoarseGrid(_real(P, comm), A, E))
    return levels


def _projected(M: Sparse, P: PETSc.Mat) -> Sparse:
    """Pᵀ M P."""

    def of_part(part: sp.csr_array) -> Sparse:
        with owned(Space(M.rows, False).sparse(part)) as (mat,), owned(mat.ptap(P)) as (coarse,):
            return _real(coarse, M.comm)

    real = of_part(M.matrix.real)
    return real.plus(1j, of_part(M.matrix.imag)) if M.is_complex else real


def _real(mat: PETSc.Mat, comm: Comm) -> Sparse:
    M = read("a level", mat, comm)
    entries = (np.ascontiguousarray(M.matrix.data.real), M.matrix.indices, M.matrix.indptr)
    return Sparse(sp.csr_array(entries, M.matrix.shape), M.rows, M.columns)


def partitioner() -> str | None:
    return next((name for name in _PARTITIONERS if PETSc.Sys.hasExternalPackage(name)), None)


def owners(graph: Sparse) -> Array:
    """A rank for each of this rank's states, so that few entries of a symmetric pattern couple two ranks."""
    space = Space(graph.rows, False)
    made = (PETSc.MatPartitioning().create(space.comm), space.sparse(graph.matrix), PETSc.IS())
    with owned(*made) as (partitioning, adjacency, found):
        partitioning.setAdjacency(adjacency)
        partitioning.setType(partitioner())
        partitioning.apply(found)
        return found.getIndices().copy()
