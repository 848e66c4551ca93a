"""Differential equations that stand alone: put there for a boundary, or real states? Everything here is collective.

Such an equation says only x' = rate·x, as a gust, a bias or a node without links does too. What tells a boundary is
the trace that it has left in the mesh: a link in a mass matrix, a column that completes its neighbours' stencils, or
the gap in those stencils where the column was. That is read from rates and patterns, which have no equation's unit.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lrbal._backends.operators import Sparse
from lrbal._base import Array
from lrbal._model.links import Graph, Links
from lrbal._model.stencils import Stencils

_MARKS = (1, -1, 0)  # the rates of the rows that codes write
_SAME = 1e-9  # a relative difference that is only rounding
_SEVERAL, _MANY = 4, 16  # rows alike that are hardly a coincidence, and that are none
_SHORTEST_EDGE = 0.5  # times the root of the number of nodes
_BESIDE_A_GUST = 1 / 3  # of a gap: what a boundary's column may leave of it there
_GAPS_A_STATE, _MOST_GAPS_A_STATE = 1.25, 4  # that a boundary state leaves with linear elements, and with any
_ALIKE, _CORNER = 2.25, 25  # ratios of rates or of masses: between neighbours on a graded mesh, and in its corner


class Odds(IntEnum):
    """That a row is a boundary."""

    REAL = 0
    POSSIBLE = 1
    LIKELY = 2
    SURE = 3


class _Style(NamedTuple):
    """Rows that one code may have written."""

    rows: Array
    mark: int | None  # their rate, if that is one of the marks


class LoneRows:
    """`lone` are the rows in question, `known` the boundaries that are beyond doubt, and `mesh` all the others."""

    def __init__(self, graph: Graph, lone: Array, known: Array, mesh: Array) -> None:
        self._graph, self._lone, self._known, self._mesh, self._count = graph, lone, known, mesh, graph.comm.count
        self._moving = mesh & (graph.E.diagonal != 0)
        self._has_mass = 2 * self._count(self._moving & (graph.E.in_row > 0)) > self._count(self._moving)
        self._feeds = graph.A.summed(mesh, True) > 0
        self._is_bare = graph.pull == 0  # and not a whole row with a penalty
        self._speeds = abs(graph.rates - graph.at_rest)
        self._stencils = Stencils(graph, mesh, ~mesh & ~known)
        self._by_weights = self._linked_by_weights()
        self._odds = np.zeros(len(lone), int)

    def odds(self) -> Array:
        graph, odds, styles = self._graph, self._odds, self._styles()
        if not graph.is_mesh(self._mesh):
            for rows, mark in styles:
                odds[rows] = Odds.POSSIBLE if mark in (1, -1) and self._count(rows) >= _SEVERAL else Odds.REAL
            return odds
        by_weights = self._by_weights & ~(self._feeds & self._stencils.effect_of(self._lone).added)
        for rows, _ in styles:
            odds[rows & (by_weights | self._has_mass & (graph.E.in_column > 0))] = Odds.SURE
        for rows, mark in styles:
            self._weigh_feeders(rows & self._feeds & ~self._sure, mark)
        gaps = self._stencils.gaps(self._sure)
        for style in styles:
            self._weigh_unlinked(style, gaps)
        for style in styles:
            self._settle(style)
        return odds

    @property
    def _sure(self) -> Array:
        return self._odds == Odds.SURE

    def _styles(self) -> list[_Style]:
        """The rows with each marking rate, and each cluster of other rates; the most numerous first."""
        graph, rest, styles = self._graph, self._lone, []
        for mark in _MARKS:
            styles.append(_Style(self._lone & (abs(graph.rates - mark) <= _SAME * abs(mark)), mark))
            rest = rest & ~styles[-1].rows
        self._unmarked = rest
        levels = np.floor(np.log(np.maximum(self._speeds, 1e-300)) / np.log(_ALIKE))
        for side in (rest & (graph.rates.real > graph.at_rest), rest & (graph.rates.real <= graph.at_rest)):
            taken = np.unique(graph.model.states.gather(np.unique(levels[side | self._moving])))
            clusters = np.split(taken, 1 + np.flatnonzero(np.diff(taken) > 2))
            styles += [_Style(side & np.isin(levels, cluster), None) for cluster in clusters]
        # The same penalty in A and in E gives the rate ±1. Any other whole row is a heavy state, or one in odd units.
        penalised = [_Style(rows & ~self._is_bare, mark) for rows, mark in styles if mark]
        styles = [_Style(rows & self._is_bare, mark) for rows, mark in styles]
        styles += [style for style in penalised if self._count(style.rows) > 1 or style.mark != graph.at_rest]
        return sorted((style for style in styles if self._count(style.rows)), key=lambda own: -self._count(own.rows))

    def _linked_by_weights(self) -> Array:
        """The weights may be the mass matrix as it was before the rows were replaced."""
        weights = self._graph.model.geometry.weights
        if not isinstance(weights, Sparse) or weights.is_diagonal:
            return np.zeros_like(self._lone)
        links = Links(weights).summed(np.ones(len(self._lone)))
        return self._lone & (links > 0) & (links <= 2 * self._stencils.most_links)

    def _weigh_feeders(self, rows: Array, mark: int | None) -> None:
        """Those that drive the mesh, unless a boundary has been found in another style."""
        graph, odds, stencils = self._graph, self._odds, self._stencils
        if not self._count(rows) or self._count(self._known | self._sure) >= min(self._count(rows), 2):
            return
        closing, added = stencils.effect_of(rows)
        if stencils.most_links > 2:  # a row with a penalty still has its links along the wall
            closing &= self._is_bare | (graph.A.summed(rows) > 0)
        found = self._odds_of_closing(closing, mark)
        if found and self._count(closing):
            closing |= stencils.effect_of(rows & ~closing, _BESIDE_A_GUST).closing & self._is_bare
        odds[closing] = found
        unclear = rows & ~closing & ~stencils.effect_of(rows & ~closing).added
        if found == Odds.SURE:
            odds[unclear] = Odds.POSSIBLE
        elif mark is not None and self._count(unclear) >= _SEVERAL and not self._count(added):
            odds[rows] = Odds.LIKELY  # on stencils that keep no constant, as a beam's
        elif mark is not None:
            odds[unclear] = Odds.POSSIBLE

    def _odds_of_closing(self, rows: Array, mark: int | None) -> Odds:
        """They are a boundary if there are enough for an edge, and they lie at one."""
        graph, count, is_marked = self._graph, self._count(rows), mark is not None
        is_disturbed = self._count(rows & (graph.disturbed > 0)) > 0
        if (mark == graph.at_rest and is_disturbed) or self._leak_like_the_rest(rows, mark):
            return Odds.POSSIBLE if is_marked else Odds.REAL
        is_long = count >= max(_SEVERAL, _SHORTEST_EDGE * self._count(self._mesh) ** 0.5)
        are_ends = count > 1 and (is_marked or not is_disturbed or self._have_kept_their_diagonal(rows))
        is_at_an_edge = self._stencils.are_at_an_edge(rows, is_long)
        if is_at_an_edge and (is_long or are_ends):
            return Odds.SURE
        if is_marked and count >= _MANY:
            return Odds.LIKELY
        return Odds.POSSIBLE if is_marked or is_at_an_edge or count > 1 else Odds.REAL

    def _weigh_unlinked(self, style: _Style, gaps: Array) -> None:
        """Those that drive nothing, and that no output singles out."""
        graph, odds = self._graph, self._odds
        rest = style.rows & ~self._feeds & ~self._sure
        odds[rest & (graph.A.summed(self._sure) > 0)] = Odds.SURE  # a corner with a penalty
        rows = rest & self._is_bare & ~self._weighed_apart(style.rows)
        alike = self._feeds & self._is_bare & (self._unmarked if style.mark is None else style.rows)
        best = graph.largest(odds, alike)
        sides = alike & (odds == best) & (best > Odds.REAL)
        corners = rows & ((graph.read == 0) | (not self._count(sides & (graph.read == 0))))
        if self._are_corners(corners, sides):
            odds[corners] = best
        else:
            odds[rows & (graph.read == 0)] = self._odds_by_gaps(rows & (graph.read == 0), style.mark, gaps)

    def _odds_by_gaps(self, rows: Array, mark: int | None, gaps: Array) -> Odds:
        """They are a boundary if there are as many as the gaps call for, and no other boundary explains those."""
        count, missing = self._count(rows), self._count(gaps)
        explained = self._count((self._known | self._sure) & ~self._feeds)
        if not count or not missing or explained >= max(missing / _MOST_GAPS_A_STATE, min(count, 2)):
            return Odds.REAL
        if self._leak_like_the_rest(rows, mark):
            return Odds.REAL if mark is None else Odds.POSSIBLE
        is_enough = count * (_MOST_GAPS_A_STATE if count >= _MANY else _GAPS_A_STATE) >= missing
        fits = is_enough and count <= missing * self._stencils.most_links / 2
        are_ends = count > 1 and (count == missing or self._has_mass) and self._are_numbered_beside(rows, gaps)
        if are_ends or (fits and count >= _SEVERAL) or (count == missing > 1 and self._have_kept_their_diagonal(rows)):
            return Odds.SURE
        # A bare 1 in A alone is a mark too. In another unit it is lost, and the rows then get a warning.
        is_marked = mark is not None or not self._count(rows & (abs(self._graph.A.diagonal) != 1))
        if is_marked and self._has_mass and (self._graph.is_structure or (mark is None and count > 1)):
            return Odds.SURE
        if is_marked and (
            count >= _MANY or (is_enough and count >= _SEVERAL) or (self._has_mass and fits and count > 1)
        ):
            return Odds.LIKELY
        return Odds.POSSIBLE if is_marked or is_enough or self._has_mass else Odds.REAL

    def _settle(self, style: _Style) -> None:
        """A code writes all its boundaries in one style, so beside those the others are real."""
        for part in (style.rows & self._feeds, style.rows & ~self._feeds):
            if not self._count(part & self._sure) and self._count(self._known | self._sure) > 1:
                self._odds[part] = Odds.REAL
        if style.mark == 1 and not self._graph.at_rest:  # but a mode that grows at just this rate is hard to believe
            self._odds[style.rows] = np.maximum(self._odds[style.rows], Odds.POSSIBLE)

    def _are_corners(self, rows: Array, sides: Array) -> bool:
        """These drive only other boundary states, whose rows were replaced. They have less mass than the sides."""
        if self._count(self._by_weights) or self._count(sides) < max(_SEVERAL, self._count(rows)):
            return False
        return self._are_within(rows, sides, _CORNER)

    def _have_kept_their_diagonal(self, rows: Array) -> bool:
        return self._are_within(rows, self._moving, _ALIKE)

    def _are_within(self, rows: Array, others: Array, faster: float) -> bool:
        """Whether they are about as fast as the others, or up to so many times `faster`."""
        (low, high), (lowest, highest) = self._range(rows), self._range(others)
        return lowest / _ALIKE <= low and high <= highest * faster

    def _leak_like_the_rest(self, rows: Array, mark: int | None) -> bool:
        """Whether they only leak as the other nodes do, and so are nodes of a network that happen to have no links."""
        if self._has_mass or mark == self._graph.at_rest:
            return False
        (low, high), leaks = self._range(rows), abs(self._stencils.rates - self._graph.at_rest)
        alike = self._moving & (leaks >= low / _ALIKE) & (leaks <= high * _ALIKE)
        return 2 * self._count(alike) > self._count(self._moving)

    def _weighed_apart(self, rows: Array) -> Array:
        """Those that count for more than any node of the mesh, where others of their style do not."""
        heavy = rows & (self._graph.weighed > _ALIKE * self._graph.largest(self._graph.weighed, self._mesh))
        return heavy & (self._count(rows & ~heavy) > 1)

    def _are_numbered_beside(self, rows: Array, gaps: Array) -> bool:
        """As the two ends of a rod are."""
        states = self._graph.model.states
        indices = states.gather(states.indices()[rows])
        return bool(np.all(states.fetch(gaps, indices - 1) | states.fetch(gaps, indices + 1)))

    def _range(self, rows: Array) -> tuple[float, float]:
        """Of their speeds."""
        return float(self._graph.comm.min(self._speeds[rows].min(initial=np.inf))), self._graph.largest(
            self._speeds, rows
        )
