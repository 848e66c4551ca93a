"""The aim of the least closed-loop H2 norm, on a small plant. Each candidate costs a Riccati equation."""

from typing import Self

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._control.lqg import Design, Plant, Regulator
from lrbal._control.riccati import NoSolution, growth, h
from lrbal._gramians.projection.small_system import balance_small
from lrbal._pair import SIDES, Pair, each_side
from lrbal._selection.aim import Aim, Sweeps
from lrbal._selection.units import Units

Picks = Pair[list[int]]
Rows = dict[int, Array]  # those of some units of one kind

# Where one kind of place cannot stabilise the plant, the value falls by this, and the other kind's own cost counts.
UNSTABLE = 1e4
_REMEMBERED_ENTRIES = 5e6  # of the Riccati solutions that are kept


class LoopValue:
    """−log H2² for places of both kinds. A side's Riccati equation does not depend on the other's, so it is kept."""

    def __init__(self, plant: Plant, units: Pair[Units], rows: Pair[Array], modes: Pair[Array] | None = None) -> None:
        """`rows` are whitened and arranged. `modes` lead from `plant` to the one that they are on."""
        self.plant, self.units, self.rows, self._modes = plant, units, rows, modes
        self._comm = units.direct.layout.comm
        self._known: dict[tuple[bool, frozenset[int]], Regulator | None] = {}  # the last used is the last

    def __call__(self, picks: Picks) -> float:
        """Collective."""
        rows = self.rows_of(picks)
        return self._comm.decide(lambda: self.of(rows))

    def rows_of(self, picks: Picks) -> Pair[Rows]:
        """Collective."""
        return each_side(lambda side: dict(zip(picks[side], self.units[side].rows(self.rows[side], picks[side]))))

    def of(self, rows: Pair[Rows]) -> float:
        regulators = each_side(lambda side: self._regulator(side, rows[side]) if rows[side] else None)
        failing = sum(bool(rows[side]) and regulators[side] is None for side in SIDES)
        return -float(np.log(max(Design(self.plant, regulators).cost(), 1e-300))) - UNSTABLE * failing

    def on_leading_modes(self, is_balanced: bool, stable: int) -> Self:
        """A cheaper one. `is_balanced` says that the plant's first modes are its most important ones. Collective."""
        modes = self._comm.decide(lambda: _leading_modes(self.plant, is_balanced, stable))
        return self if modes is None else type(self)(_projected(self.plant, modes), self.units, self.rows, modes)

    def _regulator(self, adjoint: bool, rows: Rows) -> Regulator | None:
        known, key = self._known, (adjoint, frozenset(rows))
        known[key] = (
            known.pop(key) if key in known else self._solve(adjoint, np.vstack([rows[k] for k in sorted(rows)]))
        )
        if len(known) > 2 + _REMEMBERED_ENTRIES / max(self.plant.size, 1) ** 2:
            del known[next(iter(known))]
        return known[key]

    def _solve(self, adjoint: bool, rows: Array) -> Regulator | None:
        try:
            return Regulator(self.plant, rows if self._modes is None else rows @ self._modes[adjoint], adjoint)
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
        loop, adjoint = self._loop, self._adjoint
        rows, units = loop.rows_of(self._held.replaced(adjoint, picks)), loop.units[adjoint]

        def value_with(unit: int) -> float:
            own = loop.rows[adjoint][unit * units.width : (unit + 1) * units.width]
            return loop.of(rows.replaced(adjoint, rows[adjoint] | {units.layout.start + unit: own}))

        return np.array([value_with(unit) for unit in among.tolist()])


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


def _projected(plant: Plant, modes: Pair[Array]) -> Plant:
    V, W = modes
    return Plant(h(W) @ plant.A @ V, h(W) @ plant.W @ W, h(V) @ plant.Q @ V, plant.dt)
