"""A model as a graph, with what the user's inputs, outputs and weights do at each node. Everything is collective.

Arrays hold this rank's states.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lrbal._backends.operators import Operator, Sparse, assembled
from lrbal._base import Array
from lrbal._model.record import Model
from lrbal._model.zeros import pattern_of
from lrbal._pair import Pair
from lrbal._parallel import tall

NO_WEIGHTS: Pair[Operator | None] = Pair(None, None)


class Links:
    """The diagonal of a matrix, and the sizes of what stands beside it."""

    def __init__(self, M: Sparse) -> None:
        matrix = M.matrix
        self.matrix, self.diagonal = M, matrix.diagonal(M.rows.start)
        sizes = abs(matrix.data) * (matrix.indices != np.repeat(M.rows.indices(), np.diff(matrix.indptr)))
        self.beside = Sparse(sp.csr_array((sizes, matrix.indices, matrix.indptr), matrix.shape), M.rows, M.rows)
        self.in_row = self.beside.matrix.sum(axis=1)

    @cached_property
    def in_column(self) -> Array:
        return self.weighed(np.ones(len(self.diagonal)), True)

    @cached_property
    def pattern(self) -> Sparse:
        return pattern_of(self.beside)

    def weighed(self, values: Array, adjoint: bool = False) -> Array:
        """For each row, or each column, the sum of its links' sizes times the values at their other ends."""
        return self.beside(1.0 * values[:, None], adjoint)[:, 0]

    def summed(self, values: Array, adjoint: bool = False) -> Array:
        """The same, with every link counting alike."""
        return self.pattern(1.0 * values[:, None], adjoint)[:, 0]

    def mean_around(self, values: Array, among: Array) -> Array:
        """Over each row's neighbours `among` some states; its own value if it has none."""
        count = self.summed(among)
        return np.where(count > 0, self.summed(np.where(among, values, 0)) / np.maximum(count, 1), values)


class Graph:
    """`lqg_weights` are W and Q where they are matrices. `damping` has further links, in the units of A.

    The graph of a structure has −K for A and M for E.
    """

    def __init__(
        self,
        model: Model,
        lqg_weights: Pair[Operator | None],
        damping: Sparse | None = None,
        is_structure: bool = False,
    ) -> None:
        assert isinstance(model.A, Sparse) and isinstance(model.E, Sparse)
        self.model, self.comm, self._lqg_weights = model, model.comm, lqg_weights
        self.is_structure = is_structure
        self.A, self.E = Links(model.A), Links(model.E)
        self._damping = None if damping is None else Links(damping)
        self.pull = self.A.in_row + (0 if self._damping is None else self._damping.in_row)  # of the others on each
        self.at_rest = 0 if model.dt is None else 1  # the rate of a state that stays as it is
        self.is_algebraic = (self.E.diagonal == 0) & (self.E.in_row == 0)

    @cached_property
    def rates(self) -> Array:
        """The eigenvalue that each equation would have alone; 0 for an algebraic one."""
        return quotient(self.A.diagonal, self.E.diagonal)

    @property
    def growth(self) -> Array:
        """Its sign says whether each state would grow, or stay as it is."""
        growth = self.rates.real if self.model.dt is None else abs(self.rates) - 1
        return growth if self._damping is None else np.where(self._damping.diagonal == 0, np.maximum(growth, 0), growth)

    @cached_property
    def driven(self) -> Array:
        """The sizes of the rows of B."""
        return row_sizes(self.model.B, self.model)

    @cached_property
    def read(self) -> Array:
        """The sizes of the columns of C."""
        return row_sizes(self.model.C_adjoint, self.model)

    @property
    def has_W(self) -> bool:
        return self._lqg_weights.direct is not None

    @cached_property
    def disturbed(self) -> Array:
        """The strength of the noise on each equation, from W or else from forcing everywhere."""
        W, weights = self._lqg_weights.direct, self.model.geometry.weights
        if W is not None:
            return root_of_diagonal(W)
        if self.model.B is not None or weights is None:
            return np.full(len(self.pull), float(self.model.B is None))
        return quotient(abs(self.E.diagonal), root_of_diagonal(weights))

    @cached_property
    def weighed(self) -> Array:
        """How much each state counts, by Q or else as one of the outputs everywhere."""
        Q, weights = self._lqg_weights.adjoint, self.model.geometry.weights
        if Q is not None:
            return root_of_diagonal(Q)
        if self.model.C_adjoint is not None or weights is None:
            return np.full(len(self.pull), float(self.model.C_adjoint is None))
        return root_of_diagonal(weights)

    def largest(self, values: Array, among: Array) -> float:
        return float(self.comm.max(values[among].max(initial=0.0)))

    @cached_property
    def mutual(self) -> Sparse:
        """1 for each link of A that goes both ways, as on a mesh and not in a cascade."""
        forth = self.A.pattern
        entries, states = sp.coo_array(forth.matrix), self.model.states
        places = entries.col, entries.row.astype(np.int64) + states.start
        back = assembled(sp.coo_array((entries.data != 0, places), (states.size, states.size)), states)
        return Sparse(sp.csr_array(forth.matrix.multiply(back.matrix)), states, states)

    def is_mesh(self, among: Array) -> bool:
        """Whether most links among these states go both ways."""
        both_ways, links = (M(1.0 * among[:, None])[among].sum() for M in (self.mutual, self.A.pattern))
        return bool(2 * self.comm.sum(both_ways) > self.comm.sum(links))


def quotient(above: Array, below: Array) -> Array:
    """0 where `below` is."""
    return np.divide(above, below, out=np.zeros(len(above), np.result_type(above, below, float)), where=below != 0)


def row_sizes(M: Operator | None, model: Model) -> Array:
    """Zero for "everywhere", which singles out no state."""
    if M is None:
        return np.zeros(model.states.local)
    if M.matrix is not None:
        return abs(M.matrix).sum(axis=1)
    return np.sqrt(tall.row_squares(M(M.columns.random(2, seed=42))))


def inputs_acting(B: Operator, rows: Array) -> Array:
    """As a column: which of this rank's inputs have entries in these rows of B."""
    return B(B.rows.random(1, seed=64) * rows[:, None], True) != 0


def root_of_diagonal(M: Operator) -> Array:
    """Of a positive semidefinite matrix; roughly, if it has no entries."""
    if isinstance(M, Sparse):
        return np.sqrt(abs(M.matrix.diagonal(M.rows.start)))
    return (tall.row_squares(M(M.columns.random(4, seed=42))) / 4) ** 0.25
