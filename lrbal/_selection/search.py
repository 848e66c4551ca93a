"""The one greedy and the one exchange, for every aim under every constraint. Everything here is collective."""

from collections.abc import Callable

import numpy as np

from lrbal._base import Array
from lrbal._progress import progress
from lrbal._selection.aim import Aim
from lrbal._selection.allowed import Allowed

# Of this rank's open units, which are given as a mask, those worth trying. It is also told the unit to be replaced.
Shortlist = Callable[[Array, int | None], Array]

_TIE = 1e-8  # gains this close count as equal, as between mirror images; the lowest index then wins


def _every_one(is_open: Array, _replaced: int | None) -> Array:
    return np.flatnonzero(is_open)


class Search:
    """It maximises the aim's value less the costs."""

    def __init__(self, aim: Aim, allowed: Allowed, shortlist: Shortlist = _every_one) -> None:
        self._aim, self._allowed, self._shortlist = aim, allowed, shortlist
        self._layout = allowed.units.layout

    def greedy(self, picks: list[int], count: int, enough: Callable[[list[int]], bool] = lambda _: False) -> list[int]:
        """With the best further unit each time, until there are `count`, none fits, or they are `enough`."""
        while len(picks) < count and not (picks and enough(picks)):
            pick = self.best_beside(picks)
            if pick is None:
                break
            picks = [*picks, pick]
            progress(f"choosing {self._allowed.kind}", len(picks) / count, f"{len(picks)} of {count}")
        return picks

    def exchange(self, picks: list[int]) -> list[int]:
        """After the swaps that help. Fixed places stay."""
        sweeps, movable = self._aim.sweeps, range(len(self._allowed.fixed), len(picks))
        turns = [movable] if sweeps.steepest and movable else [range(place, place + 1) for place in movable]
        reached, before, done = self._objective(picks), None, 0
        while picks != before and done < sweeps.most:
            before, done = picks, done + 1
            for places in turns:
                swapped = self._best_swap(picks, places)
                if (value := self._objective(swapped)) > reached + sweeps.least_gain:
                    picks, reached = swapped, value
                progress("exchange", None, f"objective {reached:.8g}")
        return self._most_useful_first(picks) if sweeps.reorders else picks

    def best_beside(self, picks: list[int]) -> int | None:
        """None if no further unit fits."""
        is_open = self._allowed.open_for(picks, [len(picks)])
        among = self._shortlist(is_open[:, 0], None)
        return self._best(self._aim.gains(picks, among)[:, None], among)

    def _best_swap(self, picks: list[int], places: range) -> list[int]:
        allowed = self._allowed
        is_open = allowed.open_for(picks, places)
        among = self._shortlist(np.asarray(is_open.any(axis=1)), picks[places[0]])
        gains = self._aim.swap_gains(picks, places, among)
        gains[~is_open[among]] = -np.inf
        if allowed.costs is not None:
            gains += self._layout.fetch(allowed.costs, [picks[place] for place in places])
        best = self._best(gains, among)
        if best is None:
            return picks
        unit, column = divmod(best, len(places))
        return [unit if place == places[column] else pick for place, pick in enumerate(picks)]

    def _best(self, gains: Array, among: Array) -> int | None:
        """Its position in the table that has a row of `gains` for every unit. Takes the costs off them."""
        layout, costs = self._layout, self._allowed.costs
        if costs is not None:
            gains -= costs[among, None]
        best = layout.comm.max(gains.max(initial=-np.inf))
        if not best > -np.inf:
            return None
        rows, columns = np.divmod(np.flatnonzero(gains >= best - _TIE * abs(best)), gains.shape[1])
        tied = (layout.start + among[rows]) * gains.shape[1] + columns
        return int(layout.comm.min(tied.min(initial=layout.size * gains.shape[1])))

    def _objective(self, picks: list[int]) -> float:
        return self._aim.value(picks) - self._allowed.price(picks)

    def _most_useful_first(self, picks: list[int]) -> list[int]:
        ordered, waiting = picks[: len(self._allowed.fixed)], picks[len(self._allowed.fixed) :]
        while waiting:
            values = np.array([self._objective([*ordered, pick]) for pick in waiting])
            ordered.append(waiting.pop(int(np.argmax(values > values.max() - self._aim.sweeps.least_gain))))
        return ordered
