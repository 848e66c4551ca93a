"""Which solver a matrix gets, from an estimate of its fill. Everything here is collective."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from lrbal._backends.banded import Banded
from lrbal._backends.factor import Factor, Solve, Solver, has_strong_diagonal
from lrbal._backends.fill import Fill
from lrbal._backends.iterative import Iterated
from lrbal._backends.operators import Sparse
from lrbal._base import ConvergenceError, gigabytes, log
from lrbal._parallel.layout import Layout
from lrbal._tuning import Waits

# Nominal costs, so that no clock is read and a run can be repeated.
_SOLVES_A_SHIFT, _ITERATIONS = 20, 10
_SECONDS_AN_ENTRY = 1e-9  # of a matrix or its factors, in a product or a solve
_PRODUCTS_AN_ITERATION, _PASSES_AN_ITERATION, _SECONDS_OF_CALLS = 5, 40, 5e-4
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 60, 2000
_OF_MEMORY = 0.5  # the most that a factorisation may take, as the gramians need room too
_HIERARCHY = 6  # copies of the matrix that multigrid holds with one shift


class SolverChoice:
    """For matrices with one pattern: the `direct` solvers to try in turn, and whether to iterate first."""

    def __init__(
        self,
        pattern: sp.csr_array,
        typical: sp.csr_array,
        layout: Layout,
        backend: ModuleType,
        memory: float,
        like: "SolverChoice | None" = None,
    ) -> None:
        """`typical` is the matrix that decides whether Jacobi's method can smooth. `memory` is over all ranks.

        `like` was made for the same pattern, so its estimate of the fill holds.
        """
        comm, has_options = layout.comm, backend.has_options()
        self._comm, self._dtype, self._is_the_users = comm, typical.dtype, has_options
        self.fill: Fill
        banded = None if has_options else Banded.if_narrow(pattern, layout)
        if banded:
            self.fill = Fill(layout.size, int(comm.sum(pattern.nnz)), banded.width)
        else:
            self.fill = like.fill if like else Fill.of(pattern, layout)
        is_strong = bool(banded) or comm.all(has_strong_diagonal(typical, layout.start))
        general: list[Solver] = backend.direct_solvers(layout, self.fill, is_strong)
        self.direct: list[Solver] = [banded, *general] if banded else general
        self.is_banded, self._general = bool(banded), general[0]
        self._factor_seconds = self.fill.operations / self._general.operations_a_second
        self._may_iterate = is_strong and not (banded or has_options)
        self._is_too_large = self.fill.nbytes(self._dtype) > _OF_MEMORY * memory and self.fill.states > 1000
        self._begun = self._given_up = 0  # matrices that were iterated on

    @property
    def iterates(self) -> bool:
        """No longer, once that has mostly failed."""
        pays = self._is_too_large or self._even_iterations > _ITERATIONS
        return self._may_iterate and pays and self._given_up <= (self._begun + 1) // 2

    @property
    def nbytes(self) -> float:
        """What one matrix's solver is expected to take, over all ranks."""
        if self.iterates:
            return _HIERARCHY * self.fill.nonzeros * (self._dtype.itemsize + 4)
        return self.fill.nbytes(self._dtype)

    @property
    def advice(self) -> str | None:
        """What would help, if its factorisations are slow."""
        if self.iterates or self._is_the_users or self._factor_seconds < Waits.in_force().before_advice:
            return None
        solver = self._general
        return (
            f"multigrid does not serve this model, so each shift takes a factorisation by {solver.name}, of about "
            f"{gigabytes(self.nbytes)}. {solver.remedy}"
        )

    def iterated(
        self, M: Sparse, precondition: Solve, nbytes: int, hermitian: bool, direct: Callable[[], Factor]
    ) -> Factor:
        """It turns to `direct` if it converges so slowly that that is cheaper."""
        fits = self.fill.nbytes(M.matrix.dtype) < self._comm.memory()
        limit = int(np.clip(self._even_iterations, _FEWEST_ITERATIONS, _MOST_ITERATIONS)) if fits else _MOST_ITERATIONS
        self._begun += 1

        def fallback() -> Factor:
            if not fits:
                raise ConvergenceError(
                    f"multigrid converges too slowly on this model, and its factors would take about "
                    f"{gigabytes(self.fill.nbytes(M.matrix.dtype))}. Use more nodes, give System a preconditioner, "
                    "or if the model is barely damped, move its spectrum with `System.shifted`."
                )
            self._given_up += 1
            log.info("multigrid converges slowly, so %s takes over", self._general.name)
            return direct()

        return Iterated(M, precondition, limit, fallback).factor(nbytes, hermitian)

    @property
    def _even_iterations(self) -> float:
        """How many a solve may take before a factorisation is cheaper."""
        fill = self.fill
        entries = _PRODUCTS_AN_ITERATION * fill.nonzeros + _PASSES_AN_ITERATION * fill.states
        direct = self._factor_seconds / _SOLVES_A_SHIFT + _SECONDS_AN_ENTRY * fill.entries
        return direct / (_SECONDS_AN_ENTRY * entries + _SECONDS_OF_CALLS)
