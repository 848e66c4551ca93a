"""Linear maps between tall matrices, real or complex, whatever the scalars of PETSc are."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lrbal._base import Array
from lrbal._parallel import machine, tall
from lrbal._parallel.layout import Layout

Map = Callable[[Array], Array]

# Entries from which a product in Fortran order goes column by column, as two transposes would cost more than the calls.
_WORTH_A_COLUMN_LOOP = 20_000
_LONG_ROWS, _FEW_COLUMNS, _MOST_COLUMNS = 8, 3, 16  # with longer rows, several columns at a time repay the transposes
_WORTH_THREADS = 3e6  # multiplications: a few milliseconds
_HERMITIAN_TOLERANCE = 1e-14  # of a row's sum of magnitudes; it allows for rounding and no more


class Operator(ABC):
    """A matrix whose rows and columns are spread over the ranks. Every method is collective."""

    matrix: Any = None  # this rank's rows, where there are entries

    def __init__(self, rows: Layout, columns: Layout, is_complex: bool) -> None:
        self.rows = rows
        self.columns = columns
        self.is_complex = is_complex
        self.comm = rows.comm

    @abstractmethod
    def __call__(self, X: Array, adjoint: bool = False) -> Array:
        """M X, or M* X. The result may be X itself, so do not write to it."""

    def take(self, columns: ArrayLike) -> Array:
        """The given columns, as a tall matrix."""
        return self(self.columns.unit_columns(columns))

    def dense(self) -> Array:
        return self.take(np.arange(self.columns.size))


class Dense(Operator):
    def __init__(self, matrix: Array, rows: Layout) -> None:
        super().__init__(rows, Layout.even(matrix.shape[1], rows.comm), np.iscomplexobj(matrix))
        self.matrix = matrix

    def __call__(self, X: Array, adjoint: bool = False) -> Array:
        if adjoint:
            return tall.inner(self.matrix, X, self.comm)[self.columns.mine]
        return self.matrix @ self.columns.gather(X)


class Sparse(Operator):
    """This rank's rows in canonical CSR form, with global column indices."""

    def __init__(self, matrix: sp.csr_array, rows: Layout, columns: Layout, like: "Sparse | None" = None) -> None:
        """`like` has the same pattern, and so needs the same messages."""
        super().__init__(rows, columns, np.iscomplexobj(matrix))
        self.matrix, self._like = matrix, like

    @cached_property
    def _halo(self) -> "_Halo":
        return _Halo(self.matrix, self.columns) if self._like is None else self._like._halo  # noqa: SLF001

    @cached_property
    def _local(self) -> sp.csr_array:
        """The same entries, not copied, with columns that count this rank's states and then its ghosts."""
        if self.comm.size == 1:
            return self.matrix
        shape = (self.rows.local, self.columns.local + len(self._halo.ghosts))
        return sp.csr_array((self.matrix.data, self._halo.indices, self.matrix.indptr), shape)

    @cached_property
    def _local_transpose(self) -> sp.csc_array:
        return self._local.T

    def __call__(self, X: Array, adjoint: bool = False) -> Array:
        if not adjoint:
            return _product(self._local, X if self.comm.size == 1 else self._halo.with_ghosts(X))
        Y = _product(self._local_transpose, X, self.is_complex)
        return Y if self.comm.size == 1 else self._halo.without_ghosts(Y)

    def with_entries(self, data: Array) -> "Sparse":
        """Other entries on the same pattern."""
        M = self.matrix
        return Sparse(sp.csr_array((data, M.indices, M.indptr), M.shape), self.rows, self.columns, self)

    def plus(self, factor: complex, other: "Sparse") -> "Sparse":
        return Sparse(self.matrix + factor * other.matrix, self.rows, self.columns)

    def adjoint_rows(self) -> sp.csr_array:
        """This rank's rows of the adjoint of a square matrix."""
        if self.comm.size == 1:
            return sp.csr_array(self.matrix.T).conj(copy=False)
        own = self.matrix.tocoo()
        entries = sp.coo_array((own.data.conj(), (own.col, own.row + self.rows.start)), (self.rows.size,) * 2)
        return assembled(entries, self.rows).matrix

    def row_sums(self) -> Array:
        """The sum of the magnitudes in each of this rank's rows."""
        return abs(self.matrix).sum(axis=1)

    def magnitudes(self) -> "Sparse":
        """The magnitudes of the entries."""
        return self.with_entries(abs(self.matrix.data))

    @cached_property
    def is_hermitian(self) -> bool:
        return self.is_hermitian_within(_HERMITIAN_TOLERANCE)

    def is_hermitian_within(self, tolerance: float) -> bool:
        """Row by row, so that one huge entry does not hide a difference elsewhere."""
        allowed = tolerance * self.row_sums()
        if self.comm.any(np.any(2 * abs(self.matrix.diagonal(self.rows.start).imag) > allowed)):
            return False
        if self.is_diagonal:
            return True
        x = np.tanh(self.rows.random(2, seed=1))
        return self.comm.all(np.all(abs(self(x) - self(x, True)).max(axis=1) <= allowed))

    @cached_property
    def is_diagonal(self) -> bool:
        on_it = np.count_nonzero(self.matrix.diagonal(self.rows.start))
        return self.comm.all(on_it == np.count_nonzero(self.matrix.data))

    def column_values(self, values: Array) -> Array:
        """For each stored entry, the value that its column has in a distributed vector."""
        if self.comm.size == 1:
            return values[self.matrix.indices]
        return self._halo.with_ghosts(values[:, None])[self._halo.indices, 0]

    def ghosts(self) -> int:
        """How many other ranks' values a product needs, over all ranks."""
        return int(self.comm.sum(len(self._halo.ghosts))) if self.comm.size > 1 else 0


def _product(M: sp.csr_array | sp.csc_array, X: Array, conjugated: bool = False) -> Array:
    if X.shape[1] > 1 and X.flags.f_contiguous and M.nnz > _WORTH_A_COLUMN_LOOP:  # solvers return Fortran order
        return _product_by_columns(M, X, conjugated)
    if conjugated:  # conjugating the entries would copy them
        Y = M @ X.conj()
        return np.conjugate(Y, out=Y)
    return M @ X if M.dtype.kind == "c" else by_parts(M.dot, X)  # SciPy would make a complex copy of a real M


def _product_by_columns(M: sp.sparray, X: Array, conjugated: bool) -> Array:
    """In Fortran order. Threads share the columns, as SciPy's kernels let go of the interpreter."""
    Y = np.empty((M.shape[0], X.shape[1]), np.result_type(M.dtype, X.dtype), order="F")

    def fill(columns: Array) -> None:
        is_dense = M.nnz > _LONG_ROWS * M.shape[0] and len(columns) > _FEW_COLUMNS
        for some in np.array_split(columns, -(-len(columns) // _MOST_COLUMNS) if is_dense else len(columns)):
            part = np.s_[:, some[0] : some[-1] + 1]
            Y[part] = _product(M, np.ascontiguousarray(X[part]), conjugated)

    if M.nnz * X.shape[1] < _WORTH_THREADS:
        fill(np.arange(X.shape[1]))
    else:
        with machine.own_threads(1) as spread:
            spread(fill, np.arange(X.shape[1]), 1)
    return Y


class _Halo:
    """The ghosts, which are the columns that belong to other ranks, and the messages that they need."""

    def __init__(self, matrix: sp.csr_array, columns: Layout) -> None:
        self._comm, self._own = columns.comm, columns.local
        is_ghost = (matrix.indices < columns.start) | (matrix.indices >= columns.stop)
        self.ghosts, numbers = np.unique(matrix.indices[is_ghost], return_inverse=True)
        self.indices = (matrix.indices - columns.start).astype(matrix.indptr.dtype, copy=False)
        self.indices[is_ghost] = columns.local + numbers

        # The ghosts are sorted, so those of each rank lie together.
        bounds = np.searchsorted(self.ghosts, columns.offsets)
        parts = [slice(start, stop) for start, stop in pairwise(bounds)]
        asked = self._comm.alltoall([self.ghosts[part] for part in parts])
        self._sources = {rank: part for rank, part in enumerate(parts) if part.stop > part.start}
        self._targets = {rank: rows - columns.start for rank, rows in enumerate(asked) if len(rows)}

    def with_ghosts(self, X: Array) -> Array:
        """This rank's rows, and below them those of its ghosts."""
        ghosts = np.empty((len(self.ghosts), X.shape[1]), X.dtype)
        outgoing = {rank: np.ascontiguousarray(X[rows]) for rank, rows in self._targets.items()}
        self._comm.exchange(outgoing, {rank: ghosts[part] for rank, part in self._sources.items()})
        if not len(ghosts):
            return X
        whole = np.empty((len(X) + len(ghosts), X.shape[1]), X.dtype, order="F" if X.flags.f_contiguous else "C")
        return np.concatenate([X, ghosts], out=whole)

    def without_ghosts(self, Y: Array) -> Array:
        """The adjoint of that: each ghost's row is added to its owner's. Uses up Y."""
        own, ghosts = Y[: self._own], np.ascontiguousarray(Y[self._own :])
        incoming = {rank: np.empty((len(rows), Y.shape[1]), Y.dtype) for rank, rows in self._targets.items()}
        self._comm.exchange({rank: ghosts[part] for rank, part in self._sources.items()}, incoming)
        for rank, rows in self._targets.items():
            own[rows] += incoming[rank]
        return own if Y.flags.c_contiguous else np.asfortranarray(own)


class Diagonal(Sparse):
    """diag(values), or the identity."""

    def __init__(self, layout: Layout, values: Array | None = None) -> None:
        data = np.ones(layout.local) if values is None else values
        entries = (data, layout.indices(), np.arange(layout.local + 1))
        super().__init__(sp.csr_array(entries, shape=(layout.local, layout.size)), layout, layout)
        self.values = values

    def __call__(self, X: Array, adjoint: bool = False) -> Array:
        if self.values is None:
            return X
        values = self.values.conj() if adjoint and self.is_complex else self.values
        return tall.scaled_rows(values, X)


class Function(Operator):
    """An operator without entries."""

    def __init__(self, apply: Callable[[Array, bool], Array], rows: Layout, columns: Layout, is_complex: bool):
        super().__init__(rows, columns, is_complex)
        self._apply = apply

    def __call__(self, X: Array, adjoint: bool = False) -> Array:
        if X.shape[1] == 0:
            layout = self.columns if adjoint else self.rows
            return np.zeros((layout.local, 0), X.dtype)
        if self.is_complex:
            return self._apply(X.astype(complex, copy=False), adjoint)
        return by_parts(lambda parts: self._apply(parts, adjoint), X)


def by_parts(real_map: Map, X: Array) -> Array:
    """Apply a map that takes only real columns to real or complex ones."""
    if not np.iscomplexobj(X):
        return real_map(X)
    Y = real_map(np.ascontiguousarray(X).view(float))  # real and imaginary parts as columns of their own
    return np.ascontiguousarray(Y).view(complex)


def adjoint_of(M: Operator) -> Operator:
    return Function(lambda X, adjoint: M(X, not adjoint), M.columns, M.rows, M.is_complex)


def product(left: Operator, right: Operator) -> Operator:
    def apply(X: Array, adjoint: bool) -> Array:
        return right(left(X, True), True) if adjoint else left(right(X))

    return Function(apply, left.rows, right.columns, left.is_complex or right.is_complex)


def add(A: Operator, factor: complex, E: Operator) -> Operator:
    """A + factor E, with entries if both have them."""
    if isinstance(A, Sparse) and isinstance(E, Sparse):
        return A.plus(factor, E)

    def apply(X: Array, adjoint: bool) -> Array:
        scale = np.conj(factor) if adjoint else factor
        return A(X, adjoint) + scale * E(X, adjoint)

    is_complex = A.is_complex or E.is_complex or isinstance(factor, complex)
    return Function(apply, A.rows, A.columns, is_complex)


def scaled(M: Operator, left: Array, right: Array | None) -> Operator:
    """diag(left) M diag(right), for real columns `left` and `right`. It has entries if M has."""
    if isinstance(M, Diagonal):
        values = left[:, 0] * (1 if M.values is None else M.values) * (1 if right is None else right[:, 0])
        return Diagonal(M.rows, values)
    if isinstance(M, Sparse):
        data = M.matrix.data * np.repeat(left[:, 0], np.diff(M.matrix.indptr))
        if right is not None:
            data *= M.column_values(right[:, 0])
        return M.with_entries(data)
    factors = 1.0 if right is None else right

    def apply(X: Array, adjoint: bool) -> Array:
        return factors * M(left * X, True) if adjoint else left * M(factors * X)

    return Function(apply, M.rows, M.columns, M.is_complex)


def assembled(entries: sp.coo_array, layout: Layout, across: Layout | None = None) -> Sparse:
    """The sum of the matrices that the ranks give, whichever rows those have entries in. By default it is square."""
    across = across or layout
    owners = np.searchsorted(layout.offsets, entries.row, "right") - 1
    masks = (owners == rank for rank in range(layout.comm.size))
    outgoing = [(entries.data[mask], entries.row[mask], entries.col[mask]) for mask in masks]
    data, rows, columns = (np.concatenate(parts) for parts in zip(*layout.comm.alltoall(outgoing)))
    return Sparse(sp.csr_array((data, (rows - layout.start, columns)), (layout.local, across.size)), layout, across)
