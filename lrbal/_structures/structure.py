"""M q'' + D q' + K q = B u, and its first-order form in the states (q, q'). Everything here is collective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import scipy.sparse as sp

from lrbal._backends.operators import Dense, Diagonal, Function, Operator, Sparse, assembled
from lrbal._base import Array
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout

Measure = Literal["displacement", "velocity", "acceleration"]
MEASURES: tuple[str, ...] = get_args(Measure)

SYMMETRIC = 1e-7  # a difference from the transpose that a file's digits explain
_PROPORTIONAL = 1e-9  # of the terms: what a D may differ from α M + β K, for a file's digits


@dataclass(frozen=True, eq=False)
class Structure:
    """What the first-order matrices do not say. Arrays hold this rank's degrees of freedom.

    Those matrices lack the damping ratio. For an acceleration, their C reads the velocity that it is the rate of.
    """

    M: Sparse
    K: Sparse
    D: Sparse
    damping_ratio: float | None
    rayleigh: tuple[float, float] | None  # α and β of D = α M + β K, unless the user gave D
    measure: str
    rotations: Array
    shift: float = 0.0

    @cached_property
    def states(self) -> Layout:
        return Layout.even(2 * self.M.rows.size, self.M.comm)

    @property
    def needs_modes(self) -> bool:
        """Whether the first-order matrices are not the whole system."""
        return self.damping_ratio is not None or self.measure == "acceleration"

    @cached_property
    def positions(self) -> Sparse:
        """Takes values at the degrees of freedom to the states q. `velocities` takes them to q'."""
        return self.placed(Diagonal(self.M.rows), velocities=False)

    @cached_property
    def velocities(self) -> Sparse:
        return self.placed(Diagonal(self.M.rows), velocities=True)

    def placed(self, M: Sparse, velocities: bool) -> Sparse:
        """With its rows moved to those of q, or of q'."""
        entries, first = sp.coo_array(M.matrix), M.rows.start + velocities * M.rows.size
        moved = sp.coo_array((entries.data, (entries.row + np.int64(first), entries.col)), self._shape(M.columns))
        return assembled(moved, self.states, M.columns)

    def _shape(self, columns: Layout) -> tuple[int, int]:
        return self.states.size, columns.size

    def first_order(self) -> tuple[Sparse, Sparse]:
        """A and E."""
        n, states, identity = self.M.rows.size, self.states, Diagonal(self.M.rows)

        def block(M: Sparse, row: bool, column: bool) -> sp.csr_array:
            rows = self.placed(M, row).matrix
            return sp.csr_array((rows.data, rows.indices + np.int64(column * n), rows.indptr), (states.local, 2 * n))

        A = block(identity, False, True) - block(self.K, True, False) - block(self.D, True, True)
        E = block(identity, False, False) + block(self.M, True, True)
        return Sparse(A, states, states), Sparse(E, states, states)

    def port(self, M: Operator, adjoint: bool) -> Operator:
        """B or C* with a row for each state, from one with a row for each degree of freedom."""
        velocities = not adjoint or self.measure != "displacement"
        if isinstance(M, Sparse):
            return self.placed(M, velocities)
        half = self.velocities if velocities else self.positions
        if isinstance(M, Dense):
            return Dense(half(M.matrix), self.states)

        def apply(X: Array, transposed: bool) -> Array:
            return M(half(X, True), True) if transposed else half(M(X))

        return Function(apply, self.states, M.columns, M.is_complex)

    def in_both(self, values: Array) -> Array:
        """A row for each state, from one for each degree of freedom."""
        return self.positions(values) + self.velocities(values)

    @cached_property
    def usual_places(self) -> Pair[Array]:
        """Masks of the states that a sensor reads and that a force acts on, unless the user allows others."""
        translations = 1.0 - self.rotations[:, None]
        read = self.positions if self.measure == "displacement" else self.velocities
        return Pair(read(translations)[:, 0] > 0, self.velocities(translations)[:, 0] > 0)

    def fitted_rayleigh(self, among: Array) -> tuple[float, float] | None:
        """α and β, if D = α M + β K among these degrees of freedom. Where K is far the larger, α is only rough."""
        comm, x = self.M.comm, self.M.rows.random(2, seed=46) * among[:, None]
        terms = np.column_stack([M(x)[among].ravel() for M in (self.M, self.K, self.D)])
        terms /= np.maximum(abs(terms).max(axis=1, keepdims=True), 1e-300)  # each row in its own units
        sizes = np.maximum(tall.column_norms(terms, comm), 1e-300)
        R = tall.triangle(terms / sizes, comm)
        fit = comm.decide(lambda: np.linalg.lstsq(R[:, :2], R[:, 2], rcond=None)[0])
        if not comm.all(np.linalg.norm(R[:, :2] @ fit - R[:, 2]) <= _PROPORTIONAL):
            return None
        alpha, beta = np.where(abs(fit) > _PROPORTIONAL, fit.real, 0) * sizes[2] / sizes[:2]
        return float(alpha), float(beta)
