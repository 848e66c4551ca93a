"""How large the factors of a sparse matrix will be, without factoring it. Everything here is collective.

Nested dissection cuts a mesh in two by a separator of s states, which becomes a dense block of the factors. With the
smaller separators that follow, that makes about s² entries and s³ operations, times constants. The front of a
breadth-first search that has covered half of the states is such a separator.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array
from lrbal._parallel.layout import Layout

# Fitted to grids in two and three dimensions, with 5 to 81 entries in a row. They are good to a factor of about two.
_ENTRIES_OF_SEPARATORS, _ENTRIES_OF_LEAVES, _OPERATIONS = 13.0, 0.7, 12.0
_FEWEST_STATES = 5000  # any factorisation of fewer is quick
_MOST_STEPS = 3000  # a graph that is longer than this is thin, and its first fronts are like the others
_MOST_STARTS = 8  # one for each part that is not connected to the others
_DENSE_ROW = 30  # times the mean: such rows, as of a constraint on a mean, are eliminated last and join no front
# In two dimensions the square of a separator stays below half of the entries, whatever the elements are.
_SOLID, _WORTH_DISSECTING = 0.7, 1e10
_LEAST_IN_A_SOLID = 6  # entries in a row
_LARGE_FRONTS = 100  # entries of the factors in a row, from which dense blocks beat an order by least degree


@dataclass(frozen=True)
class Fill:
    states: int
    nonzeros: int
    separator: float

    @classmethod
    def of(cls, pattern: sp.csr_array, layout: Layout) -> "Fill":
        nonzeros = int(layout.comm.sum(pattern.nnz))
        if layout.size < _FEWEST_STATES:
            return cls(layout.size, nonzeros, np.sqrt(nonzeros / 5))
        return cls(layout.size, nonzeros, _separator(_fronts(pattern, layout, nonzeros)))

    @property
    def entries(self) -> float:
        """Of L and U together."""
        leaves = _ENTRIES_OF_LEAVES * self.nonzeros * np.log2(self.separator + 2)
        return float(min(_ENTRIES_OF_SEPARATORS * self.separator**2 + leaves, float(self.states) ** 2))

    @property
    def operations(self) -> float:
        return _OPERATIONS * self.separator**3

    @property
    def _has_wide_fronts(self) -> bool:
        return self.separator**2 > _SOLID * self.nonzeros

    @property
    def is_heavy(self) -> bool:
        """Whether the mesh is a large solid, on which orderings by least degree do badly."""
        return self._has_wide_fronts and self.operations > _WORTH_DISSECTING

    @property
    def is_network(self) -> bool:
        """Wide fronts, but too few neighbours for a solid. Such a graph is nearly a tree, and fills in little."""
        return self._has_wide_fronts and self.nonzeros < _LEAST_IN_A_SOLID * self.states

    def repays_dissection(self, is_strong: bool) -> bool:
        """Without a strong diagonal, an order by least degree must allow for any pivots, which doubles the fill."""
        if self.is_network and not self.is_heavy:
            return False
        return self.states >= _FEWEST_STATES and (not is_strong or self.entries > _LARGE_FRONTS * self.states)

    def nbytes(self, dtype: np.dtype) -> float:
        return self.entries * (dtype.itemsize + 4)


def _fronts(pattern: sp.csr_array, layout: Layout, nonzeros: int) -> Array:
    """Their sizes, in the largest connected part that is met."""
    comm, lengths = layout.comm, np.diff(pattern.indptr)
    waiting = lengths <= _DENSE_ROW * nonzeros / layout.size
    largest: list[int] = []
    steps = 0
    for _ in range(_MOST_STARTS):
        front, sizes = _corner(lengths, waiting, layout), []
        while steps < _MOST_STEPS and (size := int(comm.sum(len(front)))):
            waiting[front] = False
            sizes.append(size)
            steps += 1
            front = _own(np.unique(pattern[front].indices), layout)
            front = front[waiting[front]]
        largest = max(largest, sizes, key=sum)
        if sum(largest) >= comm.count(waiting):
            break
    return np.array(largest or [1])


def _corner(lengths: Array, waiting: Array, layout: Layout) -> Array:
    """The first of the shortest rows that have neighbours, as a local index if it is this rank's."""
    eligible = waiting & (lengths > 1)
    shortest = layout.comm.min(lengths[eligible].min(initial=np.iinfo(np.int32).max).astype(np.int64))
    first = layout.comm.min(layout.indices()[eligible & (lengths == shortest)].min(initial=layout.size))
    return np.flatnonzero(layout.indices() == first)


def _own(states: Array, layout: Layout) -> Array:
    """The local indices of those among all ranks' sorted `states` that this rank owns."""
    if layout.comm.size == 1:
        return states
    parts = np.split(states, np.searchsorted(states, layout.offsets[1:-1]))
    return np.unique(np.concatenate(layout.comm.alltoall(parts))) - layout.start


def _separator(fronts: Array) -> float:
    """A front that still grows beyond the middle is curved around its start, and by as much longer than a cut."""
    middle = fronts[np.searchsorted(np.cumsum(fronts), fronts.sum() / 2)]
    return float(middle) ** 2 / float(fronts.max())
