"""Rows that only say x = 0, as finite-element codes write Dirichlet conditions. Everything here is collective.

Such a row has nothing beside its diagonal, or a diagonal so large that the rest is nothing beside it. If its row of
E is zero, that is all there is to it. Otherwise it looks like a mode of its own, and the circumstances decide.
"""

import numpy as np
import scipy.sparse as sp

from lrbal._backends.operators import Operator, Sparse
from lrbal._base import Array, warn
from lrbal._model.record import Model
from lrbal._parallel import tall

_PENALTY = 1e8  # times every ordinary diagonal entry; leaving such a state out changes the others by about 1e-8
_ORDINARY = 10  # times the largest entry elsewhere: what a penalised state's other entries may be
_NEGLIGIBLE = 1e-7  # of a neighbour's row: what it may get through a penalised state
_MANY = 4  # rows alike that are no coincidence
_ENOUGH_SIGNS = 3  # for fewer: each row is one, as are a mass matrix and a column that was left as it was
_KEPT_RANGE = 30  # a node in a corner has a fraction of the entries of one inside, and less if the mesh is graded
_SHORTEST_EDGE = 0.5  # times the root of the number of nodes


class _Entries:
    """The diagonal of a matrix, and the sizes of what stands beside it in each row and each column."""

    def __init__(self, M: Sparse) -> None:
        matrix = M.matrix
        self.diagonal = matrix.diagonal(M.rows.start)
        sizes = abs(matrix.data) * (matrix.indices != np.repeat(M.rows.indices(), np.diff(matrix.indptr)))
        self.beside = Sparse(sp.csr_array((sizes, matrix.indices, matrix.indptr), matrix.shape), M.rows, M.rows)
        self.in_row = self.beside.matrix.sum(axis=1)

    def in_column(self) -> Array:
        return self.beside(np.ones((len(self.diagonal), 1)), True)[:, 0]


def boundary_states(model: Model) -> Array:
    """A mask of this rank's states. Warns of those that may be either."""
    comm, nowhere = model.comm, np.zeros(model.states.local, bool)
    if not isinstance(model.A, Sparse) or not isinstance(model.E, Sparse):
        return nowhere
    A, E = _Entries(model.A), _Entries(model.E)
    dominant = abs(A.diagonal) >= _PENALTY * A.in_row
    if not comm.any(dominant.any()) or comm.all(dominant.all()):
        return nowhere
    driven, read = (driven_sizes(driver, model) for driver in model.drivers)
    isolated = (A.in_row == 0) & (E.in_row == 0) & (driven == 0)
    algebraic = isolated & (E.diagonal == 0) & (A.diagonal != 0)
    penalised = _penalised(model, A, E, dominant, (driven, read))
    found = algebraic | penalised
    found |= _among_modes(model, A, E, isolated & (E.diagonal != 0) & ~penalised, found, read > 0)
    if comm.any(found.any()):
        found |= _cut_off(A, E, found) & (driven == 0) & (read == 0)
    return found


def driven_sizes(driver: Operator | None, model: Model) -> Array:
    """Zero for "everywhere", which singles out no state."""
    if driver is None:
        return np.zeros(model.states.local)
    if driver.matrix is not None:
        return abs(driver.matrix).sum(axis=1)
    return np.sqrt(tall.row_squares(driver(driver.columns.random(2, seed=42))))


def _penalised(model: Model, A: _Entries, E: _Entries, dominant: Array, ports: tuple[Array, Array]) -> Array:
    """A huge diagonal with ordinary entries beside it. A fast mode that matters has large ones in B, C or A too."""
    comm, diagonal = model.comm, abs(A.diagonal)
    row_sizes = diagonal + A.in_row
    huge = dominant & (diagonal >= _PENALTY * comm.max(row_sizes[~dominant].max(initial=0.0)))
    huge &= A.in_row + E.in_row > 0
    if not comm.any(huge.any()):
        return huge
    for sizes, scale in ((A.in_row, row_sizes), (A.in_column(), row_sizes), *((sizes, sizes) for sizes in ports)):
        huge &= sizes <= _ORDINARY * comm.max(scale[~dominant].max(initial=0.0))
    following = np.divide(A.in_row, diagonal, out=np.zeros_like(diagonal), where=huge)
    passed_on = A.beside(following[:, None])[:, 0]
    return huge & comm.all(np.all(passed_on <= _NEGLIGIBLE * row_sizes))


def _among_modes(model: Model, A: _Entries, E: _Entries, isolated: Array, known: Array, read: Array) -> Array:
    """Of the undriven differential equations that stand alone, those that were put there for a boundary."""
    comm, found = model.comm, np.zeros_like(isolated)
    if not comm.any(isolated.any()):
        return found
    mesh = ~isolated & ~known & (A.in_row > 0)
    is_mesh, has_mass = _couples_both_ways(A, mesh), comm.any(E.in_row[mesh].any())
    feeds_others = A.in_column() > 0

    def count(mask: Array) -> int:
        return int(comm.sum(mask.sum()))

    doubtful = np.zeros_like(isolated)
    held = [0] if model.B is not None and model.dt is None else []  # x' = 0
    for value in (1, -1, *held):
        alike = isolated & (A.diagonal == value)
        rows = alike & ~read
        other_signs = has_mass + comm.any(feeds_others[rows].any())
        if is_mesh and (count(rows) >= _MANY or (other_signs and count(rows) + other_signs >= _ENOUGH_SIGNS)):
            found |= rows
        elif value and (is_mesh or count(alike) >= _MANY) and (model.B is None or value > 0):
            doubtful |= alike
    rest = isolated & ~read & ~found
    if is_mesh and comm.all(E.in_row[mesh & (E.diagonal != 0)].all()) and _like_the_mesh(A, E, rest, mesh):
        if count(rest) >= max(_MANY, _SHORTEST_EDGE * count(mesh) ** 0.5):
            found |= rest
        elif model.B is None:
            doubtful |= rest
    if unsure := count(doubtful & ~found):
        warn(
            f"{unsure} of the equations have only a diagonal entry, and are taken for modes of their own. If they "
            "are Dirichlet conditions, set their rows of E to zero. If they are modes, give a B that drives them."
        )
    return found


def _like_the_mesh(A: _Entries, E: _Entries, rows: Array, mesh: Array) -> bool:
    """Whether the rows have kept their diagonal of A, or all have one value there, as when K was scaled later."""
    comm = A.beside.comm

    def extremes(values: Array) -> tuple[float, float]:
        return comm.min(values.min(initial=np.inf)), comm.max(values.max(initial=-np.inf))

    def is_kept(M: _Entries) -> bool:
        least, largest = extremes(abs(M.diagonal[mesh & (E.diagonal != 0)]))
        lowest, highest = extremes(abs(M.diagonal[rows]))
        return bool(least / _KEPT_RANGE <= lowest and highest <= largest * _KEPT_RANGE)

    def is_uniform(M: _Entries) -> bool:
        lowest, highest = extremes(abs(M.diagonal[rows]))
        return bool(lowest == highest)

    return all(is_kept(M) or is_uniform(M) for M in (A, E))


def _couples_both_ways(A: _Entries, among: Array) -> bool:
    """Whether most of these states drive just the ones that drive them, as on a mesh and not in a cascade."""
    M, comm = A.beside.matrix, A.beside.comm
    pattern = Sparse(sp.csr_array((np.sign(M.data), M.indices, M.indptr), M.shape), A.beside.rows, A.beside.rows)
    x = pattern.rows.random(1, seed=43) * among[:, None]
    both_ways = np.isclose(pattern(x), pattern(x, True))[among]
    return bool(2 * comm.sum(both_ways.sum()) > comm.sum(among.sum()))


def _cut_off(A: _Entries, E: _Entries, boundary: Array) -> Array:
    """Algebraic states that touch only the boundary, as the pressure in a corner may."""
    inner = 1.0 - boundary[:, None]
    touched = sum(M.beside(inner, adjoint)[:, 0] for M in (A, E) for adjoint in (False, True))
    return (touched == 0) & (A.diagonal == 0) & (E.diagonal == 0) & (A.in_row > 0)
