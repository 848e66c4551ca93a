"""The one greedy and the one exchange, for every aim under every constraint. Everything here is collective."""

from collections.abc import Callable, Iterator, Sequence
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
_TRADED = 4  # places, of those that give least for their prices


def _every_one(is_open: Array, _others: list[int], _replaced: int | None) -> Array:
    return np.flatnonzero(is_open)


class Search:
    """It maximises the aim's value less the costs. Under a budget it also chooses the number of places."""

    def __init__(self, aim: Aim, allowed: Allowed, shortlist: Shortlist = _every_one) -> None:
        self._aim, self._allowed, self._shortlist = aim, allowed, shortlist
        self._layout = allowed.units.layout

    def greedy(
        self, picks: list[int], count: int, enough: Callable[[list[int]], bool] = lambda _: False, thrifty: bool = False
    ) -> list[int]:
        """With the best further unit each time, until there are `count`, none fits, or they are `enough`."""
        while len(picks) < count and not (picks and enough(picks)):
            pick = self.best_beside(picks, thrifty)
            if pick is None:
                break
            picks = [*picks, pick]
            progress(f"choosing {self._allowed.kind}", len(picks) / count, f"{len(picks)} of {count}")
        return picks

    def at_most(self, count: int) -> "Search":
        """The same, if a budget is to buy no more places."""
        return Search(self._aim, self._allowed.at_most(count), self._shortlist)

    def built_up(self, count: int) -> list[list[int]]:
        """Starts from the fixed places. Under a budget, one takes what is best, and one what is best for its price."""
        ways = (False,) if self._allowed.budget is None else (False, True)
        return [self.greedy(self._allowed.fixed, count, thrifty=thrifty) for thrifty in ways]

    def exchange(self, picks: list[int], sweeps: Sweeps | None = None) -> list[int]:
        """After the swaps that help, by the aim's own sweeps or by these. Fixed places stay."""
        sweeps = sweeps or self._aim.sweeps
        reached, before, done = self.objective(picks), None, 0
        while picks != before and done < sweeps.most:
            before, done, movable = picks, done + 1, range(len(self._allowed.fixed), len(picks))
            for places in [movable] if sweeps.steepest and movable else [range(k, k + 1) for k in movable]:
                swapped = self._best_swap(picks, places, reached + sweeps.least_gain)
                if swapped != picks and (value := self.objective(swapped)) > reached + sweeps.least_gain:
                    picks, reached = swapped, value
                progress("exchange", None, f"objective {reached:.8g}")
            for traded in self._trades(picks) if self._allowed.budget else ():
                if (value := self.objective(traded)) > reached + sweeps.least_gain:
                    picks, reached = traded, value
        return picks

    def climbed(self, picks: list[int], sweeps: Sweeps | None = None) -> list[int]:
        """The same, by way of smoother aims if that leads higher."""
        sweeps, ahead = sweeps or self._aim.sweeps, picks
        for aim in self._aim.smoothed(picks):
            rough = replace(sweeps, least_gain=max(sweeps.least_gain, _WORTH_A_SWAP))
            ahead = Search(aim, self._allowed, self._shortlist).exchange(ahead, rough)
        found = self.exchange(ahead, sweeps)
        has_misled = ahead != picks and self.objective(found) < self.objective(picks)
        return self.exchange(picks, sweeps) if has_misled else found

    def best_beside(self, picks: list[int], thrifty: bool = False, barred: Sequence[int] = ()) -> int | None:
        """None if no further unit fits. A `thrifty` choice has the largest gain for its price."""
        aim, budget = self._aim.guide, self._allowed.budget
        is_open = self._allowed.open_for(picks, [len(picks)])[:, 0]
        is_open[self._layout.own(barred)] = False
        if not self._layout.comm.any(is_open.any()):
            return None
        among = self._shortlist(is_open, picks, None)
        gains = aim.gains(picks, among)
        if thrifty and budget:  # H2 has no value without places, so the worst unit stands for none
            without = min(aim.value(picks) - aim.offset(picks), self._layout.comm.min(gains.min(initial=np.inf)))
            gains = (gains - without) / budget.divisors[among]
        return self._best(gains[:, None], among)

    def _trades(self, picks: list[int]) -> Iterator[list[int]]:
        """Other ways to spend a budget: what is left of it, a place for cheaper ones, and some places for a dearer."""
        budget, fixed = self._allowed.budget, len(self._allowed.fixed)
        assert budget is not None
        yield self._refilled(picks, [], False)
        movable, reached = picks[fixed:], self.objective(picks)
        losses = [reached - self.objective([other for other in picks if other != pick]) for pick in movable]
        worth = np.nan_to_num(losses, posinf=0, neginf=0) / self._layout.fetch(budget.divisors, movable)
        poorest = [movable[place] for place in np.argsort(worth, kind="stable")]
        for pick in poorest[:_TRADED]:
            yield self._refilled(picks, [pick], True)
        for count in range(2, min(len(poorest), _TRADED) + 1):
            yield self._refilled(picks, poorest[:count], False)

    def _refilled(self, picks: list[int], sold: list[int], thrifty: bool) -> list[int]:
        """What was `sold` is not the first to be bought."""
        kept, most = [pick for pick in picks if pick not in sold], self._allowed.most
        first = self.best_beside(kept, thrifty, sold) if len(kept) < most else None
        return picks if first is None else self.greedy([*kept, first], most, thrifty=thrifty)

    def _best_swap(self, picks: list[int], places: range, to_beat: float) -> list[int]:
        allowed, costs = self._allowed, self._allowed.costs
        is_open = allowed.open_for(picks, places)
        others = [pick for place, pick in enumerate(picks) if place not in places]
        among = self._shortlist(np.asarray(is_open.any(axis=1)), others, picks[places[0]])
        least = to_beat + allowed.price(others) + (np.zeros(len(among)) if costs is None else costs[among])
        among = self._aim.contenders(others, among, least)
        if not self._layout.comm.any(len(among)):
            return picks
        gains = self._aim.swap_gains(picks, places, among)
        gains[~is_open[among]] = -np.inf
        if costs is not None:
            gains += self._layout.fetch(costs, [picks[place] for place in places])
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
            best = self._best(self._aim.guide.gains(ordered, among)[:, None], among)
            ordered.append(waiting[0] if best is None else best)
        return ordered

    def from_starts(self, starts: list[list[int]], is_thorough: bool) -> list[int]:
        """The best exchange, for an aim that is cheap. The most useful come first.

        Places creep along a fine grid for many sweeps, so they do that on a sample, and only then meet all units.
        If it is thorough, it also starts again with some places moved by chance.
        """
        sample = self._layout.own(self._allowed.sample(_SAMPLE, seed=57))

        def on_the_sample(aim: Aim) -> Search:
            return Search(aim, self._allowed, lambda is_open, *_: sample[is_open[sample]])

        coarse = on_the_sample(self._aim)
        sweeps = self._aim.sweeps if is_thorough else replace(self._aim.sweeps, least_gain=_WORTH_A_SWAP)
        for alone in map(on_the_sample, self._aim.rivals()):
            built = alone.greedy(self._allowed.fixed, max(map(len, starts)))
            starts = [*starts, alone.exchange(built, replace(sweeps, least_gain=_WORTH_A_SWAP))]
        best = max((coarse.climbed(start, sweeps) for start in self._complete(starts)), key=self.objective)
        rng = np.random.default_rng(58)
        for _ in range(_RESTARTS if is_thorough else 0):
            found = coarse.climbed(self.shaken(best, rng), replace(sweeps, least_gain=_WORTH_A_SWAP))
            best = found if self.objective(found) > self.objective(best) + sweeps.least_gain else best
        if is_thorough or self._allowed.open_count() > _SAMPLE:
            best = self.exchange(best, sweeps if is_thorough else replace(sweeps, most=1))
        return self.most_useful_first(best)

    def best_of(self, starts: list[list[int]]) -> list[int]:
        return starts[0] if len(starts) == 1 else max(self._complete(starts), key=self.objective)

    def _complete(self, starts: list[list[int]]) -> list[list[int]]:
        """Each once. Without a budget, only those in which the most places fit."""
        least = 0 if self._allowed.budget else max(map(len, starts))
        return [list(start) for start in dict.fromkeys(map(tuple, starts)) if len(start) >= least]

    def shaken(self, picks: list[int], rng: np.random.Generator) -> list[int]:
        """With some that are not fixed put anywhere. They come last, so that the others first adapt to them."""
        fixed = len(self._allowed.fixed)
        shaken = picks[:fixed] + rng.permutation(picks[fixed:]).astype(int).tolist()
        places = range(max(len(picks) - _SHAKEN, fixed), len(picks))
        if self._allowed.budget:  # all are sold first, so that any other can be afforded
            shaken = shaken[: places.start]
        for place in places:
            is_open = self._allowed.open_for(shaken, [min(place, len(shaken))])[:, 0]
            drawn = self._layout.drawn(np.where(is_open, 0, -np.inf), 1, int(rng.integers(2**31)))
            shaken[place : place + len(drawn)] = drawn.tolist()
        return shaken
