"""The one greedy and the one exchange, for every aim under every constraint. Everything here is collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrbal._base import Array
from lrbal._progress import progress
from lrbal._selection.aim import Aim, Sweeps
from lrbal._selection.allowed import Allowed

# Of this rank's open units, which are given as a mask, those worth trying. It is also told the picks that stay,
# and the unit to be replaced.
Shortlist = Callable[[Array, list[int], int | None], Array]

_TIE = 1e-8  # gains this close count as equal, as between mirror images; the lowest index then wins
_SAMPLE = 1500  # units
_WORTH_A_SWAP = 2e-4  # a gain that a user could notice
_RESTARTS, _SHAKEN = 8, 2  # and the places that each moves


def _every_one(is_open: Array, _others: list[int], _replaced: int | None) -> Array:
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

    def exchange(self, picks: list[int], sweeps: Sweeps | None = None) -> list[int]:
        """After the swaps that help, by the aim's own sweeps or by these. Fixed places stay."""
        sweeps, movable = sweeps or self._aim.sweeps, range(len(self._allowed.fixed), len(picks))
        turns = [movable] if sweeps.steepest and movable else [range(place, place + 1) for place in movable]
        reached, before, done = self.objective(picks), None, 0
        while picks != before and done < sweeps.most:
            before, done = picks, done + 1
            for places in turns:
                swapped = self._best_swap(picks, places)
                if (value := self.objective(swapped)) > reached + sweeps.least_gain:
                    picks, reached = swapped, value
                progress("exchange", None, f"objective {reached:.8g}")
        return picks

    def best_beside(self, picks: list[int]) -> int | None:
        """None if no further unit fits."""
        is_open = self._allowed.open_for(picks, [len(picks)])
        among = self._shortlist(is_open[:, 0], picks, None)
        return self._best(self._aim.gains(picks, among)[:, None], among)

    def _best_swap(self, picks: list[int], places: range) -> list[int]:
        allowed = self._allowed
        is_open = allowed.open_for(picks, places)
        others = [pick for place, pick in enumerate(picks) if place not in places]
        among = self._shortlist(np.asarray(is_open.any(axis=1)), others, picks[places[0]])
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

    def objective(self, picks: list[int]) -> float:
        return self._aim.value(picks) - self._allowed.price(picks)

    def most_useful_first(self, picks: list[int]) -> list[int]:
        """Each is the best of them beside those before it. Fixed places stay."""
        ordered = picks[: len(self._allowed.fixed)]
        while waiting := [pick for pick in picks if pick not in ordered]:
            among = self._layout.own(waiting)
            best = self._best(self._aim.gains(ordered, among)[:, None], among)
            ordered.append(waiting[0] if best is None else best)
        return ordered

    def from_starts(self, starts: list[list[int]], is_thorough: bool) -> list[int]:
        """The best exchange, for an aim that is cheap. The most useful come first.

        Places creep along a fine grid for many sweeps, so they do that on a sample, and only then meet all units.
        If it is thorough, it also starts again with some places moved by chance.
        """
        sample = self._layout.own(self._allowed.sample(_SAMPLE, seed=57))
        coarse = Search(self._aim, self._allowed, lambda is_open, *_: sample[is_open[sample]])
        sweeps = self._aim.sweeps if is_thorough else replace(self._aim.sweeps, least_gain=_WORTH_A_SWAP)
        best = max((coarse.exchange(start, sweeps) for start in starts), key=self.objective)
        rng = np.random.default_rng(58)
        for _ in range(_RESTARTS if is_thorough else 0):
            found = coarse.exchange(self._shaken(best, rng), replace(sweeps, least_gain=_WORTH_A_SWAP))
            best = found if self.objective(found) > self.objective(best) + sweeps.least_gain else best
        if is_thorough or self._allowed.open_count() > _SAMPLE:
            best = self.exchange(best, sweeps if is_thorough else replace(sweeps, most=1))
        return self.most_useful_first(best)

    def _shaken(self, picks: list[int], rng: np.random.Generator) -> list[int]:
        """With some that are not fixed put anywhere. They come last, so that the others first adapt to them."""
        fixed = len(self._allowed.fixed)
        shaken = picks[:fixed] + rng.permutation(picks[fixed:]).astype(int).tolist()
        for place in range(max(len(picks) - _SHAKEN, fixed), len(picks)):
            is_open = self._allowed.open_for(shaken, [place])[:, 0]
            drawn = self._layout.drawn(np.where(is_open, 0, -np.inf), 1, int(rng.integers(2**31)))
            shaken[place] = int(drawn[0]) if len(drawn) else shaken[place]
        return shaken
