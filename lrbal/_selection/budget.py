"""Prices, and the most that they may add up to. Everything here is collective."""

from functools import cached_property

import numpy as np

from lrbal._base import Array, InputError
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

_ROUNDING = 1e-12  # of the budget, so that 0.1 and 0.2 fit in 0.3


class Budget:
    """Arrays hold this rank's units."""

    def __init__(self, total: float, prices: Array, layout: Layout) -> None:
        if layout.comm.any(np.any(prices < 0)):
            raise InputError("with a budget, `costs` are prices; give none below 0.")
        self.prices, self._total, self._layout = prices, total, layout

    @cached_property
    def divisors(self) -> Array:
        """The prices, of which none is quite 0."""
        return np.maximum(self.prices, _ROUNDING * self._total or 1)

    def alone_on(self, pool: Array) -> "Budget":
        """For only these units, on one rank."""
        return Budget(self._total, self._layout.fetch(self.prices, pool), Layout.even(len(pool), Comm()))

    def prices_of(self, picks: list[int] | Array) -> Array:
        return self._layout.fetch(self.prices, picks)

    def affordable_beside(self, picks: list[int]) -> Array:
        return self.prices <= self._left(picks)

    def leaving_enough(self, picks: list[int], is_open: Array, count: int) -> Array:
        """A mask of the units that leave enough to make up `count` places with the cheapest others."""
        cheapest = self._cheapest(picks, is_open, max(count - len(picks), 1))
        return np.maximum(self.prices, cheapest.max(initial=0)) <= self._left(picks) - cheapest[:-1].sum()

    def most_bought(self, picks: list[int], is_open: Array, count: int) -> int:
        """With the picks, and no more than `count`."""
        sums = np.cumsum(self._cheapest(picks, is_open, max(count - len(picks), 0)))
        return len(picks) + int(np.count_nonzero(sums <= self._left(picks)))

    def require_enough(self, fixed: list[int], is_open: Array, count: int, kind: str) -> None:
        spent = self.prices_of(fixed).sum()
        if self._left(fixed) < 0:
            raise InputError(
                f"the fixed {kind} cost {spent:g}, which is more than the budget of {self._total:g}; raise `budget`, "
                "or give them a price of 0."
            )
        if self.most_bought(fixed, is_open, count) < count:
            needed = spent + self._cheapest(fixed, is_open, count - len(fixed)).sum()
            buys = (
                f"no {kind}: the cheapest costs"
                if count == 1
                else f"fewer than the {count} {kind} that it takes: they cost"
            )
            raise InputError(
                f"the budget of {self._total:g} buys {buys} {needed:g}. Raise `budget`, or allow cheaper ones."
            )

    def _left(self, picks: list[int]) -> float:
        return float(self._total * (1 + _ROUNDING) - self.prices_of(picks).sum())

    def _cheapest(self, picks: list[int], is_open: Array, count: int) -> Array:
        """The prices of so many further units, rising."""
        savings = np.where(is_open, -self.prices, -np.inf)
        savings[self._layout.own(picks)] = -np.inf
        return self.prices_of(self._layout.largest(savings, count)) if count else np.empty(0)
