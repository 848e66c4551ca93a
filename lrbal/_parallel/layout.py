"""Which rank owns which rows."""

from typing import Any

import numpy as np

from lrbal._base import Array, InputError
from lrbal._parallel.comm import Comm

_RANDOM_CHUNK = 8192


class Layout:
    """Rank k owns the rows offsets[k]:offsets[k + 1], which may be none."""

    def __init__(self, offsets: Array, comm: Comm) -> None:
        self.offsets, self.comm = offsets, comm
        self.start, self.stop = int(offsets[comm.rank]), int(offsets[comm.rank + 1])
        self.size, self.local = int(offsets[-1]), self.stop - self.start
        self.mine = slice(self.start, self.stop)

    @classmethod
    def even(cls, size: int, comm: Comm) -> "Layout":
        ranks = np.arange(comm.size + 1)
        return cls(ranks * (size // comm.size) + np.minimum(ranks, size % comm.size), comm)

    @classmethod
    def of(cls, local: int, comm: Comm) -> "Layout":
        """The layout in which this rank has `local` rows. Collective."""
        return cls(np.cumsum([0, *comm.allgather(local)]), comm)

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
        return X if self.comm.size == 1 else np.concatenate(self.comm.gather(X) or [X[:0]])

    def scatter(self, X: Any) -> Any:
        """This rank's rows of rank 0's X. Collective."""
        if self.comm.size == 1:
            return X
        bounds = zip(self.offsets[:-1], self.offsets[1:])
        return self.comm.scatter([X[a:b] for a, b in bounds] if self.comm.rank == 0 else None)

    def fetch(self, X: Array, rows: Any) -> Array:
        """The given global rows of X, on every rank. Collective."""
        rows = np.asarray(rows, dtype=int)
        here = (rows >= self.start) & (rows < self.stop)
        found = np.zeros((len(rows), *X.shape[1:]), X.dtype)
        found[here] = X[rows[here] - self.start]
        return self.comm.sum(found)

    def unit_columns(self, rows: Any) -> Array:
        """This rank's part of the given columns of the identity."""
        return (self.indices()[:, None] == np.asarray(rows, dtype=int)).astype(float)

    def random(self, columns: int, seed: int, dtype: Any = float) -> Array:
        """This rank's rows of a standard normal matrix that does not depend on the layout."""
        if np.dtype(dtype).kind == "c":
            return self.random(2 * columns, seed).view(complex) * np.sqrt(0.5)
        X = np.empty((self.local, columns))
        for first in range(self.start - self.start % _RANDOM_CHUNK, self.stop, _RANDOM_CHUNK):
            low, high = max(first, self.start), min(first + _RANDOM_CHUNK, self.stop)
            chunk = np.random.default_rng([seed, first]).standard_normal((high - first, columns))
            X[low - self.start : high - self.start] = chunk[low - first :]
        return X
