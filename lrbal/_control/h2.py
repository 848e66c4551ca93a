"""The aim of the least closed-loop H2 norm, on a small plant. Each candidate costs a Riccati equation."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from lrbal._base import Array
from lrbal._control.lqg import Design, Regulator
from lrbal._control.riccati import NoSolution, growth
from lrbal._control.small_plant import Plant
from lrbal._gramians.projection.small_system import balance_small
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._selection.aim import Aim, Sweeps
from lrbal._selection.allowed import Allowed
from lrbal._selection.worst import after_failure, worst_of

Picks = Pair[list[int]]

_REMEMBERED_ENTRIES = 5e6  # of the Riccati solutions that are kept
_STABILISING = 1e-2  # the weight of an average candidate, beside places that cannot stabilise the plant


@dataclass(frozen=True)
class Rows:
    """The whitened ones of all candidates of one kind, arranged by their units."""

    allowed: Allowed
    local: Array

    def of(self, picks: ArrayLike) -> Array:
        """One below the other, on every rank. Collective."""
        return self.allowed.units.stacked(self.local, picks)

    @cached_property
    def average(self) -> Array:
        """Rows that see as much as all open units do on average. Collective."""
        units, is_open = self.allowed.units, np.repeat(~self.allowed.closed, self.allowed.units.width)
        return tall.triangle(self.local[is_open], units.layout.comm) / np.sqrt(max(self.allowed.open_count(), 1))


@dataclass
class LoopValue:
    """−log H2² for places of both kinds. Its methods are collective.

    A side's Riccati equation does not depend on the other's, so each rank keeps those that it has solved.
    """

    plant: Plant
    rows: Pair[Rows]
    comm: Comm
    penalty: float  # for a kind of place that cannot stabilise the plant; the other kind's own cost then counts
    maps: Pair[Array] | None = None  # take the rows to `plant`, if they are on a larger one
    _known: dict[tuple[bool, frozenset[int]], Regulator | None] = field(default_factory=dict, init=False)

    def __call__(self, picks: Picks) -> float:
        return self.of_each([picks])[0]

    def of_each(self, tries: list[Picks]) -> list[float]:
        """The ranks share them out."""
        rows = each_side(lambda side: self._by_unit({unit for picks in tries for unit in picks[side]}, side))

        def value(picks: Picks) -> float:
            regulators = each_side(lambda side: self._regulator(side, picks[side], rows[side]))
            failing = sum(bool(picks[side]) and regulators[side] is None for side in SIDES)
            return -float(np.log(max(Design(self.plant, regulators).cost(), 1e-300))) - self.penalty * failing

        return self.comm.in_turns(value, tries)

    def gradient(self, picks: Picks, adjoint: bool) -> tuple[Array, Array] | None:
        """For the row r of a further place, ‖r S‖² is the rate at which a weak one lowers H2², and r U is what it sees
        of the error that is left. Returns S and U, or None if even all candidates together give no solution.
        """
        rows = each_side(lambda side: self._by_unit(set(picks[side]), side))
        own = self._mapped(self.rows[adjoint].of(picks[adjoint]), adjoint)

        def with_further(further: Array) -> tuple[Array, Array] | None:
            other = self._regulator(not adjoint, picks.opposite(adjoint), rows.opposite(adjoint))
            regulator = self._solved(np.vstack([own, further]), adjoint)
            if regulator is None:
                return None
            design = Design(self.plant, Pair(other, other).replaced(adjoint, regulator))
            return self._root(design.rates(adjoint), adjoint), self._root(regulator.spread(), adjoint)

        if found := self.comm.decide(lambda: with_further(np.zeros((1, own.shape[1])))):
            return found
        average = _STABILISING**0.5 * self._mapped(self.rows[adjoint].average, adjoint)
        return self.comm.decide(lambda: with_further(average))

    def with_rows(self, rows: Array, adjoint: bool) -> tuple[float, Array]:
        """H2² with only these rows, and S as in `gradient`. Not collective."""
        rows = self._mapped(rows, adjoint)
        regulator = self._solved(tall.triangle(rows, Comm()), adjoint)
        if regulator is None:
            return np.inf, np.empty((0, 0))
        design = Design(self.plant, Pair(None, None).replaced(adjoint, regulator))  # type: ignore[arg-type]
        return design.cost(), self._root(design.rates(adjoint), adjoint)

    def on_leading_modes(self, is_balanced: bool, stable: int) -> "LoopValue":
        """A cheaper one. `is_balanced` says that the plant's first modes are its most important ones."""
        modes = self.comm.decide(lambda: _leading_modes(self.plant, is_balanced, stable))
        if modes is None:
            return self
        plant, maps = self.plant.projected(modes)
        return replace(self, plant=plant, maps=maps)

    def _mapped(self, rows: Array, adjoint: bool) -> Array:
        return rows if self.maps is None else rows @ self.maps[adjoint]

    def _root(self, M: Array, adjoint: bool) -> Array:
        root = tall.hermitian_root(M)
        return root if self.maps is None else self.maps[adjoint] @ root

    def _by_unit(self, units: set[int], adjoint: bool) -> dict[int, Array]:
        rows = self._mapped(self.rows[adjoint].of(sorted(units)), adjoint) if units else np.empty(0)
        return dict(zip(sorted(units), np.split(rows, max(len(units), 1))))

    def _regulator(self, adjoint: bool, picks: list[int], rows: dict[int, Array]) -> Regulator | None:
        if not picks:
            return None
        known, key = self._known, (adjoint, frozenset(picks))
        if key not in known:
            known[key] = self._solved(np.vstack([rows[unit] for unit in sorted(picks)]), adjoint)
        known[key] = known.pop(key)  # the least recent stays first
        if len(known) > 2 + _REMEMBERED_ENTRIES / max(self.plant.size, 1) ** 2:
            del known[next(iter(known))]
        return known[key]

    def _solved(self, rows: Array, adjoint: bool) -> Regulator | None:
        try:
            return Regulator(self.plant, rows, adjoint)
        except NoSolution:
            return None


class H2(Aim):
    """For one kind of place, while the other kind is `held`. The kinds take turns after each sweep."""

    sweeps = Sweeps(most=1)

    def __init__(self, loop: LoopValue, held: Picks, adjoint: bool) -> None:
        self._loop, self._held, self._adjoint = loop, held, adjoint

    def value(self, picks: list[int]) -> float:
        return self._loop(self._held.replaced(self._adjoint, picks))

    def gains(self, picks: list[int], among: Array) -> Array:
        layout = self._loop.rows[self._adjoint].allowed.units.layout
        asked = Layout.of(len(among), layout.comm)
        tries = [
            self._held.replaced(self._adjoint, [*picks, unit]) for unit in asked.gather(layout.start + among).tolist()
        ]
        return np.array(self._loop.of_each(tries))[asked.mine]


@dataclass(frozen=True)
class Loops:
    """The worst value of several plants, each from its reference, after any failure of a sensor. It is collective."""

    each: list[LoopValue]
    references: list[float]
    failures: int

    def __call__(self, picks: Picks) -> float:
        adjoint = not picks.direct
        return self.aim(picks, adjoint).value(picks[adjoint])

    def aim(self, held: Picks, adjoint: bool) -> Aim:
        """For one kind of place, while the other kind is held."""
        comm = self.each[0].comm
        if not adjoint:
            return worst_of([H2(loop, held, False) for loop in self.each], self.failures, comm, self.references)
        scenarios = self._scenarios(held)
        aims = [H2(self.each[number], left, True) for number, left in scenarios]
        return worst_of(aims, 0, comm, [self.references[number] for number, _ in scenarios])

    def worst(self, picks: Picks, count: int) -> list[tuple[LoopValue, Picks]]:
        """So many plants, each with the places that are left."""
        scenarios = self._scenarios(picks)
        if len(scenarios) > count:
            scenarios.sort(key=lambda scenario: self.each[scenario[0]](scenario[1]) - self.references[scenario[0]])
        return [(self.each[number], left) for number, left in scenarios[:count]]

    def _scenarios(self, picks: Picks) -> list[tuple[int, Picks]]:
        lefts = after_failure(picks.direct, self.failures if len(picks.direct) > 1 else 0)
        return [(number, picks.replaced(False, left)) for number in range(len(self.each)) for left in lefts]


def _leading_modes(plant: Plant, is_balanced: bool, stable: int) -> Pair[Array] | None:
    """The unstable modes, and so many of the most important others. None if the plant is hardly larger."""
    if plant.size <= 1.25 * (stable + plant.unstable):
        return None
    if is_balanced:
        leading = np.eye(plant.size)[:, : stable + plant.unstable]
        return Pair(leading, leading)
    A = plant.off_the_axis()
    pole = np.sort(abs(growth(la.eigvals(A), plant.dt)))[stable]
    small = balance_small(A, Pair(plant.W, plant.Q), Pair(False, False), pole, bool(plant.dt), None)
    grows = small.growing > 0.5
    if np.count_nonzero(grows) != small.form.unstable or not len(small.hsv):
        return None  # the disturbances or the cost miss an unstable mode, which must be stabilised all the same
    kept = grows | (np.cumsum(~grows) <= stable)
    return small.modes.map(lambda X: X[:, kept])
