"""Which rank owns which rows."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.special import log_ndtr

from lrbal._base import Array, InputError
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm

# Rows that share a seed. A rank draws less than this in vain, and another size gives other random vectors.
_RANDOM_CHUNK = 8192
_CHUNKS_A_THREAD = 8


class Layout:
    """Rank k owns the rows offsets[k]:offsets[k + 1], which may be none."""

    def __init__(self, offsets: Array, comm: Comm) -> None:
        self.offsets = offsets
        self.comm = comm
        self.start = int(offsets[comm.rank])
        self.stop = int(offsets[comm.rank + 1])
        self.size = int(offsets[-1])
        self.local = self.stop - self.start
        self.mine = slice(self.start, self.stop)

    @classmethod
    def even(cls, size: int, comm: Comm) -> "Layout":
        ranks = np.arange(comm.size + 1)
        each, left_over = divmod(size, comm.size)
        return cls(ranks * each + np.minimum(ranks, left_over), comm)

    @classmethod
    def of(cls, local: int, comm: Comm) -> "Layout":
        """The layout in which this rank has `local` rows. Collective."""
        return cls(np.cumsum([0, *comm.allgather(local)]), comm)

    @property
    def source(self) -> "Layout":
        """The one that files follow. It is another only where the rows have been renumbered."""
        return self

    def from_source(self, X: Any) -> Any:
        return X

    def to_source(self, X: Array) -> Array:
        return X

    def indices(self) -> Array:
        return np.arange(self.start, self.stop)

    def fits(self, length: int) -> bool:
        """Whether every rank has all rows, or every rank has its own. Collective."""
        return self.comm.all(length == self.size) or self.comm.all(length == self.local)

    def take(self, X: Any, name: str, per: str = "state") -> Any:
        """This rank's rows of X, which holds all rows or only those. Collective."""
        if not self.fits(X.shape[0]):
            raise InputError(f"{name} has {X.shape[0]} entries; give one for each {per}, {self.size} in all.")
        return X if X.shape[0] == self.local else X[self.mine]

    def gather(self, X: Array) -> Array:
        """All of X on every rank: for matrices that are known to be small. Collective."""
        return X if self.comm.size == 1 else np.concatenate(self.comm.allgather(X))

    def collect(self, X: Array) -> Array:
        """All of X on rank 0, and no rows elsewhere. Collective."""
        if self.comm.size == 1:
            return X
        parts = self.comm.gather(X)
        return np.concatenate(parts or [X[:0]])

    def scatter(self, X: Any) -> Any:
        """This rank's rows of rank 0's X. Collective."""
        if self.comm.size == 1:
            return X
        parts = None
        if self.comm.rank == 0:
            parts = [X[start:stop] for start, stop in pairwise(self.offsets)]
        return self.comm.scatter(parts)

    def fetch(self, X: Array, rows: ArrayLike) -> Array:
        """The given global rows of X, on every rank. Collective."""
        rows = np.asarray(rows, dtype=int)
        here = (rows >= self.start) & (rows < self.stop)
        found = np.zeros((len(rows), *X.shape[1:]), X.dtype)
        found[here] = X[rows[here] - self.start]
        if X.dtype == bool:  # MPI does not add those
            return self.comm.sum(found.astype(np.int8)) > 0
        return self.comm.sum(found)

    def largest(self, values: Array, count: int) -> Array:
        """The global rows of the largest values, in falling order and on every rank. −∞ does not count. Collective."""
        own = np.flatnonzero(values > -np.inf)
        if len(own) > count > 0:
            own = own[values[own] >= np.partition(values[own], -count)[-count]]
            own = own[np.argsort(-values[own], kind="stable")[:count]]
        rows, found = (np.concatenate(parts) for parts in zip(*self.comm.allgather((self.start + own, values[own]))))
        return rows[np.lexsort((rows, -found))[:count]]

    def drawn(self, log_weights: Array, count: int, seed: int) -> Array:
        """Like `largest`, but a seeded sample, with chances in proportion to the weights. Collective."""
        return self.largest(log_weights - np.log(-log_ndtr(self.random(1, seed)[:, 0])), count)

    def own(self, rows: ArrayLike) -> Array:
        """Those of the global rows that this rank has, in rising order and counted from its first."""
        local = np.unique(np.asarray(rows, dtype=int)) - self.start
        return local[(local >= 0) & (local < self.local)]

    def unit_columns(self, rows: ArrayLike) -> Array:
        """This rank's part of the given columns of the identity."""
        return (self.indices()[:, None] == np.asarray(rows, dtype=int)).astype(float)

    def random(self, columns: int, seed: int, dtype: DTypeLike = float) -> Array:
        """This rank's rows of a standard normal matrix that does not depend on the layout."""
        if np.dtype(dtype).kind == "c":
            parts = self.random(2 * columns, seed)
            parts *= np.sqrt(0.5)
            return parts.view(complex)
        X = np.empty((self.local, columns))

        def draw(firsts: Array) -> None:
            for first in firsts.tolist():
                low = max(first, self.start)
                high = min(first + _RANDOM_CHUNK, self.stop)
                chunk = np.random.default_rng([seed, first]).standard_normal((high - first, columns))
                X[low - self.start : high - self.start] = chunk[low - first :]

        firsts = np.arange(self.start - self.start % _RANDOM_CHUNK, self.stop, _RANDOM_CHUNK)
        if len(firsts) < 2 * _CHUNKS_A_THREAD:
            draw(firsts)
        else:
            with machine.own_threads(1) as spread:
                spread(draw, firsts, _CHUNKS_A_THREAD)
        return X
