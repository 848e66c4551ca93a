"""Greedy selection of rows: the pivots of Businger and Golub (1965), then D-optimal oversampling.

Both take the row x with the largest ‖x T‖. At first T spans what the chosen rows do not. Once they
span everything, T T* is the inverse of their Gram matrix. Either way a pick lowers every ‖x T‖² by
|x d|² for some direction d, so a block of rows whose old maximum is below the best can be left alone,
and caught up later with one matrix product.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from lrbal._base import EPS, Array, InputError, as_numbers, require_count
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.layout import Layout
from lrbal._parallel.tall import row_squares

_BLOCK_ENTRIES = 2**17
# Downdated scores are recomputed once they have fallen this far, so they are good to about _SLACK.
_CANCELLATION, _SLACK = 1e-6, 1e-8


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
    with np.errstate(over="ignore", invalid="ignore"):
        scores = _Scores(X, width, gain, closed, weights)
    largest = comm.max(scores.largest())
    if not 1e-150 < largest < 1e150 and (
        size := comm.max(float(np.nan_to_num(abs(X), nan=np.inf, posinf=np.inf).max(initial=0)))
    ):
        if size == np.inf:
            raise InputError("the modes contain NaN or infinity; check how they were computed.")
        scores = _Scores(X := X / size, width, gain, closed, weights)

    picks: list[int] = []
    while len(picks) < count:
        pick = fixed[len(picks)] if len(picks) < len(fixed) else scores.best(layout, tie)
        if pick is None:
            break
        rows = layout.fetch(X.reshape(-1, width, X.shape[1]) if width > 1 else X[:, None], [pick])[0]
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


class _Gain:
    """T and the directions d, the same on every rank."""

    def __init__(self, size: int, dtype: Any) -> None:
        self.basis, self.rank = np.eye(size, dtype=dtype), 0  # the first `rank` columns span the chosen rows
        self.T, self.directions = self.basis, self.basis[:, :0]
        self.oversampling = False
        self._rows: list[Array] = []

    def is_new(self, row: Array) -> bool:
        """Whether its residual is above rounding. Judged entry by entry, as the columns may be graded."""
        return bool(la.norm(row @ self.T) > 16 * np.sqrt(len(row)) * EPS * la.norm(abs(row) @ abs(self.T)))

    def add(self, row: Array) -> None:
        self._rows.append(row)
        y = row @ self.T
        if self.oversampling:
            direction = self.T @ y.conj() / np.sqrt(1 + la.norm(y) ** 2)
            self.directions = np.column_stack([self.directions, direction])
            self._invert()
        elif self.is_new(row):
            # Reflecting onto the largest entry keeps small columns accurate.
            order = np.argsort(-abs(y), kind="stable")
            self.basis[:, self.rank :] = (
                self.T[:, order] @ np.linalg.qr(y[order, None].conj(), mode="complete")[0]
            )
            self.rank += 1
            self.T, self.directions = self.basis[:, self.rank :], self.basis[:, : self.rank]
            if self.rank == len(row):
                self.oversample()

    def oversample(self) -> None:
        self.oversampling, self.directions = True, self.basis[:, :0]
        self._invert()

    def _invert(self) -> None:
        self.T = span = self.basis[:, : self.rank]
        if self.rank:
            R = np.linalg.qr(np.array(self._rows) @ span, mode="r")
            self.T = la.solve_triangular(R, span.T, trans="T").T


class _Scores:
    """‖x T‖² of this rank's units, each block as of the last time it mattered. Closed units have −∞."""

    def __init__(
        self, X: Array, width: int, gain: _Gain, closed: Array | None, weights: Array | None
    ) -> None:
        self.X, self.width, self.gain, self.weights = X, width, gain, weights
        self.size = max(_BLOCK_ENTRIES // (X.shape[1] * width), 16)
        self.squares = self._per_unit(row_squares(X))
        self._largest = float(np.nan_to_num(self.squares.max(initial=0), nan=np.inf, posinf=np.inf))
        if closed is not None:
            self.squares[closed] = -np.inf
        starts = np.arange(0, len(self.squares), self.size)
        self.tops = np.maximum.reduceat(self._weighted(self.squares, slice(None), 0), starts)
        self.exact_tops = self.tops.copy()
        self.applied = np.zeros(len(starts), int)  # how many directions each block has seen
        self.offset = 0

    def largest(self) -> float:
        return self._largest

    def close(self, units: Any) -> None:
        self.squares[units] = -np.inf

    def best(self, layout: Layout, tie: float) -> int | None:
        """The global index of the best open unit."""
        if self.gain.oversampling and not self.offset:
            # The determinant now grows by the factor 1 + ‖x T‖², and the old scores bound nothing.
            self.offset, self.tops[:], self.exact_tops[:] = 1, np.inf, np.inf
        best, fresh = -np.inf, []
        for block in np.argsort(-self.tops).tolist():
            if self.tops[block] < best * (1 - _SLACK) or self.tops[block] == -np.inf:
                break
            best = max(best, self._refresh(block))
            fresh.append(block)
        # The few within rounding of the best are scored afresh, so that history does not decide.
        finalists = [
            self._finalists(block, best)
            for block in fresh
            if -np.inf < self.tops[block] >= best * (1 - _SLACK)
        ]
        units, scores = (np.concatenate(part) for part in zip((np.empty(0, int), np.empty(0)), *finalists))
        best = layout.comm.max(float(scores.max(initial=-np.inf)))
        if best == -np.inf:
            return None
        tied = layout.start + units[scores >= best * (1 - tie)]
        return int(layout.comm.min(int(tied.min(initial=layout.size))))

    def _refresh(self, block: int) -> float:
        units = slice(block * self.size, (block + 1) * self.size)
        rows, squares = self.X[units.start * self.width : units.stop * self.width], self.squares[units]
        pending, T = self.gain.directions[:, self.applied[block] :], self.gain.T
        self.applied[block] = self.gain.directions.shape[1]
        top = -1.0
        if pending.shape[1] < T.shape[1] and self.exact_tops[block] < np.inf:
            squares -= self._squares(rows, pending)
            top = self._weighted(squares, units, self.offset).max()
        if top < _CANCELLATION * self.exact_tops[block]:
            np.copyto(squares, self._squares(rows, T), where=squares > -np.inf)
            top = self.exact_tops[block] = self._weighted(squares, units, self.offset).max()
        self.tops[block] = top
        return top

    def _finalists(self, block: int, best: float) -> tuple[Array, Array]:
        here = slice(block * self.size, (block + 1) * self.size)
        units = here.start + np.flatnonzero(
            self._weighted(self.squares[here], here, self.offset) >= best * (1 - _SLACK)
        )
        rows = self.X[(units[:, None] * self.width + np.arange(self.width)).ravel()]
        return units, self._weighted(self._squares(rows, self.gain.T), units, self.offset)

    def _squares(self, rows: Array, M: Array) -> Array:
        return self._per_unit(row_squares(rows @ M))

    def _per_unit(self, values: Array) -> Array:
        return values if self.width == 1 else values.reshape(-1, self.width).sum(axis=1)

    def _weighted(self, squares: Array, units: Any, offset: int) -> Array:
        scores = squares + offset if offset else squares
        return scores if self.weights is None else scores * self.weights[units]
