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

from lrbal._base import EPS, Array, InputError, as_numbers, require_count
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.layout import Layout
from lrbal._parallel.tall import row_squares

_BLOCK = 256  # units that share an upper bound
_ENDS = [0, _BLOCK - 1]
_CHORD = np.linspace([1, 0], [0, 1], _BLOCK)
_SLACK = 1e-8  # for the rounding in a bound
_EAGER = 0.93  # a visit to a block also rescores what is this near the best, which saves visits
_BATCH = 2048  # units that are scored at a time, and stay in the cache for their product
_SHARE = 32  # blocks that are worth a thread


def pivot_rows(modes: Any, count: int, comm: Any = None) -> Array:
    """The first `count` pivots of a pivoted QR of modes*, as global row indices.

    `modes` is this rank's block of rows, in the order of the ranks of `comm`; with no `comm` it is the
    whole matrix. Ties go to the lowest index. Beyond the rank of `modes`, each further row is the one
    that raises the determinant of the rows' Gram matrix most. Collective.
    """
    comm = Comm() if comm is None else as_comm(comm)
    with comm.together():
        X = as_numbers("modes", modes)
        X = X[:, None] if X.ndim == 1 else X
        if X.ndim != 2 or X.shape[1] == 0:
            raise InputError(f"modes has shape {X.shape}; give a matrix with a row for each candidate.")
    if comm.max(X.shape[1]) != comm.min(X.shape[1]):
        raise InputError("the ranks have different numbers of modes; split the matrix by rows.")
    X = X.astype(complex, copy=False) if comm.any(np.iscomplexobj(X)) else X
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
    tie: float = 2e-14,
) -> list[int]:
    """Up to `count` units of `width` consecutive rows each, starting with `fixed`. Collective.

    `closed` marks this rank's units that are out of the question, `excluded_by(pick)` lists those that
    a pick rules out, and `weights` multiply the scores.
    """
    comm, gain = layout.comm, _Gain(X.shape[1], X.dtype)
    picks: list[int] = []
    with machine.own_threads(comm.neighbours) as spread:
        X, squares = _in_range(X, comm, spread)
        scores = _Scores(X, squares, gain, width, weights, spread)
        del squares
        if closed is not None:
            scores.close(np.flatnonzero(closed))
        while len(picks) < count:
            pick = fixed[len(picks)] if len(picks) < len(fixed) else scores.best(layout, tie)
            if pick is None:
                break
            rows = Layout(layout.offsets * width, comm).fetch(X, pick * width + np.arange(width))
            if len(picks) >= len(fixed) and not gain.oversampling and not any(map(gain.is_new, rows)):
                gain.oversample()  # the open rows have no further direction to offer
                continue
            for row in rows:
                gain.add(row)
            picks.append(pick)
            scores.close([pick - layout.start] if layout.start <= pick < layout.stop else [])
            if excluded_by:
                scores.close(excluded_by(pick))
    return picks


def _in_range(X: Array, comm: Comm, spread: machine.Spread) -> tuple[Array, Array]:
    """X, scaled if squares would overflow or underflow, and the squared norms of its rows."""
    squares = np.empty(len(X))

    def fill(blocks: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            squares[_span(blocks)] = row_squares(X[_span(blocks)])

    spread(fill, np.arange(len(X) // _BLOCK + 1), _SHARE)
    if comm.all(not np.isnan(squares).any()) and 1e-150 < comm.max(squares.max(initial=0)) < 1e150:
        return X, squares
    if comm.any(not np.isfinite(X).all()):
        raise InputError("the modes contain NaN or infinity; check how they were computed.")
    X = X / (comm.max(abs(X).max(initial=0)) or 1)
    return X, row_squares(X)


class _Gain:
    """T, the same on every rank."""

    def __init__(self, size: int, dtype: Any) -> None:
        self.basis, self.rank = np.eye(size, dtype=dtype), 0  # the first `rank` columns span the chosen rows
        self.T = self.basis
        self.oversampling = False
        self._rows: list[Array] = []

    def is_new(self, row: Array) -> bool:
        """Whether its residual is above rounding. Judged entry by entry, as the columns may be graded."""
        return bool(la.norm(row @ self.T) > 16 * np.sqrt(len(row)) * EPS * la.norm(abs(row) @ abs(self.T)))

    def add(self, row: Array) -> None:
        self._rows.append(row)
        y = row @ self.T
        if self.oversampling:
            self._invert()
        elif self.is_new(row):
            # Reflecting onto the largest entry keeps small columns accurate.
            order = np.argsort(-abs(y), kind="stable")
            self.basis[:, self.rank :] = self.T[:, order] @ np.linalg.qr(y[order, None].conj(), mode="complete")[0]
            self.rank += 1
            self.T = self.basis[:, self.rank :]
            if self.rank == len(row):
                self.oversample()

    def oversample(self) -> None:
        self.oversampling = True
        self._invert()

    def _invert(self) -> None:
        self.T = span = self.basis[:, : self.rank]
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
        squares = squares.reshape(-1, width).sum(axis=1) if width > 1 else squares
        self.X, self.gain, self.width, self.weights, self.spread = X, gain, width, weights, spread
        self.count, self.offset = len(squares), 0
        self.table = self._blocked(self._weighted(squares, slice(None)), -np.inf)
        self.bounds, self.tops = self.table.reshape(-1), self.table.max(axis=1)
        self.radii = np.full(len(self.tops), np.inf)
        if X.shape[1] > 16:  # narrower blocks cost no more to score
            full = squares[: self.count - self.count % _BLOCK].reshape(-1, _BLOCK)
            even = np.flatnonzero(full.min(axis=1) > _EAGER * full.max(axis=1))
            spread(lambda blocks: self._measure(blocks, full), even, _SHARE)
        self.heaviest = np.ones(len(self.tops)) if weights is None else self._blocked(weights, 0).max(axis=1)

    def close(self, units: Any) -> None:
        self.bounds[units] = -np.inf

    def best(self, layout: Layout, tie: float) -> int | None:
        """The global index of the best open unit."""
        if self.gain.oversampling and not self.offset:
            # The determinant now grows by the factor 1 + ‖x T‖², and the old scores bound nothing.
            self.offset, self.tops[:], self.radii[:] = 1, np.inf, np.inf
            self.bounds[self.bounds > -np.inf] = np.inf
        best, visited = self._search(layout.comm)
        best = layout.comm.max(best)
        if best == -np.inf:
            return None
        visited = visited[self.tops[visited] >= best * (1 - tie)]
        blocks, units = np.nonzero(self.table[visited] >= best * (1 - tie))
        return int(layout.comm.min(int((layout.start + visited[blocks] * _BLOCK + units).min(initial=layout.size))))

    def _search(self, comm: Comm) -> tuple[float, Array]:
        """Visit blocks from the highest bound down, until none can beat the best."""
        sample, scores = self._sample()
        floor = comm.max(scores.max(initial=-np.inf))
        waiting = self._contenders(np.flatnonzero(self.tops > -np.inf), floor)
        self._tighten(waiting[self.radii[waiting] < np.inf])
        # Rounding must not hide the floor's own block.
        self.tops[sample // _BLOCK] = np.maximum(self.tops[sample // _BLOCK], scores)
        waiting = self._contenders(np.flatnonzero(self.tops > -np.inf), floor)
        waiting = waiting[np.argsort(-self.tops[waiting])]
        best, done = -np.inf, 0
        for batch in itertools.count():
            blocks = self._contenders(waiting[done : done + min(6 * done + 4, 2048)], max(best, floor))
            if len(blocks):
                self.spread(partial(self._visit, best=max(best, floor)), np.sort(blocks), _SHARE)
                best, done = max(best, self.tops[blocks].max()), done + len(blocks)
            if batch < 4:  # with one bar for all, the ranks skip the same share and have their busy steps together
                floor = comm.max(max(best, floor))
            elif not len(blocks):
                break
        return best, waiting[:done]

    def _sample(self) -> tuple[Array, Array]:
        """Some units and their scores, among them the best of an even sample."""
        sample = np.arange(0, self.count, 2 * _BLOCK)
        sample = sample[self.bounds[sample] > -np.inf]
        likely, others = np.split(sample[np.argsort(-self.bounds[sample])], [32])
        floor = self._rescore(likely).max(initial=-np.inf)
        self._rescore(others := others[self.bounds[others] > floor])
        return (units := np.r_[likely, others]), self.bounds[units]

    def _rescore(self, units: Array) -> Array:
        self.bounds[units] = scores = self._weighted(self._squares(units), units)
        return scores

    def _contenders(self, blocks: Array, best: float) -> Array:
        return blocks[self.tops[blocks] >= best * (1 - _SLACK)]

    def _tighten(self, blocks: Array) -> None:
        ends = self._squares((blocks[:, None] * _BLOCK + _ENDS).ravel())
        reach = np.sqrt(np.maximum(ends[::2], ends[1::2])) + self.radii[blocks]
        self.tops[blocks] = np.minimum(self.tops[blocks], (reach**2 + self.offset) * self.heaviest[blocks])

    def _measure(self, even: Array, squares: Array) -> None:
        """First radii, for blocks of even size, from the inner products with their ends. A projection shrinks them."""
        for blocks in _runs(even, 64):
            products = _with_ends(self.X[_span(blocks, self.width)].reshape(len(blocks), _BLOCK, -1))
            gaps = squares[blocks] + ((products[:, :, _ENDS] @ _CHORD.T - 2 * products) * _CHORD.T).sum(axis=1)
            rounding = 8 * EPS * self.width * self.X.shape[1] * squares[blocks].max(axis=1)
            self.radii[blocks] = np.sqrt(np.maximum(gaps.max(axis=1), 0) + rounding)

    def _visit(self, blocks: Array, best: float) -> None:
        """Rescore the units that might beat `best`."""
        wanted, partly = self.table[blocks] >= max(_EAGER * best, 0), blocks
        if (whole := wanted.all(axis=1)).any():
            wanted, partly = wanted[~whole], blocks[~whole]
            for run in _runs(blocks[whole], _BATCH // _BLOCK):
                Y = (self.X[_span(run, self.width)] @ self.gain.T).reshape(len(run) * _BLOCK, -1)
                self.bounds[_span(run)], self.radii[run] = self._weighted(row_squares(Y), _span(run)), _radii(Y)
        units = np.flatnonzero(wanted)
        self._rescore(units + ((partly - np.arange(len(partly))) * _BLOCK)[units // _BLOCK])
        self.tops[blocks] = self.table[blocks].max(axis=1)

    def _squares(self, units: Array) -> Array:
        """Σ ‖x T‖² over the rows of each of the given units."""
        rows = units if self.width == 1 else (units[:, None] * self.width + np.arange(self.width)).ravel()
        squares = np.empty(len(rows))
        for start in range(0, len(rows), _BATCH):
            squares[start : start + _BATCH] = row_squares(self._images(rows[start : start + _BATCH]))
        return squares if self.width == 1 else squares.reshape(-1, self.width).sum(axis=1)

    def _images(self, rows: Array) -> Array:
        # `take` is the faster, but would copy a matrix that is not in C order.
        X = self.X
        X = X.take(rows, 0) if X.flags.c_contiguous else X.T.take(rows, 1).T if X.flags.f_contiguous else X[rows]
        return (self.gain.T.T @ X.T).T

    def _weighted(self, squares: Array, units: Any) -> Array:
        scores = squares + self.offset if self.offset else squares
        return scores if self.weights is None else scores * self.weights[units]

    def _blocked(self, values: Array, fill: float) -> Array:
        return np.pad(values, (0, -self.count % _BLOCK), constant_values=fill).reshape(-1, _BLOCK)


def _runs(blocks: Array, longest: int) -> list[Array]:
    """Sorted blocks in runs of neighbours, whose rows need no gathering."""
    starts = np.flatnonzero((np.diff(blocks, prepend=-2) > 1) | (blocks % longest == 0))
    return np.split(blocks, starts)[1:]


def _span(run: Array, width: int = 1) -> slice:
    return slice(run[0] * _BLOCK * width, (run[-1] + 1) * _BLOCK * width)


def _with_ends(blocks: Array) -> Array:
    """For each block, the real inner products of its first and its last row with all its rows."""
    return (blocks[:, None] @ blocks[:, _ENDS, :, None].conj())[..., 0].real  # faster than one thin product


def _radii(Y: Array) -> Array:
    """For each block, the largest distance of its rows from the chord between its first and its last."""
    blocks = Y.reshape(len(Y) // _BLOCK, _BLOCK, Y.shape[1])
    gaps = _CHORD @ blocks[:, _ENDS]
    gaps -= blocks
    return np.sqrt(row_squares(gaps.reshape(Y.shape)).reshape(-1, _BLOCK).max(axis=1))
