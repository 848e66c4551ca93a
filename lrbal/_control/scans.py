"""Searches for the least H2 from several starts, with the two kinds of place taking turns. All is collective.

With several unstable modes, H2 has a pole wherever a place misses one of them. No descent crosses those, but a scan
of the candidates does. Scans run on the plant's leading modes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lrbal._control.design import Settled
from lrbal._control.h2 import H2, LoopValue, Picks
from lrbal._control.pool import Pool
from lrbal._control.riccati import h, sorted_schur
from lrbal._pair import SIDES, Pair, each_side
from lrbal._selection.allowed import Allowed
from lrbal._selection.pivoting import pivot_rows
from lrbal._selection.places import Choice
from lrbal._selection.search import Search, Shortlist

_SCAN_MODES, _SCAN_MODES_A_PLACE, _MOST_SCAN_MODES = 16, 3, 64  # stable ones of the small plant
_FINALISTS, _FAR_BEHIND = 3, 0.05  # results of scans that are worth going on from: how many, and how near in log H2²
_WORTH_A_SWEEP = 1e-4  # a gain in log H2² that is beyond the reduced plant's error
_LOCAL_SWEEPS = 8
_BEYOND_ANY_LOG = 1e4  # stabilising the plant outweighs any change of log H2², and the costs too


@dataclass(frozen=True)
class _Breadth:
    sweeps: int
    tries: int  # in a sweep, for all places together
    fewest: int  # for each place


_QUICK, _THOROUGH = _Breadth(1, 100, 10), _Breadth(3, 400, 40)


class Scans:
    def __init__(self, design: Settled, is_balanced: bool, pivots: Pair[Choice], separate: bool) -> None:
        self._allowed, self._separate = pivots.map(lambda choice: choice.allowed), separate
        self._pivots: Picks = pivots.map(lambda choice: choice.picks)
        rng = np.random.default_rng(44)
        self._pools = {side: Pool(pivots[side], design.rows[side], rng) for side in SIDES if pivots[side].picks}
        rows = each_side(lambda side: self._pools[side].rows if side in self._pools else {})
        self._comm = pivots.direct.units.layout.comm
        prices = sum(2 * len(choice.picks) * choice.allowed.largest_cost() for choice in pivots)
        self._whole = LoopValue(design.reduction.plant, rows, _BEYOND_ANY_LOG + prices)
        stable = min(_SCAN_MODES + _SCAN_MODES_A_PLACE * max(self._pivots.map(len)), _MOST_SCAN_MODES)
        self._small = self._whole.on_leading_modes(is_balanced, stable, self._comm)

    def quick(self) -> Picks:
        start = max(self._pivots, self._on_unstable_modes(), key=partial(self._objective, self._small))
        return self._in_turns(start, self._small, self._everywhere(_QUICK), _QUICK.sweeps)

    def finalists(self) -> list[Picks]:
        """The best results of scans from several starts, the very best first."""
        everywhere = self._everywhere(_THOROUGH)
        scan = partial(self._in_turns, loop=self._small, shortlist=everywhere, sweeps=_THOROUGH.sweeps)
        found = [self._pivots, scan(self._pivots), scan(self._built_up(everywhere))]
        if (start := self._on_unstable_modes()) != self._pivots:
            found.append(scan(start))
        distinct = {picks.map(frozenset): picks for picks in found}.values()
        judged = sorted(((self._objective(self._whole, picks), picks) for picks in distinct), key=lambda pair: -pair[0])
        return [picks for value, picks in judged[:_FINALISTS] if value + _FAR_BEHIND >= judged[0][0]]

    def polished(self, starts: list[Picks]) -> Picks:
        """The best after moves to candidates nearby."""
        nearby = partial(self._in_turns, shortlist=lambda pool: pool.around, sweeps=_LOCAL_SWEEPS)
        nearer = [nearby(start, self._small) for start in starts]
        return nearby(max(*starts, *nearer, key=partial(self._objective, self._whole)), self._whole)

    def gain_over_pivots(self, picks: Picks) -> float:
        """Their H2² over that of the picks, costs included."""
        old, new = (self._objective(self._whole, both) for both in (self._pivots, picks))
        if self._value(self._whole, picks) < -_BEYOND_ANY_LOG / 2:
            return 0.0
        return float(np.exp(new - old)) if new - old < np.log(np.finfo(float).max) else np.inf

    def _value(self, loop: LoopValue, picks: Picks) -> float:
        return self._comm.decide(lambda: loop(picks))

    def _objective(self, loop: LoopValue, picks: Picks) -> float:
        return self._value(loop, picks) - sum(allowed.price(own) for allowed, own in zip(self._allowed, picks))

    def _beside(self, picks: Picks, adjoint: bool) -> Allowed:
        """What one kind may do while the other has its picks."""
        taken = self._allowed.opposite(adjoint).units.members(picks.opposite(adjoint)) if self._separate else ()
        return self._allowed[adjoint].apart_from(taken)

    def _search(self, loop: LoopValue, held: Picks, adjoint: bool, taken: Picks, shortlist: Shortlist) -> Search:
        allowed = self._beside(taken, adjoint)
        return Search(H2(loop, held, adjoint, allowed.units.layout), allowed, shortlist)

    def _everywhere(self, breadth: _Breadth) -> Callable[[Pool], Shortlist]:
        movable = sum(len(picks) - len(allowed.fixed) for picks, allowed in zip(self._pivots, self._allowed))
        return lambda pool: pool.everywhere(max(breadth.tries // max(movable, 1), breadth.fewest))

    def _in_turns(self, picks: Picks, loop: LoopValue, shortlist: Callable[[Pool], Shortlist], sweeps: int) -> Picks:
        for _ in range(sweeps):
            before = self._objective(loop, picks)
            for side, pool in self._pools.items():
                search = self._search(loop, picks, side, picks, shortlist(pool))
                picks = picks.replaced(side, search.exchange(picks[side]))
            if not self._objective(loop, picks) > before + _WORTH_A_SWEEP:
                break
        return picks

    def _built_up(self, shortlist: Callable[[Pool], Shortlist]) -> Picks:
        """Each kind greedily for itself, as a filter or with full information."""
        picks: Picks = self._allowed.map(lambda allowed: allowed.fixed)
        for side, pool in self._pools.items():
            search = self._search(self._small, Pair([], []), side, picks, shortlist(pool))
            picks = picks.replaced(side, search.greedy(picks[side], len(self._pivots[side])))
        return picks if picks.map(len) == self._pivots.map(len) else self._pivots

    def _on_unstable_modes(self) -> Picks:
        """With the last places on the pivots of those modes. A multiple eigenvalue needs several at once."""
        picks = self._pivots
        for side, pool in self._pools.items():
            allowed, own = self._beside(picks, side), list(picks[side])
            places = range(len(allowed.fixed), len(own))[::-1]
            for place, unit in zip(places, self._unstable_pivots(side, pool, len(places))):
                if allowed.units.layout.fetch(allowed.open_for(own, [place]), [unit]).item():
                    own[place] = unit
            picks = picks.replaced(side, own)
        return picks

    def _unstable_pivots(self, adjoint: bool, pool: Pool, most: int) -> list[int]:
        plant = self._whole.plant

        def pivots() -> list[int]:
            _, U, stable = sorted_schur(plant.A if adjoint else h(plant.A), plant.dt)
            rows = np.array([own.sum(axis=0) for own in pool.rows.values()])
            count = min(most, plant.size - stable)
            return pool.units[pivot_rows(rows @ U[:, stable:], count)].tolist() if count else []

        return self._comm.decide(pivots)
