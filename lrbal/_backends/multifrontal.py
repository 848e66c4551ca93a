"""A sparse LU on one rank whose factors are stacks of dense blocks, so that BLAS does all the arithmetic.

A front [[F, G], [H, K]], with its own states first, leaves K − H F⁻¹ G to its parent (Duff and Reid 1983). Pivots are
sought only within F, so `refinement.verified` has the last word on the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lrbal._backends.dissection import Batch, Dissection, Level
from lrbal._backends.factor import Factor, Singular, Solver
from lrbal._base import Array
from lrbal._parallel import machine, tall

_FEWEST_COLUMNS, _COLUMNS = 8, 32  # that a thread solves for at a time; the second bounds the temporaries
_WORTH_THREADS = 2e6  # multiplications in a level


class Multifrontal(Solver):
    name = "multifrontal LU"
    remedy = "MKL's PARDISO is faster: pip install mkl. So is MUMPS on several nodes, with `backend='petsc'`."
    operations_a_second, shares_analysis = 2e10, True

    def __init__(self, is_heavy: bool) -> None:
        self.cost = 100.0 if is_heavy else 20.0  # on meshes in three dimensions, and in two
        self._dissection: Dissection | None = None

    def factor(self, matrix: sp.csr_array, hermitian: bool) -> Factor:
        self._dissection = self._dissection or Dissection.of(matrix)
        is_complex = np.iscomplexobj(matrix)
        factors = _Factors(self._dissection, matrix.data, hermitian and not is_complex)
        return Factor(factors.solve, is_complex, factors.nbytes, sign=factors.sign, is_reentrant=True)


class _Blocks(NamedTuple):
    """Of the fronts in a batch."""

    inverse: Array  # F⁻¹
    lower: Array  # H F⁻¹
    upper: Array  # F⁻¹ G

    def transposed(self) -> "_Blocks":
        return _Blocks(self.inverse.swapaxes(1, 2), self.upper.swapaxes(1, 2), self.lower.swapaxes(1, 2))


class _Factors:
    def __init__(self, dissection: Dissection, entries: Array, symmetric: bool) -> None:
        self._dissection, batches = dissection, dissection.batches
        self._blocks: dict[int, _Blocks] = {}
        updates: dict[int, Array] = {}
        last_use = {children.batch: number for number, batch in enumerate(batches) for children in batch.children}

        @np.errstate(all="ignore")
        def eliminate(number: int) -> None:
            fronts = _assembled(batches[number], entries, updates)
            self._blocks[number], updates[number] = _eliminated(fronts, batches[number].size, symmetric)

        with machine.own_threads(1) as spread:
            for level in dissection.levels:
                _share(eliminate, level, _COLUMNS, spread)
                for number in [number for number in updates if last_use.get(number, 0) <= max(level.batches)]:
                    del updates[number]
        self.nbytes = sum(M.nbytes for blocks in self._blocks.values() for M in blocks if M.flags.owndata)

    def sign(self) -> int:
        """A Hermitian matrix is definite if all its F are."""
        for sign in (1, -1):
            try:
                for number, batch in enumerate(self._dissection.batches):
                    inverse, (members, rows) = sign * self._blocks[number].inverse, batch.padding
                    inverse[members, rows, rows] = 1
                    np.linalg.cholesky(inverse)
            except np.linalg.LinAlgError:
                continue
            return sign
        return 0

    def solve(self, X: Array, adjoint: bool) -> Array:
        """Threads share the columns, if each gets enough to repay reading the factors."""
        solved = np.empty(X.shape, X.dtype, order="F")

        def fill(columns: Array) -> None:
            for some in np.array_split(columns, -(-len(columns) // _COLUMNS)):
                part = np.s_[:, some[0] : some[-1] + 1]
                self._substitute(X[part], adjoint, solved[part])

        with machine.own_threads(1) as spread:
            spread(fill, np.arange(X.shape[1]), _FEWEST_COLUMNS)
        return solved

    def _substitute(self, X: Array, adjoint: bool, solved: Array) -> None:
        batches, levels, rows = self._dissection.batches, self._dissection.levels, self._dissection.rows
        width = X.shape[1]
        Y = np.zeros((levels[-1].own.stop + 1, width), X.dtype)
        for some in tall.chunks(len(X), width, tall.CACHED_ENTRIES):
            Y[rows[some]] = X[some].conj() if adjoint else X[some]
        sent = np.empty((batches[-1].sent.stop, width), X.dtype)

        def parts(number: int) -> tuple[Batch, _Blocks, Array]:
            batch, blocks = batches[number], self._blocks[number]
            return batch, blocks.transposed() if adjoint else blocks, Y[batch.own].reshape(-1, batch.size, width)

        def forward(number: int) -> None:
            batch, blocks, own = parts(number)
            np.matmul(blocks.lower, own, out=sent[batch.sent].reshape(*batch.border.shape, width))

        def backward(number: int) -> None:
            batch, blocks, own = parts(number)
            np.subtract(blocks.inverse @ own, blocks.upper @ Y.take(batch.border, axis=0), out=own)

        with machine.own_threads(1) as spread:
            for level in levels:
                Y[level.own] -= (level.received @ sent.view(float)).view(X.dtype)
                _share(forward, level, width, spread)
            for level in reversed(levels):
                _share(backward, level, width, spread)
        for some in tall.chunks(len(X), width, tall.CACHED_ENTRIES):
            block = Y.take(rows[some], axis=0)
            solved[some] = block.conj() if adjoint else block


def _share(work: Callable[[int], None], level: Level, width: int, spread: machine.Spread) -> None:
    """`work` on each batch, with blocks of about that many columns. A thread that is free takes the next."""
    waiting = iter(level.batches)

    def some(_: object = None) -> None:
        for number in waiting:
            work(number)

    if level.entries * width < _WORTH_THREADS:
        some()
    else:
        spread(some, np.array(level.batches), 1)


def _assembled(batch: Batch, entries: Array, updates: dict[int, Array]) -> Array:
    """The fronts, from the matrix's own entries and the updates of their children."""
    width = batch.size + batch.border.shape[1]
    fronts = np.zeros((len(batch.border), width, width), entries.dtype)
    flat, (padded, padding) = fronts.ravel(), batch.padding
    flat[batch.places] = entries[batch.entries]
    fronts[padded, padding, padding] = 1
    for earlier, members, parents, rows in batch.children:
        places = ((parents[:, None] * width + rows) * width)[:, :, None] + rows[:, None, :]
        np.add.at(flat, places.ravel(), updates[earlier][members].ravel())
    return fronts


def _eliminated(fronts: Array, size: int, symmetric: bool) -> tuple[_Blocks, Array]:
    """With the updates for their parents."""
    F, G, H, K = (part for rows in np.split(fronts, [size], 1) for part in np.split(rows, [size], 2))
    try:
        inverse = np.linalg.inv(F)
    except np.linalg.LinAlgError:
        raise Singular from None
    upper = inverse @ G
    lower = upper.swapaxes(1, 2) if symmetric else H @ inverse
    update = H @ upper
    return _Blocks(inverse, lower, upper), np.subtract(K, update, out=update)
