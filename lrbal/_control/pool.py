"""Shortlists for an aim that is too dear to ask of every candidate. Everything here is collective."""

import numpy as np

from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.pivoting import greedy
from lrbal._selection.places import Choice
from lrbal._selection.search import Shortlist

# A pool has further pivots, which are likely to be good, and all other candidates or a sample of them.
_PIVOTS_A_PLACE, _SAMPLE = 8, 4000
_SPREAD_OUT = 400  # of them are put in an order that covers the others
# A candidate counts with this power of its size. A low one keeps the covering wide, for precise sensors.
_SIZE_POWER = 0.5
_BETWEEN = 7  # neighbours of a place that are tried, beyond its two nearest
_NEIGHBOURHOOD, _JITTER = 1 / 8, 1.5  # the share of the pool that they come from; each sweep tries other ones


class Pool:
    """The `units` of one kind that may be tried, and their `rows`, on every rank. The first ones are the pivots."""

    def __init__(self, pivots: Choice, rows: Array, rng: np.random.Generator) -> None:
        allowed, units, picks = pivots.allowed, pivots.units, pivots.picks
        self._layout, self._rng = units.layout, rng
        likely = min(_PIVOTS_A_PLACE * len(picks), units.layout.size)
        good = greedy(units.modes, likely, units.layout, width=units.width, closed=allowed.closed)
        self.units = np.array(list(dict.fromkeys([*picks, *good, *allowed.sample(_SAMPLE, seed=43).tolist()])))
        gathered = units.readings.layout.fetch(rows, units.members(self.units))
        self.rows = dict(zip(self.units.tolist(), np.split(gathered, units.ends(self.units)[:-1])))
        features = units.rows(units.factor, self.units).reshape(len(self.units), -1)
        self._at = features if units.coords is None else units.layout.fetch(units.coords, self.units)
        self._covering = units.layout.comm.decide(lambda: _covering_order(features))

    def everywhere(self, count: int) -> Shortlist:
        """All open ones, or `count` that stand for them: the most distinct, and others by chance."""

        def shortlist(is_open: Array, _replaced: int | None) -> Array:
            free = self._layout.fetch(is_open, self.units)
            if np.count_nonzero(free) <= count:
                return self._own(np.flatnonzero(free))
            sure, others = np.split(self._covering[free[self._covering]], [3 * count // 4])
            return self._own(np.r_[sure, self._rng.permutation(others[:count])[: count - len(sure)]])

        return shortlist

    def around(self, is_open: Array, replaced: int | None) -> Array:
        """The two nearest open ones, and some at growing distances."""
        found = np.flatnonzero(self._layout.fetch(is_open, self.units))
        if len(found) <= 2 * (2 + _BETWEEN):
            return self._own(found)
        distances = np.linalg.norm(self._at[found] - self._at[self.units == replaced], axis=1)
        between = np.geomspace(2, len(found) * _NEIGHBOURHOOD, _BETWEEN) * self._rng.uniform(1, _JITTER, _BETWEEN)
        return self._own(found[np.argsort(distances, kind="stable")[np.r_[0, 1, between].astype(int)]])

    def _own(self, positions: Array) -> Array:
        units = np.unique(self.units[positions]) - self._layout.start
        return units[(units >= 0) & (units < self._layout.local)]


def _covering_order(features: Array) -> Array:
    """Each is the farthest, by angle, from those before it. So any first few stand for all."""
    sizes = np.sqrt(tall.row_squares(features))
    directions = features / np.maximum(sizes, 1e-300)[:, None]
    gaps, order = np.ones(len(features)), []
    for _ in range(min(_SPREAD_OUT, len(features))):
        order.append(int(np.argmax(gaps * sizes**_SIZE_POWER + 1e-300 * gaps)))
        cosines = np.minimum(abs(directions @ directions[order[-1]].conj()), 1)
        gaps = np.minimum(gaps, np.sqrt(1 - cosines**2))
        gaps[order[-1]] = -1
    return np.array(order)
