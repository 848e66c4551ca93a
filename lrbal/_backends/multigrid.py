"""One algebraic multigrid hierarchy for all shifts of a pencil. Everything here is collective.

The backend coarsens once, by smoothed aggregation: pyamg, or PETSc's GAMG. A and E are both carried down to each
level, so a new shift, real or complex, costs only their sums.
"""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from lrbal._backends.factor import Singular, Solve
from lrbal._backends.operators import Sparse
from lrbal._base import Array
from lrbal._pair import Pair

COARSEST = 300  # states that are solved for by a dense inverse, on every rank
WEAK = 0.02  # of the diagonal: a coupling below it joins no aggregate. Trilinear elements have 1/32 to their corners.
_DAMPING = 1.5  # of a Jacobi step in units of the row sums; it converges up to 2. More steps cost what they gain.


class CoarseGrid(NamedTuple):
    """A coarser one."""

    prolongation: Sparse  # from it to the one before
    A: Sparse
    E: Sparse


# coarsened(stiffness, A, E): the levels for a real, symmetric matrix with a positive diagonal.
Coarsen = Callable[[Sparse, Sparse, Sparse], list[CoarseGrid]]


class Unscaled(NamedTuple):
    """A pencil before it was scaled to diag(r) (A + p E) diag(c). `factors` is (c, r)."""

    A: Sparse
    E: Sparse
    factors: Pair[Array]


class Hierarchy:
    def __init__(self, A: Sparse, E: Sparse, unscaled: Unscaled | None, coarsened: Coarsen) -> None:
        """Aggregates stand for constants, so it is built in the units in which those are smoother."""
        self._unscaled = unscaled if unscaled and _roughness(unscaled.A) <= _roughness(A) else None
        if self._unscaled:
            A, E = self._unscaled.A, self._unscaled.E
        # Where no coupling is strong, there is no aggregate, and the smoother needs none.
        self._levels = list(takewhile(_has_aggregates, coarsened(_stiffness(A), A, E)))
        self._entries = A.comm.sum(sum(level.A.matrix.nnz for level in self._levels))

    def nbytes(self, M: Sparse) -> int:
        """Of what one shift holds."""
        entries = self._entries + (2 if self._unscaled else 1) * M.comm.sum(M.matrix.nnz)
        return int(entries * (M.matrix.dtype.itemsize + 4))

    def cycle(self, M: Sparse, shift: complex) -> Solve:
        """A V-cycle for M = A + shift E. Raises Singular."""
        unscaled = self._unscaled
        finest = M if unscaled is None else unscaled.A.plus(shift, unscaled.E)
        matrices = [finest, *(level.A.plus(shift, level.E) for level in self._levels)]
        cycle = _Cycle(matrices, [level.prolongation for level in self._levels])
        if unscaled is None:
            return cycle
        return lambda R, adjoint: cycle(R / unscaled.factors.opposite(adjoint), adjoint) / unscaled.factors[adjoint]


def smoother(M: Sparse) -> Solve:
    """All the preconditioner that a mass matrix needs."""
    return _Cycle([M], [])


class _Cycle:
    def __init__(self, matrices: Sequence[Sparse], prolongations: Sequence[Sparse]) -> None:
        self._matrices, self._prolongations = matrices, prolongations
        self._steps = [_DAMPING * _inverse_row_sums(M) for M in matrices]
        coarsest = matrices[-1]
        self._inverse = _inverse(coarsest) if prolongations and coarsest.rows.size <= 2 * COARSEST else None

    def __call__(self, R: Array, adjoint: bool, level: int = 0) -> Array:
        M, step = self._matrices[level], self._steps[level].conj() if adjoint else self._steps[level]
        if level == len(self._prolongations):
            if self._inverse is None:
                return step * R
            inverse = self._inverse.conj().T if adjoint else self._inverse
            return inverse[M.rows.mine] @ M.rows.gather(R)

        def residual() -> Array:
            image = M(X, adjoint)
            return np.subtract(R, image, out=image)

        P, X = self._prolongations[level], step * R
        X += P(self(P(residual(), True), adjoint, level + 1))
        X += step * residual()
        return X


def _has_aggregates(level: CoarseGrid) -> bool:
    return level.A.comm.any(level.prolongation.matrix.data.any())


def _inverse_row_sums(M: Sparse) -> Array:
    """With the phase of the diagonal. Jacobi's method converges with these on any definite matrix."""
    diagonal = M.matrix.diagonal(M.rows.start)
    sizes = abs(diagonal) * M.row_sums()
    return np.divide(diagonal.conj(), sizes, out=np.zeros_like(diagonal), where=sizes > 0)[:, None]


def _inverse(M: Sparse) -> Array:
    whole = M.rows.collect(M.matrix.toarray())
    try:
        return M.comm.decide(lambda: np.linalg.inv(whole))
    except np.linalg.LinAlgError:
        raise Singular from None


def _roughness(A: Sparse) -> float:
    """How far the rows are from summing to zero, on average."""
    return float(A.comm.sum(np.sum(abs(A.matrix.sum(axis=1)) / A.row_sums()))) / A.rows.size


def _stiffness(A: Sparse) -> Sparse:
    """The diffusion in A: its real, symmetric part, once its diagonal is turned to be positive."""
    layout = A.rows
    trace = A.comm.sum(A.matrix.diagonal(layout.start).sum()) or 1
    turned = (A.matrix * (np.conj(trace) / abs(trace))).real
    if A.is_hermitian:
        return Sparse(turned, layout, layout)
    return Sparse((turned + Sparse(turned, layout, layout).adjoint_rows()) / 2, layout, layout)
