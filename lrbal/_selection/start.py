"""The fast start of a search: pivots under the constraints. Everything here is collective."""

import math

import numpy as np

from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.allowed import Allowed
from lrbal._selection.pivoting import greedy
from lrbal._selection.units import Units

_DEAREST = 500  # a cost beyond the cheapest at which the weight is still above underflow
# Computed modes differ this much between rank counts. Closer scores count as tied, mirror images too.
_TIE = 1e-10
_LEAST_NOVELTY = 1e-6  # of a copy of a pick; where all are copies, the largest still wins


def pivots(allowed: Allowed, count: int, or_fewer: bool = False) -> list[int]:
    """Of the modes, and once those are spanned, of the gramian's whole factor. `or_fewer` if no more fit.

    Under a budget they are as many as it buys, so each must leave enough for the others.
    """
    count, or_fewer = allowed.affordable_count(count), or_fewer or allowed.budget is not None
    units, budget, weights = allowed.units, allowed.budget, None
    if allowed.costs is not None:
        cheapest = units.layout.comm.min(allowed.costs[~allowed.closed].min(initial=np.inf))
        weights = np.exp(np.clip(cheapest - allowed.costs, -_DEAREST, 0))

    def further(X: Array, total: int, picks: list[int], weights: Array | None) -> list[int]:
        chosen: list[int] = []
        is_open = ~allowed.closed

        def too_dear() -> Array:
            return np.zeros_like(is_open) if budget is None else ~budget.leaving_enough(chosen, is_open, count)

        def excluded_by(pick: int) -> Array:
            near = allowed.too_near(pick)
            if budget is None:
                return near
            chosen.append(pick)
            is_open[near] = False
            return np.r_[near, np.flatnonzero(too_dear())] if len(chosen) >= len(picks) else near

        closed = allowed.closed if picks else allowed.closed | too_dear()
        options = {"closed": closed, "weights": weights, "excluded_by": excluded_by, "tie": _TIE}
        return greedy(X, total, units.layout, width=units.width, fixed=picks, **options)  # type: ignore[arg-type]

    picks = list(allowed.fixed)
    for X in (units.modes, units.factor):
        spanning = min(math.ceil(X.shape[1] / units.width), count)
        if len(picks) < spanning:
            picks = further(X, spanning, picks, weights)
    while len(picks) < count:  # the determinant alone would now gain most from copies of the first places
        novelty = _novelty(units, picks)
        more = further(units.factor, len(picks) + 1, picks, novelty if weights is None else novelty * weights)
        if len(more) == len(picks) and picks and or_fewer:
            break
        if len(more) == len(picks):
            raise allowed.too_few_fit(count, len(picks))
        picks = more
    return picks


def _novelty(units: Units, picks: list[int]) -> Array:
    """The square of what each unit's rows have beside those of the pick that is most like it, relatively."""
    size = units.width * units.factor.shape[1]
    rows = units.factor.reshape(units.layout.local, size)
    chosen = units.rows(units.factor, picks).reshape(len(picks), size)
    chosen = chosen / np.maximum(np.linalg.norm(chosen, axis=1, keepdims=True), 1e-300)
    squares = tall.row_squares(rows)
    shared = np.max(abs(rows @ chosen.conj().T), axis=1, initial=0) ** 2
    return np.maximum(squares - shared, _LEAST_NOVELTY * squares) / (units.layout.comm.max(squares.max(initial=0)) or 1)
