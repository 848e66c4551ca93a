"""Choosing ADI shifts from what is left in the residual.

A step with shift p multiplies the residual's part along the eigenvalue λ by (λ − p̄) / (λ + p).
Ritz values from the last iterates say where the residual is, and how far above its goal. The next
shift, and how often to use it, removes the most digits for the work. No clock is read, so a run
can be repeated exactly.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lrbal._base import Array

# The shifts of one step: one, or two for two teams of ranks.
Shifts = tuple[complex, ...]
# Steps, and how often to take each.
Plan = list[tuple[Shifts, int]]

# Two shifts of a step magnify the errors of their solves by about 1 / separation.
LEAST_SEPARATION = 0.05

_REPEATS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 16])
_USEFUL_DAMPING = 1e-10  # estimates nearer to the axis would give shifts that do nothing
NEARLY_REAL = 0.2  # below this slope a real shift does as well as a conjugate pair
_PAIR_COST = 1.5  # of complex arithmetic, over real
_BROAD = 0.35  # the damping of a shift that serves a band of frequencies, and not one mode
_BEST_RATIO = 1e-3  # no shift is trusted to do better on an eigenvalue that is only estimated
# Near the axis a shift does nothing unless it is accurate. So an estimate stands for a disc, with this share of its
# error as the radius.
_BLUR = 0.5
_PARTNERS = np.array([0.3, 3])  # multiples of a shift that may go with it where no estimate does
# A sweep over a known spectrum: points at which it is judged, and the most shifts and repeats.
_GRID, _LONGEST_SWEEP, _MOST_REPEATS = 400, 40, 100


@dataclass(frozen=True)
class Costs:
    """In solves with one column."""

    factor: float
    step: float
    plan: float
    real: bool  # a complex shift then comes with its conjugate, in dearer arithmetic
    teams: bool  # whether a second shift comes free with the first

    @property
    def shifts_in_a_step(self) -> int:
        return 2 if self.teams else 1


def plan(values: Array, errors: Array, digits: Array, ready: Collection[Shifts], costs: Costs) -> Plan:
    """The next step. `digits` is the log of the reduction wanted at each eigenvalue estimate.

    The steps in `ready` are factored already.
    """
    values = -np.maximum(abs(values.real), _USEFUL_DAMPING * abs(values)) + 1j * values.imag
    wanted = (digits > 0) & (values != 0)
    values, digits = values[wanted], digits[wanted]
    blur = _BLUR * np.minimum(errors[wanted], abs(values.imag))
    sharp, broad = (np.minimum(values.real, -least) - 1j * values.imag for least in (blur, _BROAD * abs(values.imag)))
    fresh = np.unique(_usable(np.r_[sharp, broad, -abs(values)], costs.real))
    if not values.size:
        return []
    # Ritz values crowd around the last shifts. Each counts for its share of the region that it stands for.
    share = 1 / (1 - np.exp(-2 * _gain(values.conj(), values, 0 * blur))).sum(axis=0)
    share *= np.sqrt(abs(values) / -values.real)  # lightly damped ones gain least from the shifts of others

    def best(known: Collection[Shifts], new: Array) -> tuple[Shifts, int]:
        """`new` has a row for each step. Zeros fill the rows up, as a shift of 0 does nothing."""
        steps = np.vstack([*(np.pad(step, (0, 2 - len(step))) for step in known), new]).astype(complex)
        paired = costs.real & (steps.imag != 0)
        poles = np.hstack([steps, paired * steps.conj()])
        gain = sum(_gain(column, values, blur) for column in poles.T if column.any())
        factoring = np.where(np.arange(len(steps)) < len(known), 0, costs.factor)
        work = (factoring[:, None] + costs.step * _REPEATS) * np.where(paired.any(axis=1), _PAIR_COST, 1)[:, None]
        removed = np.minimum(np.asarray(gain)[:, None, :] * _REPEATS[:, None], digits) @ share
        row, repeats = np.unravel_index(np.argmax(removed / (work + costs.plan)), work.shape)
        return tuple(p if p.imag else p.real for p in steps[row].tolist() if p), int(_REPEATS[repeats])

    new = np.column_stack([fresh, 0 * fresh])
    if costs.teams and fresh.size:
        (first,), _ = best((), new)
        others = np.r_[fresh, -abs(first) * _PARTNERS]
        others = others[separation(first, others, costs.real) > 3 * LEAST_SEPARATION]
        new = np.column_stack([np.full(len(others), first), others])
    return [best(ready, new)]


def sweep(interval: tuple[float, float], digits: float, costs: Costs) -> Plan:
    """The cheapest geometric shifts that remove `digits` from all of a real spectrum, given as −λ."""
    low, high = interval
    width = costs.shifts_in_a_step
    grid = -np.geomspace(low, high, _GRID)
    plans = []
    for count in range(width, _LONGEST_SWEEP, width):
        for inset in (0, 0.2, 0.35, 0.5):  # of the first and last shift, in spacings
            shifts = -high * (low / high) ** ((np.arange(count) + inset) / (count - 1 + 2 * inset or 1))
            repeats = np.ceil(digits / _gain(shifts, grid, 0 * grid).sum(axis=0).min())
            plans.append((count * (costs.factor + repeats * costs.step), shifts, min(int(repeats), _MOST_REPEATS)))
    _, shifts, repeats = min(plans, key=lambda plan: plan[0])
    return [(tuple(step), repeats) for step in shifts.reshape(-1, width).tolist()]


def separation(p: complex, q: complex | Array, real: bool) -> Array:
    """|p − q| / |p̄ + q|, from 0 to 1. For a real system p stands for p̄ too."""
    poles = (p, np.conj(p)) if real else (p,)
    return np.min([abs(pole - q) / abs(np.conj(pole) + q) for pole in poles], axis=0)


def _gain(shifts: Array, values: Array, blur: Array) -> Array:
    """−log |(λ − p̄) / (λ + p)|, capped because the λ are only estimates."""
    p = shifts[:, None]
    ratio = np.hypot(abs(values - p.conj()), blur) / np.hypot(abs(values + p), blur)
    return -np.log(np.maximum(ratio, _BEST_RATIO))


def removing(eigenvalues: Array, real: bool) -> Plan:
    """A step for each stable one, which removes its mode."""
    stable = eigenvalues[eigenvalues.real < -_USEFUL_DAMPING * abs(eigenvalues)]
    return [((p if p.imag else p.real,), 1) for p in _usable(stable.conj(), real).tolist()]


def _usable(shifts: Array, real: bool) -> Array:
    """For a real system: real shifts, or the upper ones of pairs."""
    if not real:
        return shifts
    nearly_real = abs(shifts.imag) < NEARLY_REAL * abs(shifts.real)
    return np.where(nearly_real, shifts.real, shifts.real + 1j * abs(shifts.imag))
