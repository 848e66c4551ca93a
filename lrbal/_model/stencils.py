"""The traces that a boundary leaves in the stencils of a mesh. Everything here is collective.

A constant field changes at a rate that is smooth over the mesh, wherever the stencils are whole. A row that has lost
the column of a boundary state has a *gap* in that rate, and a column that was added for a gust makes a bump.
"""

from typing import NamedTuple

import numpy as np

from lrbal._base import Array
from lrbal._model.links import Graph, quotient

_GAP = 0.02  # of a row's diagonal: what its sum must lack beside its neighbours' sums
_CLOSED = 1 / 8  # of a gap: what is left of it with the column that belongs there
_ROUNDING = 1e-9


class Effect(NamedTuple):
    """Masks of columns."""

    closing: Array  # those that close a gap
    added: Array  # those that stand beside stencils which are whole without them


class Stencils:
    """Of the rows of the `mesh`, which the `lone` states may drive. Arrays hold this rank's states."""

    def __init__(self, graph: Graph, mesh: Array, lone: Array) -> None:
        self._graph, self._mesh, self._lone = graph, mesh, lone
        self._moving = mesh & (graph.E.diagonal != 0)
        masses = graph.E.matrix(np.ones((len(mesh), 1)))[:, 0]
        masses = np.where(abs(masses) > _GAP * abs(graph.E.diagonal), masses, graph.E.diagonal)
        self._per_mass = quotient(1.0 * self._moving, masses)
        self._links = graph.A.summed(mesh)
        self.most_links = graph.largest(self._links, mesh)
        self.rates = self._rates_of(np.ones_like(mesh))

    def effect_of(self, columns: Array, left: float = _CLOSED) -> Effect:
        """A column closes a gap if it leaves only this share of it."""
        A = self._graph.A
        alone = self._rates_of(~self._lone | columns)  # without the other lone states, which may be gusts
        with_them = A.summed(np.minimum(self._roughness(self.rates), self._roughness(alone)), True)
        without = A.summed(self._roughness(self._rates_of(~columns)), True)
        size = A.weighed(abs(self._per_mass), True)
        is_closed = with_them + _ROUNDING * size < left * np.minimum(without, size)
        is_its_own_gap = 2 * left * without < size
        return Effect(columns & is_closed & is_its_own_gap, columns & (without <= with_them + _ROUNDING * size))

    def gaps(self, walls: Array) -> Array:
        """The rows that lack something, with the columns of the `walls`, and with or without the other lone ones."""
        return self._gaps_in(self.rates) & self._gaps_in(self._rates_of(~self._lone | walls))

    def are_at_an_edge(self, columns: Array, is_long: bool) -> bool:
        """Whether the states that they drive have fewer links than those further in, and on a long edge form a line."""
        A, count = self._graph.A, self._graph.comm.count
        fed = self._mesh & (A.summed(columns) > 0)
        is_outer = fed & (A.mean_around(self._links, self._mesh & ~fed) > self._links)
        if not is_long:
            return count(columns) <= count(is_outer) == count(fed)
        return 3 * count(is_outer & (A.summed(fed) > 0)) > 2 * count(fed)

    def _rates_of(self, constant: Array) -> Array:
        return self._graph.A.matrix(1.0 * constant[:, None])[:, 0] * self._per_mass

    def _roughness(self, rates: Array) -> Array:
        return abs(rates - self._graph.A.mean_around(rates, self._moving)) * self._moving

    def _gaps_in(self, rates: Array) -> Array:
        graph, gaps = self._graph, np.zeros_like(self._moving)
        least = _GAP * abs((graph.A.diagonal - graph.at_rest * graph.E.diagonal) * self._per_mass)
        for _ in range(2):  # the second time, beside the neighbours that are whole
            gaps |= (graph.A.mean_around(rates, self._moving & ~gaps) - rates).real > least
        return gaps & self._moving
