"""The aim of the least closed-loop H2 norm, on a small plant. Each candidate costs a Riccati equation."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._control.lqg import Design, Plant, Regulator
from lrbal._control.riccati import NoSolution, growth, h
from lrbal._gramians.projection.small_system import balance_small
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._selection.aim import Aim, Sweeps

Picks = Pair[list[int]]
Rows = dict[int, Array]  # the whitened ones of each unit that may be tried, on every rank

_REMEMBERED_ENTRIES = 5e6  # of the Riccati solutions that are kept


@dataclass
class LoopValue:
    """−log H2² for places of both kinds. A side's Riccati equation does not depend on the other's, so it is kept."""

    plant: Plant
    rows: Pair[Rows]
    penalty: float  # for a kind of place that cannot stabilise the plant; the other kind's own cost then counts
    modes: Pair[Array] | None = None  # lead from `plant` to the one that the rows are on
    _known: dict[tuple[bool, frozenset[int]], Regulator | None] = field(default_factory=dict, init=False)

    def __call__(self, picks: Picks) -> float:
        regulators = each_side(lambda side: self._regulator(side, picks[side]) if picks[side] else None)
        failing = sum(bool(picks[side]) and regulators[side] is None for side in SIDES)
        return -float(np.log(max(Design(self.plant, regulators).cost(), 1e-300))) - self.penalty * failing

    def on_leading_modes(self, is_balanced: bool, stable: int, comm: Comm) -> "LoopValue":
        """A cheaper one. `is_balanced` says that the plant's first modes are its most important ones. Collective."""
        modes = comm.decide(lambda: _leading_modes(self.plant, is_balanced, stable))
        return self if modes is None else replace(self, plant=_projected(self.plant, modes), modes=modes)

    def _regulator(self, adjoint: bool, picks: list[int]) -> Regulator | None:
        known, key = self._known, (adjoint, frozenset(picks))
        known[key] = known.pop(key) if key in known else self._solve(adjoint, picks)  # the least recent stays first
        if len(known) > 2 + _REMEMBERED_ENTRIES / max(self.plant.size, 1) ** 2:
            del known[next(iter(known))]
        return known[key]

    def _solve(self, adjoint: bool, picks: list[int]) -> Regulator | None:
        rows = np.vstack([self.rows[adjoint][unit] for unit in sorted(picks)])
        try:
            return Regulator(self.plant, rows if self.modes is None else rows @ self.modes[adjoint], adjoint)
        except NoSolution:
            return None


class H2(Aim):
    """For one kind of place, while the other kind is `held`. The kinds take turns after each sweep."""

    sweeps = Sweeps(most=1)

    def __init__(self, loop: LoopValue, held: Picks, adjoint: bool, layout: Layout) -> None:
        self._loop, self._held, self._adjoint, self._layout = loop, held, adjoint, layout

    def value(self, picks: list[int]) -> float:
        return self._layout.comm.decide(lambda: self._value_here(picks))

    def gains(self, picks: list[int], among: Array) -> Array:
        return np.array([self._value_here([*picks, unit]) for unit in (self._layout.start + among).tolist()])

    def _value_here(self, picks: list[int]) -> float:
        return self._loop(self._held.replaced(self._adjoint, picks))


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
