"""The analysis of a sparse pattern for `multifrontal.py`: an order by nested dissection, and its tree of fronts.

A front is a dense matrix. Its own states are eliminated together, which updates only the later states on its border.
Fronts that do not depend on each other and are alike in size are padded to one size, so that NumPy takes them at once.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from lrbal._base import Array

_SMALL_FRONT = 16  # own states, up to which fronts are merged: their zeros cost less than their number
_ALIKE = 1.35  # the ratio of sizes in a batch
_REGION = 2**15  # states that are eliminated before the next are begun, which bounds the updates that wait
_MOST_OF_A_ROW = 0.9  # of its squares; a cell of a staggered grid needs all its faces, or the pressure level is free


class Children(NamedTuple):
    """Fronts of an earlier batch, whose updates are added to those of a later one."""

    batch: int
    members: slice
    parents: Array  # members of the later batch
    rows: Array  # where each state of a child's border stands in its parent


@dataclass(frozen=True)
class Batch:
    """A solve has a row for each own state in the order of the batches, with their padding, and a last one of zeros."""

    size: int  # of a front's own states
    own: slice  # of those rows
    border: Array  # the same, for each front
    sent: slice  # where these borders stand among those of all batches
    entries: Array  # of the matrix, that belong to these fronts
    places: Array  # of those entries in the flattened fronts
    padding: tuple[Array, Array]  # the fronts, and their own rows that stand for no state
    children: list[Children]

    @property
    def factor_entries(self) -> int:
        return self.size * (len(self.border) * self.size + 2 * self.border.size)


class Level(NamedTuple):
    """Batches that do not depend on each other."""

    batches: list[int]  # the largest first
    entries: int  # of their factors
    own: slice
    received: sp.csr_array  # adds up what earlier fronts have sent to those rows


@dataclass(frozen=True)
class Dissection:
    batches: list[Batch]
    levels: list[Level]
    rows: Array  # of each state, in a solve

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Dissection":
        order = nested_dissection(matrix)
        position = np.argsort(order)
        entries = matrix.tocoo()
        i, j = position[entries.row], position[entries.col]
        later = sp.csr_array((np.ones(len(i), bool), (np.minimum(i, j), np.maximum(i, j))), matrix.shape)
        fronts = _Fronts(later)
        batches = fronts.batches(i, j)
        return cls(batches, _levels(batches, fronts.first_batches), fronts.rows[position])


def _levels(batches: list[Batch], firsts: Array) -> list[Level]:
    rows = np.concatenate([batch.border.ravel() for batch in batches])
    shape = (batches[-1].own.stop + 1, len(rows))
    received = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape)
    levels = []
    for first, stop in pairwise([*firsts, len(batches)]):
        own = slice(batches[first].own.start, batches[stop - 1].own.stop)
        numbers = sorted(range(first, stop), key=lambda number: -batches[number].factor_entries)
        levels.append(Level(numbers, sum(batches[number].factor_entries for number in numbers), own, received[own]))
    return levels


def nested_dissection(matrix: sp.csr_array) -> Array:
    """By METIS. A zero on the diagonal, as of a pressure, comes after most of its neighbours, which fill it."""
    import pymetis

    pattern = sp.csr_array((np.ones(matrix.nnz, np.int8), matrix.indices, matrix.indptr), matrix.shape)
    upper = sp.triu(pattern + pattern.T, 1)
    graph = sp.csr_array(upper + upper.T)
    _, found = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
    positions = np.array(found, float)
    zeros = np.flatnonzero((matrix.diagonal() == 0) & (abs(matrix).sum(axis=1) > 0))
    if zeros.size:
        positions[zeros] = np.maximum(positions[zeros], _most_of_each(matrix[zeros], np.array(found)) + 0.5)
    return np.argsort(positions, kind="stable")


def _most_of_each(rows: sp.csr_array, positions: Array) -> Array:
    """The position by which most of a row has been eliminated."""
    squares = sp.csr_array((abs(rows.data) ** 2, positions[rows.indices], rows.indptr), rows.shape)
    squares.sort_indices()
    shares = np.cumsum(squares.data / np.repeat(squares.sum(axis=1), np.diff(squares.indptr)))
    return squares.indices[np.searchsorted(shares, np.arange(rows.shape[0]) + _MOST_OF_A_ROW)]


def _elimination_tree(later: sp.csr_array) -> tuple[Array, Array]:
    """Each state's parent, which a root is to itself, and the size of its subtree.

    Liu's algorithm joins parts in the order of their edges' later ends, so a spanning tree in that order is enough.
    """
    n = later.shape[0]
    edges = minimum_spanning_tree(sp.csr_array((later.indices + 1.0, later.indices, later.indptr), later.shape)).tocoo()
    starts, ends = np.minimum(edges.row, edges.col), np.maximum(edges.row, edges.col)
    order = np.argsort(ends)
    parent, ancestor, size = list(range(n)), list(range(n)), [1] * n
    for state, end in zip(starts[order].tolist(), ends[order].tolist()):
        while (above := ancestor[state]) != state:
            ancestor[state], state = end, above
        parent[state] = ancestor[state] = end
        size[end] += size[state]
    return np.array(parent), np.array(size)


def _last_of_front(parent: Array, size: Array) -> Array:
    """For each state. A front is a small subtree, or a separator: a chain in the tree that does not fork."""
    states = np.arange(len(parent))
    is_large = size > _SMALL_FRONT
    forks = np.bincount(parent[is_large & (parent != states)], minlength=len(parent)) > 1
    last = _ends(np.where(~is_large[parent] | (is_large & ~forks[parent]), parent, states))
    counts = np.bincount(last).tolist()
    lasts = np.flatnonzero((last == states) & (parent != states))
    for child, above in zip(lasts.tolist(), last[parent[lasts]].tolist()):
        if counts[child] + counts[above] <= _SMALL_FRONT:
            counts[above] += counts[child]
            last[child] = above
    return _ends(last)


def _ends(following: Array) -> Array:
    """Where each chain of pointers stops."""
    while not np.array_equal(further := following[following], following):
        following = further
    return following


def _groups(labels: Array, count: int) -> list[Array]:
    """The indices that have each label."""
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
    return [order[start:stop] for start, stop in pairwise(np.searchsorted(labels[order], np.arange(count + 1)))]


def _ranks(labels: Array) -> Array:
    """How many with the same label come before each."""
    order = np.argsort(labels, kind="stable")
    counts, ranks = np.bincount(labels), np.empty_like(order)
    ranks[order] = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks


class _Fronts:
    """Of a matrix in its order of elimination, which has entries from each state to the `later` ones."""

    def __init__(self, later: sp.csr_array) -> None:
        self._n = later.shape[0]
        parent, size = _elimination_tree(later)
        lasts, self._front = np.unique(_last_of_front(parent, size), return_inverse=True)
        self._parent = self._front[parent[lasts]]
        heights = self._heights()
        self._pairs = self._borders(later, heights)
        self._own = np.bincount(self._front)
        self._borders_of = np.bincount(self._pairs // self._n, minlength=len(lasts))
        self._first_pair = np.cumsum(self._borders_of) - self._borders_of

        sizes = (np.log(counts + _SMALL_FRONT / 4) // np.log(_ALIKE) for counts in (self._own, self._borders_of))
        kinds, batch = np.unique(np.column_stack([lasts // _REGION, heights, *sizes]), axis=0, return_inverse=True)
        self.first_batches = np.unique(kinds[:, :2], axis=0, return_index=True)[1]  # of the levels
        self._batch = batch.ravel()
        by_parent = np.argsort(self._batch[self._parent], kind="stable")  # so that a batch's children are slices
        self._members = [by_parent[group] for group in _groups(self._batch[by_parent], self._batch.max() + 1)]
        self._member, self._within = np.empty_like(by_parent), _ranks(self._front)
        self._member[by_parent] = _ranks(self._batch[by_parent])
        self._size = np.array([self._own[members].max() for members in self._members])
        self._starts = np.r_[0, np.cumsum(self._size * np.bincount(self._batch))]
        first_rows = self._starts[self._batch] + self._member * self._size[self._batch]
        self.rows = first_rows[self._front] + self._within

    def _heights(self) -> Array:
        heights = [0] * len(self._parent)
        for front, parent in enumerate(self._parent.tolist()):
            if parent != front:
                heights[parent] = max(heights[parent], heights[front] + 1)
        return np.array(heights)

    def _borders(self, later: sp.csr_array, heights: Array) -> Array:
        """The sorted pairs front · n + state. A border has the front's own neighbours, and its children's borders."""
        n, levels = self._n, heights.max() + 1
        waiting: list[list[Array]] = [[] for _ in range(levels)]

        def hand_to(fronts: Array, states: Array) -> None:
            outside = self._front[states] != fronts
            fronts, states = fronts[outside], states[outside]
            for height, group in enumerate(_groups(heights[fronts], levels)):
                waiting[height].append(fronts[group] * n + states[group])

        hand_to(np.repeat(self._front, np.diff(later.indptr)), later.indices)
        found = []
        for height in range(levels):
            pairs = np.sort(np.concatenate(waiting[height]))
            found.append(pairs[np.diff(pairs, prepend=-1) != 0])
            hand_to(self._parent[found[-1] // n], found[-1] % n)
        return np.sort(np.concatenate(found))

    def _place(self, fronts: Array, states: Array) -> Array:
        """The row of each state in the padded front beside it."""
        places = self._within[states]
        outside = self._front[states] != fronts
        fronts = fronts[outside]
        on_border = np.searchsorted(self._pairs, fronts * self._n + states[outside]) - self._first_pair[fronts]
        places[outside] = self._size[self._batch[fronts]] + on_border
        return places

    def batches(self, i: Array, j: Array) -> list[Batch]:
        """For a matrix with entries in the rows i and the columns j."""
        owners = self._front[np.minimum(i, j)]
        children: list[list[Children]] = [[] for _ in self._members]
        batches, sent = [], slice(0, 0)
        for number, entries in enumerate(_groups(self._batch[owners], len(self._members))):
            members, size = self._members[number], int(self._size[number])
            counts = self._borders_of[members]
            is_state = np.arange(counts.max()) < counts[:, None]
            states = self._pairs[(self._first_pair[members, None] + np.arange(counts.max()))[is_state]] % self._n
            border, in_parent = np.full(is_state.shape, self._starts[-1]), np.zeros(is_state.shape, int)
            border[is_state] = self.rows[states]
            in_parent[is_state] = self._place(np.repeat(self._parent[members], counts), states)
            above = np.where(counts > 0, self._batch[self._parent[members]], -1)
            for batch in np.unique(above[above >= 0]):
                some = slice(*np.searchsorted(above, [batch, batch + 1]))
                parents = self._member[self._parent[members[some]]]
                children[batch].append(Children(number, some, parents, in_parent[some]))

            width, fronts = size + counts.max(), owners[entries]
            rows, columns = self._place(fronts, i[entries]), self._place(fronts, j[entries])
            places = (self._member[fronts] * width + rows) * width + columns
            member, row = np.nonzero(np.arange(size) >= self._own[members, None])
            own, sent = slice(*self._starts[number : number + 2]), slice(sent.stop, sent.stop + border.size)
            batches.append(Batch(size, own, border, sent, entries, places, (member, row), children[number]))
        return batches
