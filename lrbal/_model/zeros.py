"""What the zeros of A and E say of each equation and each state. Everything here is collective."""

import numpy as np

from lrbal._backends.operators import Operator, Sparse
from lrbal._base import Array
from lrbal._pair import Pair

_LONGEST_LAG = 8  # states in a row


def algebraic_masks(E: Sparse) -> Pair[Array]:
    """The zero rows of E, and its zero columns, as columns."""
    return Pair(E.row_sums()[:, None] == 0, E.magnitudes()(np.ones((E.rows.local, 1)), True) == 0)


def prescribed(A: Operator, E: Operator) -> Pair[Array]:
    """The algebraic equations that set one state, as 0 = −x + u at a wall, and those states. Both are columns.

    In place of the input u there may be the states of a lag.
    """
    nowhere = np.zeros((A.rows.local, 1), bool)
    if not isinstance(A, Sparse) or not isinstance(E, Sparse) or E.comm.all(E.row_sums().all()):
        return Pair(nowhere, nowhere)
    pattern = pattern_of(A)
    others = 1.0 - _lags(pattern, E)
    equations = (E.row_sums()[:, None] == 0) & (pattern(others) == 1)
    return Pair(equations, pattern(1.0 * equations, True) * others > 0)


def _lags(pattern: Sparse, E: Sparse) -> Array:
    """The few states that algebraic ones follow, if they depend on nothing but each other and the inputs."""
    count, (without_rates, zero_columns) = pattern.comm.count, algebraic_masks(E)
    algebraic = without_rates | zero_columns
    has_diagonal = pattern.matrix.diagonal(pattern.rows.start)[:, None] != 0
    followers = without_rates & has_diagonal & (pattern(1.0 * algebraic) == 1)
    lags = (pattern(1.0 * followers, True) > 0) & ~followers
    for _ in range(_LONGEST_LAG):
        if not 0 < 2 * count(lags) < count(~algebraic) or count(lags & algebraic):
            break
        further = (pattern(1.0 * lags, True) + E.magnitudes()(1.0 * lags, True) > 0) & ~lags
        if not count(further):
            return lags
        lags = lags | further
    return np.zeros_like(algebraic)


def without_prescribed(A: Operator, E: Operator) -> Operator:
    """E with zeros in the columns of the prescribed states. It has the same finite eigenvalues."""
    states = prescribed(A, E).adjoint
    if not isinstance(E, Sparse) or not E.comm.any(states.any()):
        return E
    return E.with_entries(E.matrix.data * E.column_values(1.0 - states[:, 0]))


def pattern_of(M: Sparse) -> Sparse:
    """1 for each entry that is not zero."""
    return M.with_entries(1.0 * (M.matrix.data != 0))
