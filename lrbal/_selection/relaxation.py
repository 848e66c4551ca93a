"""A bound on the best possible, from fractions of places. Everything here is collective.

Each unit gets a weight between 0 and 1, and the weights add up to the number of places. The reciprocal of a squared
error is concave in them, so its tangent at any weights lies above it for every true choice. Good weights make the
bound tight (Joshi and Boyd 2009). Minimum distances and costs are left out, which only lowers it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.allowed import Allowed
from lrbal._selection.units import Units

# For whitened rows: the squared error, and S for which a weak further row r lowers it by ‖r S‖². Not collective.
Cost = Callable[[Array], tuple[float, Array]]

_WORKING_UNITS = 500  # that join those with a weight in each round
_ROUNDS, _UPDATES = 2, 30
_TIGHT = 5e-3  # of the squared error: a gap that is not worth more updates
_NEWCOMERS = 0.3  # their share of the weights at first
_SHARPENING = 8  # each round they are drawn by a power of their rates that is so much higher
_NEGLIGIBLE = 1e-12  # of the largest square in a slope


def unit_rates(units: Units, rows: Array, slope: Array) -> Array:
    """‖r S‖², summed over the arranged rows of each of this rank's units. Not collective."""
    U, values, _ = tall.small_svd(slope)
    slope = (U * values)[:, values**2 > _NEGLIGIBLE * values.max(initial=0) ** 2]
    rates = np.empty(len(rows))
    for part in tall.chunks(*rows.shape):
        rates[part] = tall.row_squares(rows[part] @ slope)
    return rates.reshape(units.layout.local, units.width).sum(axis=1)


@dataclass(frozen=True)
class Relaxation:
    """For `count` places. `rows` are the whitened ones of this rank's units, arranged."""

    allowed: Allowed
    rows: Array
    count: int

    def bound(self, picks: list[int], cost: Cost, floor: float = 0.0, exact: Cost | None = None) -> float:
        """On the squared error; 0 if it is sure to be below `floor`. If `cost` is only a guide, give `exact` too."""
        layout, fixed = self.allowed.units.layout, np.array(self.allowed.fixed, int)
        if self.count <= len(fixed):
            return self._tangent(fixed, np.ones(len(fixed)), exact or cost)[0]
        working, weights = np.array(picks), np.ones(len(picks))
        _, rates = self._tangent(working, weights, cost)
        for round_ in range(_ROUNDS):
            is_kept = ~np.isin(working, fixed) & layout.fetch(~self.allowed.closed, working)
            working, weights = self._widened(working[is_kept], weights[is_kept], rates, round_)
            rows = self.allowed.units.rows(self.rows, np.r_[fixed, working])
            weights, value = layout.comm.decide(lambda: _improved(rows, weights, len(fixed), self.count, cost, floor))
            if not floor < value < np.inf:
                return 0.0
            working, weights = np.r_[fixed, working], np.r_[np.ones(len(fixed)), weights]
            is_last = round_ == _ROUNDS - 1
            bound, rates = self._tangent(working, weights, exact if exact and is_last else cost)
        return bound

    def _tangent(self, working: Array, weights: Array, cost: Cost) -> tuple[float, Array]:
        """The bound from these weights, and the rates of this rank's units."""
        allowed, units = self.allowed, self.allowed.units
        rows = units.rows(self.rows, working)
        value, slope = units.layout.comm.decide(lambda: cost(_weighted(rows, weights)))
        if not 0 < value < np.inf:
            return 0.0, np.ones(units.layout.local)
        rates = unit_rates(units, self.rows, slope)
        best = units.layout.largest(np.where(self._is_free(), rates, -np.inf), self.count - len(allowed.fixed))
        gap = units.layout.fetch(rates, [*allowed.fixed, *best]).sum() - weights @ units.layout.fetch(rates, working)
        return value**2 / (value + max(gap, 0)), rates

    def _is_free(self) -> Array:
        return ~self.allowed.closed & ~np.isin(self.allowed.units.layout.indices(), self.allowed.fixed)

    def _widened(self, working: Array, weights: Array, rates: Array, round_: int) -> tuple[Array, Array]:
        """By units with high rates. The very highest are all alike, so they are drawn with some chance."""
        layout = self.allowed.units.layout
        is_new = self._is_free() & ~np.isin(layout.indices(), working)
        merits = _SHARPENING**round_ * np.log(rates + 1e-300)
        new = layout.drawn(np.where(is_new, merits, -np.inf), _WORKING_UNITS, 55 + round_)
        share = _NEWCOMERS ** (1 + round_) * self.count / max(len(new), 1)
        return np.r_[working, new], np.r_[weights, np.full(len(new), share)]


def _weighted(rows: Array, weights: Array) -> Array:
    return (rows * np.sqrt(weights)[:, None, None]).reshape(-1, rows.shape[2])


def _improved(rows: Array, weights: Array, fixed: int, count: int, cost: Cost, floor: float) -> tuple[Array, float]:
    """The weights of the units after the `fixed` ones, and their cost. Each update moves them towards high rates."""
    for _ in range(_UPDATES):
        weights = _capped(weights, count - fixed)
        value, slope = cost(_weighted(rows, np.r_[np.ones(fixed), weights]))
        if not floor < value < np.inf:
            break
        rates = np.sum(abs(rows[fixed:] @ slope) ** 2, axis=(1, 2))
        if np.sort(rates)[fixed - count :].sum() - weights @ rates <= _TIGHT * value:
            break
        weights = weights * np.sqrt(rates / rates.max()) + 1e-300
    return _capped(weights, count - fixed), value


def _capped(weights: Array, total: int) -> Array:
    """In proportion, but none above 1, and with that total."""
    if len(weights) <= total:
        return np.ones(len(weights))
    falling = np.sort(weights)[::-1]
    rests = np.cumsum(falling[::-1])[::-1][:total]
    shares = (total - np.arange(total)) / rests  # if so many of the first are capped
    return np.minimum(weights * shares[np.argmax(shares * falling[:total] <= 1 + 1e-12)], 1)
