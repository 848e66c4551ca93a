"""Searches for the least H2 from several starts, with the two kinds of place taking turns. All is collective.

With several unstable modes, H2 has a pole wherever a place misses one of them. No descent crosses those, but a scan
of the candidates does. Scans run on the plant's leading modes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrbal._control.design import Settled
from lrbal._control.h2 import Loops, LoopValue, Picks, Rows
from lrbal._control.riccati import h, unstable_subspace
from lrbal._control.shortlists import Shortlists
from lrbal._pair import SIDES, Pair, each_side
from lrbal._selection.allowed import Allowed
from lrbal._selection.pivoting import greedy
from lrbal._selection.places import Choice
from lrbal._selection.relaxation import Relaxation
from lrbal._selection.request import Request
from lrbal._selection.search import Search, Shortlist

_Listing = Callable[[Shortlists, Loops, Picks], Shortlist]

_SCAN_MODES, _SCAN_MODES_A_PLACE, _MOST_SCAN_MODES = 16, 3, 64  # stable ones of the small plant
_FINALISTS, _FAR_BEHIND = 3, 0.05  # results of scans that are worth going on from: how many, and how near in log H2²
_WORTH_A_SWEEP = 1e-4  # a gain in log H2² that is beyond the reduced plant's error
_LOCAL_SWEEPS = 8
_RESTARTS = 3  # with some places moved by chance, where a worst case or a budget makes single swaps get stuck
_LARGEST_EXPONENT = 700  # at which exp does not overflow
_BEYOND_ANY_LOG = 1e4  # stabilising the plant outweighs any change of log H2², and the costs too


@dataclass(frozen=True)
class _Breadth:
    sweeps: int
    tries: int  # in a sweep, for all places together
    fewest: int  # for each place


_QUICK, _THOROUGH = _Breadth(2, 100, 10), _Breadth(3, 400, 40)


class Scans:
    """For a design on each plant, and the pivots of each."""

    def __init__(self, designs: list[Settled], pivots: list[Pair[Choice]], request: Request) -> None:
        allowed, self._separate = pivots[0].map(lambda choice: choice.allowed), request.separate
        self._allowed, self._designs, self._comm = allowed, designs, allowed.direct.units.layout.comm
        self._lists = {side: Shortlists(side) for side in SIDES if pivots[0][side].picks}
        self._is_plain = request.suits_pivots and len(designs) == 1
        prices = sum(2 * len(choice.picks) * choice.allowed.largest_cost() for choice in pivots[0])

        def loop(design: Settled) -> LoopValue:
            rows = each_side(lambda side: Rows(allowed[side], allowed[side].units.arranged(design.rows[side])))
            return LoopValue(design.reduction.plant, rows, self._comm, _BEYOND_ANY_LOG + prices)

        def reference(design: Settled) -> float:
            """A target is a share of each plant's own output."""
            return -np.log(self._comm.decide(design.reduction.plant.variance) or 1) if request.target_error else 0.0

        self._whole = Loops(list(map(loop, designs)), list(map(reference, designs)), request.failures)
        places = max(len(choice.picks) for choice in pivots[0])
        stable = min(_SCAN_MODES + _SCAN_MODES_A_PLACE * places, _MOST_SCAN_MODES)
        small = [loop.on_leading_modes(design.is_balanced, stable) for loop, design in zip(self._whole.each, designs)]
        self._small = replace(self._whole, each=small)
        self.pivots = self._best([own.map(lambda choice: choice.picks) for own in pivots])

    def quick(self) -> Picks:
        everywhere = self._everywhere(_QUICK)
        starts = [self.pivots, self._on_unstable_modes(), *([] if self._is_plain else self._built_up(everywhere))]
        return self._in_turns(self._best(starts), self._small, everywhere, _QUICK.sweeps)

    def finalists(self) -> list[Picks]:
        """The best results of scans from several starts, the very best first."""
        everywhere = self._everywhere(_THOROUGH)
        scan = partial(self._in_turns, loop=self._small, shortlist=everywhere, sweeps=_THOROUGH.sweeps, smooths=True)
        found = [self.pivots, scan(self.pivots), *map(scan, self._built_up(everywhere))]
        if (start := self._on_unstable_modes()) != self.pivots:
            found.append(scan(start))
        rng = np.random.default_rng(72)
        for _ in range(0 if self._is_plain else _RESTARTS):
            found.append(scan(self._shaken(self._best(found), rng), shortlist=self._everywhere(_QUICK), smooths=False))
        distinct = {picks.map(frozenset): picks for picks in found}.values()
        judged = sorted(((self._objective(self._whole, picks), picks) for picks in distinct), key=lambda pair: -pair[0])
        return [picks for value, picks in judged[:_FINALISTS] if value + _FAR_BEHIND >= judged[0][0]]

    def polished(self, starts: list[Picks]) -> Picks:
        """The best after moves to candidates nearby."""
        nearby = partial(self._in_turns, shortlist=Shortlists.nearby, sweeps=_LOCAL_SWEEPS)
        nearer = [nearby(start, self._small) for start in starts]
        return nearby(max(*starts, *nearer, key=partial(self._objective, self._whole)), self._whole)

    def gain_over_pivots(self, picks: Picks) -> float:
        """Their H2² over that of the picks, costs included."""
        old, new = (self._objective(self._whole, both) for both in (self.pivots, picks))
        if self._whole(picks) < -_BEYOND_ANY_LOG / 2:
            return 0.0
        return float(np.exp(new - old)) if new - old < _LARGEST_EXPONENT else np.inf

    def least_possible(self, picks: Picks, number: int) -> tuple[float, float]:
        """For one kind of place, on one plant: H2² that as many others cannot go below, and that of these."""
        (adjoint,), whole = self._lists, self._whole.each[number]
        allowed, rows, shrunk = self._allowed[adjoint], whole.rows[adjoint].local, self._designs[number].shrunk[adjoint]
        if self._comm.any(np.any(shrunk > 1)):  # that noise is known only roughly, so the bound grants them none
            rows = rows * allowed.units.arranged(shrunk[:, None])
        guide, exact = (partial(loop.with_rows, adjoint=adjoint) for loop in (self._small.each[number], whole))
        least = Relaxation(allowed, rows, len(picks[adjoint])).bound(picks[adjoint], guide, exact=exact)
        return least, float(np.exp(min(-whole(picks), _LARGEST_EXPONENT)))

    def _objective(self, loop: Loops, picks: Picks) -> float:
        return loop(picks) - sum(allowed.price(own) for allowed, own in zip(self._allowed, picks))

    def _best(self, starts: list[Picks]) -> Picks:
        return starts[0] if len(starts) == 1 else max(starts, key=partial(self._objective, self._small))

    def _shaken(self, picks: Picks, rng: np.random.Generator) -> Picks:
        for side in self._lists:
            search = Search(self._small.aim(picks, side), self._beside(picks, side))
            picks = picks.replaced(side, search.shaken(picks[side], rng))
        return picks

    def _beside(self, picks: Picks, adjoint: bool) -> Allowed:
        """What one kind may do while the other has its picks."""
        taken = self._allowed.opposite(adjoint).units.members(picks.opposite(adjoint)) if self._separate else ()
        return self._allowed[adjoint].apart_from(taken)

    def _search(self, loop: Loops, held: Picks, adjoint: bool, taken: Picks, shortlist: _Listing) -> Search:
        return Search(
            loop.aim(held, adjoint), self._beside(taken, adjoint), shortlist(self._lists[adjoint], loop, held)
        )

    def _everywhere(self, breadth: _Breadth) -> _Listing:
        movable = sum(len(picks) - len(allowed.fixed) for picks, allowed in zip(self.pivots, self._allowed))
        count = max(breadth.tries // max(movable, 1), breadth.fewest)
        return lambda lists, loop, held: lists.everywhere(count, loop, held)

    def _in_turns(self, picks: Picks, loop: Loops, shortlist: _Listing, sweeps: int, smooths: bool = False) -> Picks:
        for sweep in range(sweeps):
            before = self._objective(loop, picks)
            for side in self._lists:
                search = self._search(loop, picks, side, picks, shortlist)
                picks = picks.replaced(
                    side, (search.climbed if smooths and not sweep else search.exchange)(picks[side])
                )
            if not self._objective(loop, picks) > before + _WORTH_A_SWEEP:
                break
        return picks

    def _built_up(self, shortlist: _Listing) -> list[Picks]:
        """Each kind greedily for itself, as a filter or with full information. Under a budget, also thriftily."""
        starts = []
        for thrifty in (False, True)[: 1 + any(allowed.budget for allowed in self._allowed)]:
            picks: Picks = self._allowed.map(lambda allowed: allowed.fixed)
            for side in self._lists:
                search = self._search(self._small, Pair([], []), side, picks, shortlist)
                picks = picks.replaced(side, search.greedy(picks[side], len(self.pivots[side]), thrifty=thrifty))
            is_complete = all(
                len(picks[side]) == len(self.pivots[side]) or (self._allowed[side].budget and picks[side])
                for side in SIDES
            )
            starts.append(picks if is_complete else self.pivots)
        return starts

    def _on_unstable_modes(self) -> Picks:
        """With the last places on the pivots of those modes. A multiple eigenvalue needs several at once."""
        picks = self.pivots
        for side in self._lists:
            allowed, own = self._beside(picks, side), list(picks[side])
            places = range(len(allowed.fixed), len(own))[::-1]
            for place, unit in zip(places, self._unstable_pivots(side, len(places))):
                if allowed.units.layout.fetch(allowed.open_for(own, [place]), [unit]).item():
                    own[place] = unit
            picks = picks.replaced(side, own)
        return picks

    def _unstable_pivots(self, adjoint: bool, most: int) -> list[int]:
        ((loop, _),) = self._whole.worst(self.pivots, 1)
        plant, rows = loop.plant, loop.rows[adjoint]
        modes = self._comm.decide(lambda: unstable_subspace(h(plant.A) if adjoint else plant.A, plant.dt)[0])
        count, units = min(most, modes.shape[1]), rows.allowed.units
        if not count:
            return []
        seen = plant.split(rows.local, adjoint)[1] @ modes
        return greedy(seen, count, units.layout, width=units.width, closed=rows.allowed.closed)
