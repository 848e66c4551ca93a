"""Tall matrices: each rank holds a NumPy block of rows. Whatever takes `comm` is collective."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
import scipy.linalg as la
from numpy.typing import DTypeLike

from lrbal._base import Array
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm

T = TypeVar("T")

ROUNDING = 1e-14  # directions of a matrix below this share of the largest carry nothing
_CHUNK_ENTRIES = 2**19  # a few megabytes, which stay in the cache
CACHED_ENTRIES = 2**15
_FEWEST_ROWS = 256  # in a chunk, or the loop would cost more than the work
# Chunks of a product stay in the cache. Wider matrices keep as many rows in theirs, for the sake of BLAS.
_PRODUCT_ENTRIES, _WIDEST_CHUNK = 2**17, 128
_WORTH_THREADS, _PASS_COST = 2e7, 40  # multiplications, of which reading an entry costs about that many
# TSQR factors chunks of at least this many entries, and this much taller than wide, so that merging costs little.
_QR_ENTRIES, _QR_ASPECT = 2**17, 16


def chunks(rows: int, columns: int, entries: int = _CHUNK_ENTRIES) -> Iterator[slice]:
    """Slices of rows that keep temporaries small."""
    step = max(entries // max(columns, 1), _FEWEST_ROWS)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def inner(X: Array, Y: Array, comm: Comm) -> Array:
    """X* Y."""

    def part(rows: slice) -> Array:
        if not np.iscomplexobj(X):
            return X[rows].T @ Y[rows]
        if X.shape[1] <= Y.shape[1]:  # NumPy conjugates by a copy, so it gets the narrower one
            return X[rows].conj().T @ Y[rows]
        return (X[rows].T @ Y[rows].conj()).conj()

    zero = np.zeros((X.shape[1], Y.shape[1]), np.result_type(X, Y))
    return comm.sum(sum(_by_chunks(part, X, Y.shape[1]), zero))


def product(X: Array, M: Array) -> Array:
    """X M for a small M, in Fortran order."""
    if np.iscomplexobj(M) and not np.iscomplexobj(X):  # NumPy would make a complex copy of X
        return product(X, M.real) + 1j * product(X, M.imag)
    Y = np.empty((len(X), M.shape[1]), np.result_type(X, M), order="F")
    M = np.asfortranarray(M, Y.dtype)
    _by_chunks(lambda rows: np.matmul(M.T, X[rows].T, out=Y[rows].T), X, M.shape[1])
    return Y


def transformed(X: Array, M: Array) -> Array:
    """X M in the first columns of X, for an M that is no wider than tall."""

    def part(rows: slice) -> None:
        X[rows, : M.shape[1]] = (M.T @ X[rows].T).T

    _by_chunks(part, X, M.shape[1])
    return X[:, : M.shape[1]]


def subtract_product(Y: Array, X: Array, M: Array) -> None:
    """Y −= X M, with no temporary of the size of Y."""

    def part(rows: slice) -> None:
        Y[rows] -= (M.T @ X[rows].T).T

    _by_chunks(part, X, M.shape[1])


def copied(X: Array, dtype: DTypeLike) -> Array:
    """In Fortran order. Threads share the first touch of its pages, which is most of the cost."""
    Y = np.empty(X.shape, dtype, order="F")
    _by_chunks(lambda rows: np.copyto(Y[rows], X[rows]), X, 0)
    return Y


def scaled_rows(factors: Array, X: Array) -> Array:
    """diag(factors) X."""
    Y = np.empty_like(X, np.result_type(factors, X))
    _by_chunks(lambda rows: np.multiply(factors[rows, None], X[rows], out=Y[rows]), X, 0)
    return Y


def _by_chunks(work: Callable[[slice], T], X: Array, width: int) -> list[T]:
    """`work` on chunks of the rows of X. BLAS shares out thin products badly, so threads take a chunk each."""
    if X.size * (width + _PASS_COST) < _WORTH_THREADS:
        return [work(slice(None))]
    parts = list(chunks(len(X), min(X.shape[1] + width, _WIDEST_CHUNK), _PRODUCT_ENTRIES))
    results: dict[int, T] = {}

    def some(numbers: Array) -> None:
        for number in numbers:
            results[number] = work(parts[number])

    with machine.own_threads(1) as spread:
        spread(some, np.arange(len(parts)), 1)
    return [results[number] for number in range(len(parts))]


def side_by_side(blocks: Sequence[Array]) -> Array:
    """The columns of all blocks, in Fortran order."""
    return np.vstack([block.T for block in blocks]).T


def column_products(X: Array, Y: Array) -> Array:
    """This rank's part of the real part of x* y, for each pair of columns."""
    if X.flags.f_contiguous and Y.flags.f_contiguous:
        return np.array([np.vdot(x, y).real for x, y in zip(X.T, Y.T)])
    return np.einsum("ij,ij->j", X.conj(), Y).real


def add_scaled(Y: Array, factor: complex, X: Array) -> None:
    """Y += factor X, of which a real Y takes the real part."""
    if not np.iscomplexobj(Y):
        if np.iscomplexobj(X) and factor != 1:
            factor, X = 1, factor * X
        factor, X = np.real(factor), X.real
    if _blas_takes(X) and _blas_takes(Y) and X.dtype == Y.dtype:  # with no temporary
        la.get_blas_funcs("axpy", dtype=Y.dtype)(X.ravel("F"), Y.ravel("F"), a=factor)
    else:
        Y += factor * X


def combine(weights: Array, blocks: Sequence[Array], dtypes: Sequence[DTypeLike]) -> list[Array]:
    """Σ_k weights[i, k] blocks[k] for each i, in the given types. A lone block may be scaled in place."""
    if weights.size == 1 and _blas_takes(X := blocks[0]):
        la.get_blas_funcs("scal", dtype=X.dtype)(weights.item(), X.ravel("F"))
        return [X]
    sums = [np.zeros(blocks[0].shape, dtype, order="F") for dtype in dtypes]
    for i, k in zip(*np.nonzero(weights)):
        add_scaled(sums[i], weights[i, k], blocks[k])
    return sums


def _blas_takes(X: Array) -> bool:
    """Whether BLAS can work on it in place, as one vector."""
    return X.flags.f_contiguous and X.flags.aligned and 0 < X.size < 2**31


def row_squares(X: Array) -> Array:
    """The squared norm of each row, without a temporary of the size of X."""
    if not np.iscomplexobj(X):
        return np.einsum("ij,ij->i", X, X)
    if X.flags.c_contiguous:
        return row_squares(X.view(X.real.dtype))
    return row_squares(X.real) + row_squares(X.imag)


def column_norms(X: Array, comm: Comm) -> Array:
    return np.sqrt(comm.sum(row_squares(X.T)))


def norm(X: Array, comm: Comm) -> float:
    """The Frobenius norm."""
    flat = X.ravel(order="K")
    return float(np.sqrt(comm.sum(np.vdot(flat, flat).real)))


def norm_in_units(X: Array, units: Array, comm: Comm) -> float:
    """With each row times its unit."""
    parts = (X[rows] * units[rows, None] for rows in chunks(len(X), X.shape[1], CACHED_ENTRIES))
    return float(np.sqrt(comm.sum(sum(norm(part, Comm()) ** 2 for part in parts))))


def geometric_mean(values: Array, comm: Comm) -> float:
    """Of positive values over all ranks, or 1 if there are none."""
    total, count = comm.sum(np.array([np.log(values).sum(), len(values)]))
    return float(np.exp(total / max(count, 1)))


def triangle(X: Array, comm: Comm, unit_rows: bool = False) -> Array:
    """R of X = QR, by merging the triangles of the chunks, and then of the ranks (TSQR)."""

    def merge(upper: Array, lower: Array) -> Array:
        stack = np.vstack([upper, lower])
        return la.qr(stack, mode="raw", overwrite_a=True, check_finite=False)[1] if stack.size else stack[:0]

    width = X.shape[1]
    blocks = (X[rows] for rows in chunks(len(X), width, max(_QR_ENTRIES, _QR_ASPECT * width**2)))
    if unit_rows:
        blocks = (block / np.maximum(abs(block).max(axis=1, initial=0), 1e-280)[:, None] for block in blocks)
    return comm.fold(functools.reduce(merge, blocks, X[:0]), merge)


def svd(X: Array, comm: Comm) -> tuple[Array, Array]:
    """The singular values of X, and its right singular vectors as columns."""
    R = triangle(X, comm)
    _, values, Vh = comm.decide(lambda: small_svd(R))
    return values, Vh.conj().T


def significant_directions(X: Array, comm: Comm) -> Array:
    """Orthonormal V with X V V* = X to rounding in each row, whatever the units of the rows are."""
    R = triangle(X, comm, unit_rows=True)
    _, values, Vh = comm.decide(lambda: small_svd(R))
    return Vh[values > ROUNDING * values.max(initial=0)].conj().T


def small_svd(M: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of a matrix that one rank holds."""
    try:
        return la.svd(M, full_matrices=False)
    except la.LinAlgError:  # divide and conquer fails on rare matrices where QR iteration does not
        return la.svd(M, full_matrices=False, lapack_driver="gesvd")


def orthonormal(X: Array, comm: Comm, cutoff: float = 1e-12) -> Array:
    """An orthonormal basis of the directions in X that are above `cutoff` of the largest."""
    for _ in range(2):
        values, V = svd(X, comm)
        keep = values > cutoff * values.max(initial=0)
        X = X @ (V[:, keep] / values[keep])
    return X


def biorthogonal(X: Array, Y: Array, comm: Comm) -> Array:
    """The basis W of the span of X for which W* Y = I holds to rounding."""
    overlap = inner(X, Y, comm)
    return X @ comm.decide(lambda: np.linalg.inv(overlap).conj().T)


def hermitian_root(G: Array) -> Array:
    """Z with Z Z* = G, for a small positive semidefinite G."""
    sizes = np.sqrt(abs(np.diag(G)))  # taken out first, so that small rows keep their digits
    sizes = np.maximum(sizes, 1e-100 * sizes.max(initial=0) or 1)[:, None]
    values, V = la.eigh((G + G.conj().T) / 2 / sizes / sizes.T)
    return sizes * V * np.sqrt(np.maximum(values, 0))


class Columns:
    """A tall matrix that grows by columns without being copied at every step."""

    def __init__(self, rows: int, dtype: DTypeLike, capacity: int) -> None:
        # Pages that are never written cost no memory, so spare capacity is free.
        self._store = np.empty((rows, capacity), dtype, order="F")
        self.count = 0

    @property
    def array(self) -> Array:
        return self._store[:, : self.count]

    @property
    def capacity(self) -> int:
        return self._store.shape[1]

    def finished(self) -> Array:
        """The array, whose spare columns go back to the system, unless a view of it is still held."""
        with suppress(ValueError):
            self._store.resize((len(self._store), self.count))
        return self.array

    def reserve(self, capacity: int) -> None:
        if capacity > self.capacity:
            old = self.array
            self._store = np.empty((len(old), capacity), old.dtype, order="F")
            self.array[:] = old

    def append(self, block: Array) -> None:
        count = self.count + block.shape[1]
        if count > self.capacity:
            self.reserve(2 * count)
        new = self._store[:, self.count : count]
        _by_chunks(lambda rows: np.copyto(new[rows], block[rows]), block, 0)
        self.count = count

    def append_compressing(self, block: Array, comm: Comm) -> None:
        """Append to a factor, of which only Z Z* matters, and compress it when it is full."""
        if self.count + block.shape[1] > self.capacity:
            self.compress(comm)
            self.reserve(self.count + self.count // 2 + 4 * block.shape[1])  # so that the next one is not soon
        self.append(block)

    def compress(self, comm: Comm) -> None:
        """Drop the directions that carry nothing, keeping Z Z*. In place."""
        self.transform(significant_directions(self.array, comm))

    def transform(self, V: Array) -> None:
        """Replace the columns by as many combinations of them or fewer. In place."""
        self.count = transformed(self.array, V).shape[1]
