"""What the zeros of A and E say of each equation and each state. Everything here is collective."""

import numpy as np

from lrbal._backends.operators import Operator, Sparse
from lrbal._base import Array
from lrbal._pair import Pair


def algebraic_masks(E: Sparse) -> Pair[Array]:
    """The zero rows of E, and its zero columns, as columns."""
    return Pair(E.row_sums()[:, None] == 0, E.magnitudes()(np.ones((E.rows.local, 1)), True) == 0)


def prescribed(A: Operator, E: Operator) -> Pair[Array]:
    """The algebraic equations with a single state, as 0 = −x + u at a wall, and those states. Both are columns."""
    nowhere = np.zeros((A.rows.local, 1), bool)
    if not isinstance(A, Sparse) or not isinstance(E, Sparse) or E.comm.all(E.row_sums().all()):
        return Pair(nowhere, nowhere)
    pattern = pattern_of(A)
    equations = ((E.row_sums() == 0) & (pattern.row_sums() == 1))[:, None]
    return Pair(equations, pattern(1.0 * equations, True) > 0)


def without_prescribed(A: Operator, E: Operator) -> Operator:
    """E with zeros in the columns of the prescribed states. It has the same finite modes."""
    states = prescribed(A, E).adjoint
    if not isinstance(E, Sparse) or not E.comm.any(states.any()):
        return E
    return E.with_entries(E.matrix.data * E.column_values(1.0 - states[:, 0]))


def pattern_of(M: Sparse) -> Sparse:
    """1 for each entry that is not zero."""
    return M.with_entries(1.0 * (M.matrix.data != 0))
