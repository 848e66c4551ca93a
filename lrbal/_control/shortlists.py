"""Shortlists for H2, which is too dear to ask of every candidate. Its gradient ranks them all, on all ranks.

A strong place gains less than the gradient says, and the best by the gradient are all alike. So a list has a varied
few of the best. Everything here is collective.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from lrbal._base import Array
from lrbal._control.h2 import Loops, LoopValue, Picks
from lrbal._parallel import tall
from lrbal._selection.relaxation import unit_rates
from lrbal._selection.search import Shortlist

_THINNED = 1000  # units, drawn by their merit, that the varied few are taken from
_MERIT_POWER = 0.25  # of the rate. A low one keeps the list wide, for precise sensors
_RADII, _NEAREST = 7, 2  # around a place: in each of so many balls the best is tried, and so are the nearest units
_NEIGHBOURHOOD, _JITTER = 1 / 16, 1.5  # of the farthest unit's distance; each sweep tries other radii
_SCENARIOS = 2  # the worst, each of which adds a list


class Shortlists:
    """For one kind of place."""

    def __init__(self, adjoint: bool) -> None:
        self._adjoint, self._seeds = adjoint, itertools.count(4300)

    def everywhere(self, count: int, loops: Loops, held: Picks) -> Shortlist:
        """All open units, or `count` of them."""
        return self._for_the_worst(partial(self._everywhere, count), loops, held)

    def nearby(self, loops: Loops, held: Picks) -> Shortlist:
        """The nearest open units, and the way down the gradient in steps of growing length."""
        return self._for_the_worst(self._nearby, loops, held)

    def _for_the_worst(self, listing: Callable[[LoopValue, Picks], Shortlist], loops: Loops, held: Picks) -> Shortlist:
        def shortlist(is_open: Array, others: list[int], replaced: int | None) -> Array:
            scenarios = loops.worst(held.replaced(self._adjoint, others), _SCENARIOS)
            lists = [listing(loop, left)(is_open, left[self._adjoint], replaced) for loop, left in scenarios]
            return np.unique(np.concatenate(lists))

        return shortlist

    def _everywhere(self, count: int, loop: LoopValue, held: Picks) -> Shortlist:
        rows = loop.rows[self._adjoint]
        units, costs = rows.allowed.units, rows.allowed.costs
        layout = units.layout

        def shortlist(is_open: Array, others: list[int], _replaced: int | None) -> Array:
            if layout.comm.count(is_open) <= count:
                return np.flatnonzero(is_open)
            slope, spread = loop.gradient(held.replaced(self._adjoint, others), self._adjoint) or (None, None)
            if slope is None or spread is None:
                slope = spread = np.eye(rows.local.shape[1])
            merits = _MERIT_POWER * np.log(unit_rates(units, rows.local, slope) + 1e-300) - (
                0 if costs is None else costs
            )
            merits[~is_open] = -np.inf
            drawn = np.unique(np.r_[layout.largest(merits, count), layout.drawn(merits, _THINNED, next(self._seeds))])
            seen, merits = (rows.of(drawn) @ spread).reshape(len(drawn), -1), layout.fetch(merits, drawn)
            return layout.own(drawn[layout.comm.decide(lambda: _varied(seen, merits, count))])

        return shortlist

    def _nearby(self, loop: LoopValue, held: Picks) -> Shortlist:
        rows = loop.rows[self._adjoint]
        units = rows.allowed.units
        layout, comm = units.layout, units.layout.comm
        at = (
            units.factor.reshape(layout.local, units.width * units.factor.shape[1])
            if units.coords is None
            else units.coords
        )

        def shortlist(is_open: Array, others: list[int], replaced: int | None) -> Array:
            if comm.count(is_open) <= 2 * (_NEAREST + _RADII) or replaced is None:
                return np.flatnonzero(is_open)
            distances = np.sqrt(tall.row_squares(at - layout.fetch(at, [replaced])))
            distances = np.where(is_open & np.isfinite(distances), distances, np.inf)
            found = [nearest := layout.largest(-distances, _NEAREST)]
            gradient = loop.gradient(held.replaced(self._adjoint, [*others, replaced]), self._adjoint)
            if gradient is not None and len(nearest):
                rates = unit_rates(units, rows.local, gradient[0])
                reach = _NEIGHBOURHOOD * comm.max(distances[distances < np.inf].max(initial=0)) or 1
                first = comm.min(distances[distances > 0].min(initial=reach))
                jitter = np.random.default_rng(next(self._seeds)).uniform(1, _JITTER, _RADII)
                for radius in np.geomspace(2 * first, max(reach, 8 * first), _RADII) * jitter:
                    found.append(layout.largest(np.where(distances <= radius, rates, -np.inf), 1))
            return layout.own(np.concatenate(found))

        return shortlist


def _varied(seen: Array, merits: Array, count: int) -> Array:
    """Each has the most merit for its angle from those before it."""
    directions = seen / np.maximum(np.sqrt(tall.row_squares(seen)), 1e-300)[:, None]
    gaps, order = np.ones(len(seen)), []
    merits = merits.copy()
    for _ in range(min(count, len(seen))):
        order.append(int(np.argmax(merits + np.log(gaps + 1e-8))))
        cosines = np.minimum(abs(directions @ directions[order[-1]].conj()), 1)
        gaps, merits[order[-1]] = np.minimum(gaps, np.sqrt(1 - cosines**2)), -np.inf
    return np.array(order)
