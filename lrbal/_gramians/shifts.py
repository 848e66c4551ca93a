"""Choosing ADI shifts from what is left in the residual.

A step with shift p multiplies the residual's part along the eigenvalue λ by (λ − p̄) / (λ + p).
Ritz values from the last iterates say where the residual is, and how far above its goal. The next
shift, and how often to use it, removes the most digits for the work. No clock is read, so the
choice is the same on every machine.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._base import Array

_REPEATS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 16])


@dataclass
class Ritz:
    values: Array
    weights: Array  # the size of the residual along each Ritz vector
    errors: Array  # ‖A x − θ E x‖ / ‖E x‖


def ritz(gram: Array, projected: Array) -> Ritz:
    """Ritz pairs of A E⁻¹ on the span of U, from G = [U, A E⁻¹ U]* [U, A E⁻¹ U] and U* R."""
    k = len(projected)
    scale = 1 / np.sqrt(np.maximum(np.diag(gram)[:k].real, 1e-300))
    squares, V = la.eigh(gram[:k, :k] * scale * scale[:, None])
    keep = squares > 1e-12 * squares[-1]
    basis = scale[:, None] * V[:, keep] / np.sqrt(squares[keep])
    values, S = la.eig(basis.conj().T @ gram[:k, k:] @ basis)
    weights = la.norm(la.lstsq(S, basis.conj().T @ projected, cond=1e-8)[0], axis=1)
    X = basis @ S
    images = np.einsum("ij,ij->j", X.conj(), gram[k:, k:] @ X).real
    return Ritz(values, weights, np.sqrt(np.maximum(images - abs(values) ** 2, 0)))


@dataclass(frozen=True)
class Costs:
    """In solves with one column."""

    factor: float
    step: float
    real: bool  # a complex shift then comes with its conjugate, in dearer arithmetic


def plan(values: Array, errors: Array, digits: Array, ready: Collection[complex], costs: Costs) -> list[complex]:
    """The next shifts. `digits` is the log of the reduction wanted at each eigenvalue estimate.

    The shifts in `ready` are factored already.
    """
    values = -np.maximum(abs(values.real), 1e-10 * abs(values)) + 1j * values.imag
    wanted = (digits > 0) & (values != 0)
    values, digits = values[wanted], digits[wanted]
    # Near the axis a shift does nothing unless it is accurate, so allow for the error of each estimate.
    blur = 0.5 * np.minimum(errors[wanted], abs(values.imag))
    values = np.minimum(values.real, -0.05 * blur) + 1j * values.imag
    fresh = np.r_[np.minimum(values.real, -blur) - 1j * values.imag, -abs(values)]
    if costs.real:
        fresh = np.where(abs(fresh.imag) < 0.05 * abs(fresh.real), fresh.real, fresh.real + 1j * abs(fresh.imag))
    shifts = np.r_[np.array(list(ready), complex), np.unique(fresh) if np.isfinite(costs.factor) else []]
    if not shifts.size or not values.size:
        return []
    paired = costs.real & (shifts.imag != 0)
    gain = _gain(shifts, values, blur) + paired[:, None] * _gain(shifts.conj(), values, blur)
    factoring = np.where(np.arange(len(shifts)) < len(ready), 0, costs.factor)
    work = (factoring[:, None] + costs.step * _REPEATS) * np.where(paired, 2.5, 1)[:, None]
    # Ritz values crowd around the last shifts. Each counts for its share of the region that it stands for.
    share = 1 / (1 - np.exp(-2 * _gain(values.conj(), values, 0 * blur))).sum(axis=0)
    removed = np.minimum(gain[:, None, :] * _REPEATS[:, None], digits) @ share
    # The small bonus settles ties in favour of more repeats, which saves planning.
    best, repeats = np.unravel_index(np.argmax(removed / work * _REPEATS**0.02), work.shape)
    shift = complex(shifts[best])
    return [shift if shift.imag else shift.real] * int(_REPEATS[repeats])


def sweep(interval: tuple[float, float], digits: float, costs: Costs) -> list[complex]:
    """The cheapest geometric shifts that remove `digits` from all of a real spectrum, given as −λ."""
    low, high = interval
    grid, plans = -np.geomspace(low, high, 400), []
    for count in range(1, 40):
        for inset in (0, 0.2, 0.35, 0.5):  # of the first and last shift, in spacings
            shifts = -high * (low / high) ** ((np.arange(count) + inset) / (count - 1 + 2 * inset or 1))
            repeats = np.ceil(digits / _gain(shifts, grid, 0 * grid).sum(axis=0).min())
            plans.append((count * (costs.factor + repeats * costs.step), np.repeat(shifts, min(int(repeats), 100))))
    cheapest: Array = min(plans, key=lambda plan: plan[0])[1]
    return cheapest.tolist()


def _gain(shifts: Array, values: Array, blur: Array) -> Array:
    """−log |(λ − p̄) / (λ + p)|, capped because the λ are only estimates."""
    p = shifts[:, None]
    ratio = np.hypot(abs(values - p.conj()), blur) / np.hypot(abs(values + p), blur)
    return -np.log(np.maximum(ratio, 1e-3))
