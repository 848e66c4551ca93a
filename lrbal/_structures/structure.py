"""M q'' + D q' + K q = B u, and its first-order form in the states (q, q'). Everything here is collective."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lrbal._backends.operators import Diagonal, Sparse
from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._structures.freedoms import Freedoms, placed

SYMMETRIC = 1e-7  # a difference from the transpose that a file's digits explain
_PROPORTIONAL = 1e-9  # of the terms: what a D may differ from α M + β K, for a file's digits


@dataclass(frozen=True, eq=False)
class Structure(Freedoms):
    """What the first-order matrices do not say.

    Those matrices lack the damping ratio. For an acceleration, their C reads the velocity that it is the rate of.
    """

    M: Sparse
    K: Sparse
    D: Sparse
    damping_ratio: float | None
    rayleigh: tuple[float, float] | None  # α and β of D = α M + β K, unless the user gave D

    @property
    def needs_modes(self) -> bool:
        """Whether the first-order matrices are not the whole system."""
        return self.damping_ratio is not None or self.measure == "acceleration"

    def first_order(self) -> tuple[Sparse, Sparse]:
        """A and E."""
        n, states, identity = self.layout.size, self.states, Diagonal(self.layout)

        def block(M: Sparse, row: int, column: int) -> sp.csr_array:
            rows = placed(M, states, row).matrix
            return sp.csr_array((rows.data, rows.indices + np.int64(column * n), rows.indptr), (states.local, 2 * n))

        A = block(identity, 0, 1) - block(self.K, 1, 0) - block(self.D, 1, 1)
        E = block(identity, 0, 0) + block(self.M, 1, 1)
        return Sparse(A, states, states), Sparse(E, states, states)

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
