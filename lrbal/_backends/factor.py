"""What every linear solver returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lrbal._backends.operators import by_parts
from lrbal._base import Array, ConvergenceError

Solve = Callable[[Array, bool], Array]

# The relative residual of iterative solves. ADI needs about this for HSVs good to 1e-6.
KRYLOV_TOLERANCE = 1e-10
KRYLOV_ITERATIONS, KRYLOV_RESTART = 5000, 200  # generous, as an operator may come with no preconditioner
# Arnoldi's method runs on an inverse near the eigenvalues, so what does not converge soon is far away.
ARNOLDI_TOLERANCE, ARNOLDI_RESTARTS, ARNOLDI_SPARE = 1e-9, 8, 16
ROUGH = 0.15  # a residual for a method that corrects the errors of its solves itself
_STRONG = 0.02  # a diagonal entry's share of its row, twice the threshold at which SuperLU leaves the diagonal


class Singular(ConvergenceError):
    """The matrix cannot be inverted. A caller that knows what that means for the system says so instead."""

    def __str__(self) -> str:
        return (
            "a shifted matrix is singular to working precision. Look for a part that is cut off, or for rows that are "
            "far larger than the others; if those hold a Dirichlet condition, name their states in `boundary`."
        )


@dataclass(frozen=True)
class Factor:
    """The inverse of one matrix. Its methods are collective."""

    raw_solve: Solve  # takes columns of the matrix's own scalar type, and returns a new array
    is_complex: bool
    nbytes: int = 0  # over all ranks
    exact: bool = True
    close: Callable[[], None] = lambda: None
    # For a Hermitian matrix: 1 or −1 if the pivots show it to be definite, 0 if they show that it is not, or None.
    sign: Callable[[], int | None] = lambda: None
    fill: float = 0.0  # entries in a row of the factors
    to_tolerance: Callable[[float], Solve] | None = None  # cheaper solves, to about a relative residual
    is_reentrant: bool = False  # whether two solves at once, on two threads, gain on one after the other

    def solve(self, X: Array, adjoint: bool = False) -> Array:
        """M⁻¹ X, or M⁻* X."""
        if X.shape[1] == 0:
            return X.copy()
        if self.is_complex:
            return self.raw_solve(X.astype(complex, copy=False), adjoint)
        return by_parts(lambda parts: self.raw_solve(parts, adjoint), X)

    def within(self, tolerance: float) -> "Factor":
        """For a caller to whom that relative residual is enough."""
        return self if self.to_tolerance is None else replace(self, raw_solve=self.to_tolerance(tolerance))


@dataclass(frozen=True)
class Factors:
    """The inverses of several matrices, which solve at the same time, each for its own right-hand side."""

    solve: Callable[[Sequence[Array], bool, float], list[Array]]  # to that tolerance, or better
    nbytes: int
    close: Callable[[], None]
    is_reentrant: bool = False

    @classmethod
    def of(cls, factor: Factor) -> "Factors":
        def solve(rights: Sequence[Array], adjoint: bool, tolerance: float) -> list[Array]:
            return [factor.within(tolerance).solve(rights[0], adjoint)]

        return cls(solve, factor.nbytes, factor.close, factor.is_reentrant)


def has_strong_diagonal(rows: sp.csr_array, start: int = 0) -> bool:
    """Whether LU is likely to keep its pivots on the diagonal, for rows of a matrix from `start` on."""
    return bool(np.all(abs(rows.diagonal(start)) > _STRONG * abs(rows).sum(axis=1)))


class Solver(ABC):
    """Factors matrices that share one sparsity pattern."""

    name: str
    remedy: str  # where it is slow
    cost: float  # of a factorisation, in solves with one column
    operations_a_second: float  # nominal, in a factorisation
    shares_analysis = False  # whether that of a pattern is worth using for a matrix with only some of its entries

    @abstractmethod
    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor: ...

    def close(self) -> None:  # noqa: B027
        """Free what it keeps from closed factors for the next. Most keep nothing."""
