"""The one object that knows the constraints. Everything here is collective."""

import copy
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lrbal._assumptions import assume
from lrbal._balancing.candidates import Readings
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, InputError
from lrbal._model.globe import chord
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._selection.budget import Budget
from lrbal._selection.constraints import Constraints, allowed_masks, per_candidate
from lrbal._selection.naming import indices_of
from lrbal._selection.units import Groups, Units

_BEYOND_ROUNDING = 1.001  # widens a first, cheap search so that it misses nothing
_RANDOM_POOL = 2000  # units that random placements are drawn from; every rank holds their rows
_POOL_SEED, _PLACEMENT_SEED = 20, 21  # any will do, but other ones give other percentiles


class Allowed:
    """Which of the `units` may be chosen as places of one `kind`, and at what costs. Arrays hold this rank's units.

    With a `budget` there are no `costs` to weigh against the aim, and up to `most` places may be bought.
    """

    def __init__(self, readings: Readings, rules: Constraints, kind: str, most: int = sys.maxsize) -> None:
        layout, catalogue = readings.layout, readings.catalogue
        self.kind, self.most, self._rules = kind, most, rules
        allowed, named = allowed_masks(rules.allowed, catalogue)
        unfit = _unfit(catalogue, named)
        costs = None if rules.costs is None else per_candidate("costs", rules.costs, catalogue)
        fixed = indices_of("fixed", rules.fixed, catalogue).tolist()
        groups = catalogue.probes if rules.groups is None else per_candidate("groups", rules.groups, catalogue, -1)
        units = self.units = Units(readings) if groups is None else Groups(readings, np.where(unfit, -1, groups))
        self.closed: Array = np.asarray(units.by_unit(unfit | ~allowed).any(axis=1))
        self.fixed = units.containing(list(dict.fromkeys(fixed)))
        self._prices = None if costs is None else units.by_unit(costs, -np.inf).max(axis=1)
        self.costs, self.budget = self._prices, None
        if self._prices is not None and rules.budget is not None:
            self.costs, self.budget = None, Budget(rules.budget, self._prices, units.layout)
        self._coords, self._min_distance = None, rules.min_distance
        if self._min_distance:
            if units.coords is None:
                raise InputError("a minimum distance needs the candidates' positions; give `coords`.")
            self.closed |= np.isnan(units.coords).any(axis=1)
            self._coords, self._first_axis = units.coords, np.ascontiguousarray(units.coords[:, 0])
        if self._min_distance and catalogue.globe:
            assume(
                "The positions are longitudes and latitudes, so `min_distance` is in degrees along a great circle, "
                "at any height. For straight distances, give `coords`."
            )
            self._min_distance = chord(self._min_distance)
        self._only_closes = not (fixed or self._min_distance) and costs is None and groups is None
        self._inert = layout.comm.count(unfit) * layout.comm.all(not readings.modes[unfit].any())

    def reading(self, readings: Readings) -> "Allowed":
        """The same on another plant."""
        other = copy.copy(self)
        other.units = self.units.reading(readings)
        return other

    def apart_from(self, candidates: ArrayLike) -> "Allowed":
        """With the units that have any of these closed too."""
        if not np.size(candidates):
            return self
        narrower = copy.copy(self)
        catalogue = self.units.readings.catalogue
        period = catalogue.layout.size // (1 if catalogue.half is None else 2)  # q and q' are at one point
        is_barred = np.isin(catalogue.layout.indices() % period, np.remainder(candidates, period))
        narrower.closed = self.closed | self.units.by_unit(is_barred).any(axis=1)
        return narrower

    def alone_on(self, pool: Array, keeps_fixed: bool) -> Callable[[Array, Array], "Allowed"]:
        """The same rules for only these units, on one rank. What is returned takes the modes and the factor of their
        members, and is not collective.
        """
        units, catalogue = self.units, self.units.readings.catalogue
        members, sizes = units.members(pool), units.present(pool).sum(axis=1)
        coords = None if catalogue.coords is None else catalogue.layout.fetch(catalogue.coords, members)
        rules = Constraints(
            allowed=np.repeat(units.layout.fetch(~self.closed, pool), sizes),
            fixed=[int(sizes[: pool.tolist().index(unit)].sum()) for unit in self.fixed if keeps_fixed],
            min_distance=self._rules.min_distance,
            costs=None if self._prices is None else np.repeat(units.layout.fetch(self._prices, pool), sizes),
            groups=np.repeat(np.arange(len(pool)), sizes) if units.width > 1 else None,
            budget=self._rules.budget,
        )
        alone = Catalogue(Layout.even(len(members), Comm()), coords, globe=catalogue.globe)
        return lambda modes, factor: Allowed(Readings(alone, modes, factor), rules, self.kind, self.most)

    def open_count(self) -> int:
        return self.units.layout.comm.count(~self.closed)

    def affordable_count(self, count: int) -> int:
        """The most places, up to `count`, that the budget buys if they are the cheapest."""
        return count if self.budget is None else self.budget.most_bought(self.fixed, ~self.closed, count)

    def is_free(self) -> bool:
        """Whether the choice is the plain one, to which the bounds of pivoted QR apply."""
        return self._only_closes and bool(self.open_count() + self._inert == self.units.layout.size)

    def price(self, picks: Sequence[int]) -> float:
        return 0.0 if self.costs is None else float(self.units.layout.fetch(self.costs, picks).sum())

    def largest_cost(self) -> float:
        return 0.0 if self.costs is None else float(self.units.layout.comm.max(abs(self.costs).max(initial=0.0)))

    def open_for(self, picks: list[int], places: Sequence[int]) -> Array:
        """Units × places: which may take each of those positions in the picks. The one past the end is a new place."""
        free = ~self.closed
        free[self.units.layout.own(picks)] = False
        near = [self.too_near(pick) for pick in picks]
        crowding = np.bincount(np.concatenate([np.empty(0, int), *near]), minlength=len(free))
        table = np.repeat((free & (crowding == 0))[:, None], len(places), axis=1)
        for column, place in enumerate(places):
            if place < len(picks):  # a unit may be near the place that it takes, but near no other
                table[near[place], column] = free[near[place]] & (crowding[near[place]] == 1)
            if self.budget is not None:
                table[:, column] &= self.budget.affordable_beside(picks[:place] + picks[place + 1 :])
        return table

    def too_near(self, unit: int) -> Array:
        """This rank's units within the minimum distance of the given one."""
        if self._coords is None:
            return np.empty(0, int)
        centre, reach = self.units.layout.fetch(self._coords, [unit])[0], _BEYOND_ROUNDING * self._min_distance
        near = np.flatnonzero((self._first_axis > centre[0] - reach) & (self._first_axis < centre[0] + reach))
        return near[self._crowd(self._coords[near], centre)]

    def _crowd(self, coords: Array, centre: Array) -> Array:
        return np.linalg.norm(coords - centre, axis=1) < self._min_distance

    def sample(self, size: int, seed: int) -> Array:
        """A seeded sample of the open units, or all of them, on every rank."""
        open_units = self.units.layout.start + np.flatnonzero(~self.closed)
        layout = Layout.of(len(open_units), self.units.layout.comm)
        numbers = np.random.default_rng(seed).choice(layout.size, min(size, layout.size), replace=False)
        return layout.fetch(open_units, np.sort(numbers))

    def random_placements(self, count: int, number: int) -> tuple[Array, Iterator[list[int]]]:
        """Some units, and up to `number` seeded placements as positions among them. Drawing is not collective."""
        sample = self.sample(_RANDOM_POOL, _POOL_SEED)
        pool = np.r_[np.array(self.fixed, int), sample[~np.isin(sample, self.fixed)]]
        coords = None if self._coords is None else self.units.layout.fetch(self._coords, pool)
        rng, budget = np.random.default_rng(_PLACEMENT_SEED), self.budget and self.budget.alone_on(pool)

        def draw() -> list[int]:
            """Empty if the pool runs out."""
            chosen: list[int] = []
            free = np.ones(len(pool), bool)
            for place in range(count):
                fits = free if budget is None else free & budget.leaving_enough(chosen, free, count)
                if place >= len(self.fixed) and not fits.any():
                    return []
                pick = place if place < len(self.fixed) else int(rng.choice(np.flatnonzero(fits)))
                chosen.append(pick)
                free[pick] = False
                if coords is not None:
                    free &= ~self._crowd(coords, coords[pick])
            return chosen

        return pool, filter(None, (draw() for _ in range(number)))

    def require_room(self, count: int, fewest: int = 1) -> None:
        """For the fixed places among `count`, and in the budget for the `fewest` that make sense."""
        if count < len(self.fixed):
            raise InputError(
                f"{len(self.fixed)} {self.kind} are fixed, but only {count} were asked for; the count includes them."
            )
        if self.budget is not None and (self.fixed or self.open_count()):
            self.budget.require_enough(self.fixed, ~self.closed, fewest, self.kind)

    def require_complete(self, picks: list[int], count: int, fewest: int = 1) -> None:
        """Under a budget, the `fewest` that make sense will do."""
        if len(picks) < (fewest if self.budget else count):
            raise self.too_few_fit(count, len(picks))

    def at_most(self, count: int) -> "Allowed":
        other = copy.copy(self)
        other.most = count
        return other

    def at_any_price(self) -> "Allowed":
        other = copy.copy(self)
        other.budget = None
        return other

    def too_few_fit(self, count: int, fitting: int) -> InputError:
        """Not collective."""
        if not fitting:
            return InputError(f"of the {self.kind}, only 0 fit, as no candidate is open; allow some that are not held.")
        unit = ", which is in degrees here" if self.units.readings.catalogue.globe else ""
        return InputError(
            f"{count} {self.kind} were asked for, but only {fitting} fit the constraints when the best are placed "
            f"first. Ask for fewer, allow more candidates, or lower the minimum distance{unit}."
        )


def _unfit(catalogue: Catalogue, named: Array) -> Array:
    """Boundary states and multipliers, but for those that the user may have and has named."""
    unfit = np.zeros(catalogue.layout.local, bool)
    if catalogue.never is not None:
        unfit |= catalogue.never
    if catalogue.on_request is not None:
        unfit |= catalogue.on_request & ~named
    return unfit
