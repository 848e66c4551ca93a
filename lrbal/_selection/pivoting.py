"""Greedy selection of rows: the pivots of Businger and Golub (1965), then D-optimal oversampling.

Both take the row x with the largest ‖x T‖. At first T spans what the chosen rows do not. Once they
span everything, T T* is the inverse of their Gram matrix. Either way a pick can only lower ‖x T‖, so a
row whose old score is below the best new one need not be looked at. Nothing is downdated, so nothing
cancels.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from lrbal._base import EPS, Array, InputError, as_numbers, require_count
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.layout import Layout
from lrbal._parallel.tall import row_squares
from lrbal._tuning import WorthAThread

_BLOCK = 256  # units that share an upper bound
_ENDS = [0, _BLOCK - 1]
_CHORD = np.linspace([1, 0], [0, 1], _BLOCK)
_SLACK = 1e-8  # for the rounding in a bound
_BATCH = 2048  # units that are scored at a time, and stay in the cache for their product

_TIE = 2e-14  # scores this close, about 100 roundings, count as equal
_SAFE_SQUARES = (1e-150, 1e150)  # about the root of the range of doubles, which leaves room for products
_ROUNDING_OF_RESIDUAL = 16  # a margin over the usual error of a product, which is √columns · EPS

_EAGER = 0.93  # a visit to a block also rescores what is this near the best, which saves visits
_EVEN = 0.93  # a block whose squared norms are all this near its largest may be smooth, so it is worth measuring
_NARROW = 16  # columns; up to here, blocks cost no more to score than to measure
_MEASURED_RUN = 64  # blocks that are measured at a time, which keeps the temporary arrays small
_ROUNDING_OF_RADIUS = 8  # a margin, as a distance from inner products cancels, and must not come out too small

_SAMPLE_STRIDE = 2 * _BLOCK  # so the sample costs a quarter of scoring the ends of all blocks
_LIKELY = 32  # of the sample are scored first, and their best spares most of the others

# Rounds of visits start small, since the first blocks raise the bar for the rest, and grow, so that there are few.
_FIRST_ROUND = 4  # blocks
_ROUND_GROWTH = 6  # further blocks for each that has been visited
_LARGEST_ROUND = 2048  # blocks, which bounds the copy of their scores
_SHARED_ROUNDS = 4  # that end with the ranks sharing their bar; the number is fixed, since that is collective


def pivot_rows(modes: ArrayLike, count: int, comm: Any = None) -> Array:
    """Pick the rows of a matrix that best tell its columns apart, by a pivoted QR factorisation of modes*.

    Each pick is the row that is longest once the earlier picks are projected out, and ties go to the lowest index.
    Beyond the rank of `modes`, each further row is the one that raises the determinant of the rows' Gram matrix most.
    Returns the zero-based indices of the rows over all ranks, with the shape (count,). Collective.

    modes: (candidates, modes), real or complex. With `comm` it is this rank's block of rows, in the order of the ranks.
    count: how many rows to pick.
    comm: an mpi4py or PETSc communicator. With none, `modes` is the whole matrix.

    >>> import lrbal
    >>> lrbal.pivot_rows([[3.0, 0.0], [2.9, 0.1], [0.0, 1.0]], 2)  # row 1 is long, but much like row 0
    array([0, 2])
    """
    comm = Comm() if comm is None else as_comm(comm)
    with comm.together():
        X = as_numbers("modes", modes)
        if X.ndim == 1:
            X = X[:, None]
        if X.ndim != 2 or X.shape[1] == 0:
            raise InputError(f"modes has shape {X.shape}; give a matrix with a row for each candidate.")
    if comm.max(X.shape[1]) != comm.min(X.shape[1]):
        raise InputError("the ranks have different numbers of modes; split the matrix by rows.")
    if comm.any(np.iscomplexobj(X)):
        X = X.astype(complex, copy=False)
    layout = Layout.of(len(X), comm)
    if require_count("count", count, 0) > layout.size:
        raise InputError(f"{count} rows were asked for, but there are only {layout.size}; ask for fewer.")
    return np.array(greedy(X, count, layout), dtype=int)


def greedy(
    X: Array,
    count: int,
    layout: Layout,
    *,
    width: int = 1,
    fixed: Sequence[int] = (),
    closed: Array | None = None,
    weights: Array | None = None,
    excluded_by: Callable[[int], Array] | None = None,
    tie: float = _TIE,
) -> list[int]:
    """Up to `count` units of `width` consecutive rows each, starting with `fixed`. Collective.

    `closed` marks this rank's units that are out of the question, `excluded_by(pick)` lists those that
    a pick rules out, and `weights` multiply the scores.
    """
    comm = layout.comm
    row_layout = Layout(layout.offsets * width, comm)
    gain = _Gain(X.shape[1], X.dtype)
    picks: list[int] = []
    with machine.own_threads(comm.neighbours) as spread:
        X, squares = _in_range(X, comm, spread)
        scores = _Scores(X, squares, gain, width, weights, spread)
        del squares
        if closed is not None:
            scores.close(np.flatnonzero(closed))
        while len(picks) < count:
            is_fixed = len(picks) < len(fixed)
            pick = fixed[len(picks)] if is_fixed else scores.best(layout, tie)
            if pick is None:
                break
            rows = row_layout.fetch(X, pick * width + np.arange(width))
            if not is_fixed and not gain.oversampling and not any(map(gain.is_new, rows)):
                gain.oversample()  # the open rows have no further direction to offer
                continue
            for row in rows:
                gain.add(row)
            picks.append(pick)
            if layout.start <= pick < layout.stop:
                scores.close(pick - layout.start)
            if excluded_by:
                scores.close(excluded_by(pick))
    return picks


def _in_range(X: Array, comm: Comm, spread: machine.Spread) -> tuple[Array, Array]:
    """X, scaled if squares would overflow or underflow, and the squared norms of its rows."""
    squares = np.empty(len(X))

    def fill(blocks: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            squares[_span(blocks)] = row_squares(X[_span(blocks)])

    spread(fill, np.arange(len(X) // _BLOCK + 1), WorthAThread.in_force().pivot_blocks)
    if not comm.any(np.isnan(squares).any()):
        low, high = _SAFE_SQUARES
        if low < comm.max(squares.max(initial=0)) < high:
            return X, squares
    if comm.any(not np.isfinite(X).all()):
        raise InputError("the modes contain NaN or infinity; check how they were computed.")
    largest = comm.max(abs(X).max(initial=0))
    X = X / (largest or 1)
    return X, row_squares(X)


class _Gain:
    """T, the same on every rank."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.basis = np.eye(size, dtype=dtype)
        self.rank = 0  # the first `rank` columns span the chosen rows
        self.T = self.basis
        self.oversampling = False
        self._rows: list[Array] = []

    def is_new(self, row: Array) -> bool:
        """Whether its residual is above rounding. Judged entry by entry, as the columns may be graded."""
        residual = la.norm(row @ self.T)
        without_cancellation = la.norm(abs(row) @ abs(self.T))
        rounding = _ROUNDING_OF_RESIDUAL * np.sqrt(len(row)) * EPS * without_cancellation
        return bool(residual > rounding)

    def add(self, row: Array) -> None:
        self._rows.append(row)
        if self.oversampling:
            self._invert()
        elif self.is_new(row):
            self._deflate(row)
            if self.rank == len(row):
                self.oversample()

    def _deflate(self, row: Array) -> None:
        """Take the row's direction out of T, by a Householder reflection."""
        y = row @ self.T
        # Reflecting onto the largest entry keeps small columns accurate.
        order = np.argsort(-abs(y), kind="stable")
        reflection, _ = np.linalg.qr(y[order, None].conj(), mode="complete")
        self.basis[:, self.rank :] = self.T[:, order] @ reflection
        self.rank += 1
        self.T = self.basis[:, self.rank :]

    def oversample(self) -> None:
        self.oversampling = True
        self._invert()

    def _invert(self) -> None:
        span = self.basis[:, : self.rank]
        self.T = span
        if self.rank:
            R = np.linalg.qr(np.array(self._rows) @ span, mode="r")
            self.T = la.solve_triangular(R, span.T, trans="T").T


class _Scores:
    """Upper bounds on the scores of this rank's units, and of blocks of them. Closed units have −∞.

    In smooth modes a block lies close to the chord between its ends. Its radius says how close, and with that
    its two ends bound it, since a norm is convex.
    """

    def __init__(
        self, X: Array, squares: Array, gain: _Gain, width: int, weights: Array | None, spread: machine.Spread
    ) -> None:
        self.X = X
        self.gain = gain
        self.width = width
        self.weights = weights
        self.spread = spread
        squares = self._per_unit(squares)
        self.count = len(squares)
        self.offset = 0  # is added to ‖x T‖²
        self.table = self._blocked(self._weighted(squares, slice(None)), -np.inf)  # blocks × units
        self.bounds = self.table.reshape(-1)  # a view of it, by unit
        self.tops = self.table.max(axis=1)  # the bounds of the blocks
        self.radii = np.full(len(self.tops), np.inf)
        if X.shape[1] > _NARROW:
            self._measure_even_blocks(squares)
        if weights is None:
            self.heaviest = np.ones(len(self.tops))
        else:
            self.heaviest = self._blocked(weights, 0).max(axis=1)

    def close(self, units: Array | int) -> None:
        self.bounds[units] = -np.inf

    def best(self, layout: Layout, tie: float) -> int | None:
        """The global index of the best open unit."""
        if self.gain.oversampling and not self.offset:
            self._start_oversampling()
        best, visited = self._search(layout.comm)
        best = layout.comm.max(best)
        if best == -np.inf:
            return None
        bar = best * (1 - tie)
        visited = visited[self.tops[visited] >= bar]
        blocks, units = np.nonzero(self.table[visited] >= bar)
        tied = layout.start + visited[blocks] * _BLOCK + units
        lowest = int(tied.min(initial=layout.size))
        return int(layout.comm.min(lowest))

    def _start_oversampling(self) -> None:
        """The determinant now grows by the factor 1 + ‖x T‖², and the old scores bound nothing."""
        self.offset = 1
        self.tops[:] = np.inf
        self.radii[:] = np.inf
        self.bounds[self.bounds > -np.inf] = np.inf

    def _search(self, comm: Comm) -> tuple[float, Array]:
        """Visit blocks from the highest bound down, until none can beat the best."""
        sample, scores = self._sample()
        floor = comm.max(scores.max(initial=-np.inf))
        waiting = self._queue(floor, sample, scores)
        best = -np.inf
        done = 0
        for round_number in itertools.count():
            bar = max(best, floor)
            size = min(_FIRST_ROUND + _ROUND_GROWTH * done, _LARGEST_ROUND)
            blocks = self._contenders(waiting[done : done + size], bar)
            if len(blocks):
                self.spread(partial(self._visit, best=bar), np.sort(blocks), WorthAThread.in_force().pivot_blocks)
                best = max(best, self.tops[blocks].max())
                done += len(blocks)
            if round_number < _SHARED_ROUNDS:
                # With one bar for all, the ranks skip the same share and have their busy steps together.
                floor = comm.max(max(best, floor))
            elif not len(blocks):
                break
        return best, waiting[:done]

    def _queue(self, floor: float, sample: Array, scores: Array) -> Array:
        """The blocks that may reach `floor`, with the highest bound first. `scores` are those of the sample."""
        blocks = self._contenders(self._open_blocks(), floor)
        self._tighten(blocks[self.radii[blocks] < np.inf])
        # Rounding must not hide the floor's own block.
        sampled = sample // _BLOCK
        self.tops[sampled] = np.maximum(self.tops[sampled], scores)
        blocks = self._contenders(self._open_blocks(), floor)
        return blocks[np.argsort(-self.tops[blocks])]

    def _sample(self) -> tuple[Array, Array]:
        """Some units and their scores, among them the best of an even sample."""
        sample = np.arange(0, self.count, _SAMPLE_STRIDE)
        sample = sample[self.bounds[sample] > -np.inf]
        sample = sample[np.argsort(-self.bounds[sample])]
        likely, others = sample[:_LIKELY], sample[_LIKELY:]
        floor = self._rescore(likely).max(initial=-np.inf)
        others = others[self.bounds[others] > floor]
        self._rescore(others)
        units = np.r_[likely, others]
        return units, self.bounds[units]

    def _rescore(self, units: Array) -> Array:
        scores = self._weighted(self._squares(units), units)
        self.bounds[units] = scores
        return scores

    def _open_blocks(self) -> Array:
        return np.flatnonzero(self.tops > -np.inf)

    def _contenders(self, blocks: Array, best: float) -> Array:
        return blocks[self.tops[blocks] >= best * (1 - _SLACK)]

    def _tighten(self, blocks: Array) -> None:
        """Bound these blocks by their ends and their radii."""
        ends = (blocks[:, None] * _BLOCK + _ENDS).ravel()
        squares = self._squares(ends)
        reach = np.sqrt(np.maximum(squares[::2], squares[1::2])) + self.radii[blocks]
        by_chord = (reach**2 + self.offset) * self.heaviest[blocks]
        self.tops[blocks] = np.minimum(self.tops[blocks], by_chord)

    def _measure_even_blocks(self, squares: Array) -> None:
        in_full_blocks = self.count - self.count % _BLOCK
        table = squares[:in_full_blocks].reshape(-1, _BLOCK)
        even = np.flatnonzero(table.min(axis=1) > _EVEN * table.max(axis=1))
        self.spread(partial(self._measure, squares=table), even, WorthAThread.in_force().pivot_blocks)

    def _measure(self, even: Array, squares: Array) -> None:
        """First radii, for blocks of even size, from the inner products with their ends. A projection shrinks them."""
        for blocks in _runs(even, _MEASURED_RUN):
            rows = self.X[_span(blocks, self.width)]
            products = _with_ends(rows.reshape(len(blocks), _BLOCK, -1))
            # For x and its point c on the chord, ‖x − c‖² = ‖x‖² + ⟨c − 2 x, c⟩, and c is a mean of the ends.
            chord_products = products[:, :, _ENDS] @ _CHORD.T
            gaps = squares[blocks] + ((chord_products - 2 * products) * _CHORD.T).sum(axis=1)
            rounding = _ROUNDING_OF_RADIUS * EPS * self.width * self.X.shape[1] * squares[blocks].max(axis=1)
            self.radii[blocks] = np.sqrt(np.maximum(gaps.max(axis=1), 0) + rounding)

    def _visit(self, blocks: Array, best: float) -> None:
        """Rescore the units that might beat `best`."""
        wanted = self.table[blocks] >= max(_EAGER * best, 0)
        whole = wanted.all(axis=1)
        partly = blocks
        if whole.any():
            self._rescore_blocks(blocks[whole])
            wanted = wanted[~whole]
            partly = blocks[~whole]
        # Row k of `wanted` is the block partly[k], so its units lie further on by a whole number of blocks.
        positions = np.flatnonzero(wanted)
        shifts = (partly - np.arange(len(partly))) * _BLOCK
        self._rescore(positions + shifts[positions // _BLOCK])
        self.tops[blocks] = self.table[blocks].max(axis=1)

    def _rescore_blocks(self, blocks: Array) -> None:
        """All their units, which also gives their radii."""
        for run in _runs(blocks, _BATCH // _BLOCK):
            units = _span(run)
            Y = self.X[_span(run, self.width)] @ self.gain.T
            Y = Y.reshape(len(run) * _BLOCK, -1)
            self.bounds[units] = self._weighted(row_squares(Y), units)
            self.radii[run] = _radii(Y)

    def _squares(self, units: Array) -> Array:
        """Σ ‖x T‖² over the rows of each of the given units."""
        rows = self._rows_of(units)
        squares = np.empty(len(rows))
        for start in range(0, len(rows), _BATCH):
            batch = slice(start, start + _BATCH)
            squares[batch] = row_squares(self._images(rows[batch]))
        return self._per_unit(squares)

    def _rows_of(self, units: Array) -> Array:
        if self.width == 1:
            return units
        return (units[:, None] * self.width + np.arange(self.width)).ravel()

    def _per_unit(self, squares: Array) -> Array:
        if self.width == 1:
            return squares
        return squares.reshape(-1, self.width).sum(axis=1)

    def _images(self, rows: Array) -> Array:
        """x T for the given rows."""
        # `take` is the faster, but would copy a matrix that is not in C order.
        if self.X.flags.c_contiguous:
            X = self.X.take(rows, 0)
        elif self.X.flags.f_contiguous:
            X = self.X.T.take(rows, 1).T
        else:
            X = self.X[rows]
        T = self.gain.T
        return (T.T @ X.T).T

    def _weighted(self, squares: Array, units: Array | slice) -> Array:
        scores = squares + self.offset if self.offset else squares
        return scores if self.weights is None else scores * self.weights[units]

    def _blocked(self, values: Array, fill: float) -> Array:
        padding = -self.count % _BLOCK
        return np.pad(values, (0, padding), constant_values=fill).reshape(-1, _BLOCK)


def _runs(blocks: Array, longest: int) -> list[Array]:
    """Sorted blocks in runs of neighbours, whose rows need no gathering."""
    after_gap = np.diff(blocks, prepend=-2) > 1  # which the first block always is
    starts = np.flatnonzero(after_gap | (blocks % longest == 0))
    return np.split(blocks, starts)[1:]


def _span(run: Array, width: int = 1) -> slice:
    return slice(run[0] * _BLOCK * width, (run[-1] + 1) * _BLOCK * width)


def _with_ends(blocks: Array) -> Array:
    """For each block, the real inner products of its first and its last row with all its rows."""
    ends = blocks[:, _ENDS, :, None].conj()
    products = blocks[:, None] @ ends  # faster than one thin product
    return products[..., 0].real


def _radii(Y: Array) -> Array:
    """For each block, the largest distance of its rows from the chord between its first and its last."""
    blocks = Y.reshape(len(Y) // _BLOCK, _BLOCK, Y.shape[1])
    gaps = _CHORD @ blocks[:, _ENDS]
    gaps -= blocks
    squares = row_squares(gaps.reshape(Y.shape)).reshape(-1, _BLOCK)
    return np.sqrt(squares.max(axis=1))
