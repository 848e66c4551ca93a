"""Swapping places until no single swap raises log det(S S*), with S the chosen rows of a gramian's factor.

A swap is two rank-one updates, so the determinant lemma prices all of them at once. With G = S S*, a
candidate x that has the coefficients c = x S* G⁻¹ and the residual r multiplies the determinant by
‖r‖² (G⁻¹)_ii + |c_i|² when it replaces row i. For groups these are small blocks. A tiny multiple of the
identity in G makes the same formula hold with more places than the factor has columns.
"""

import numpy as np
import scipy.linalg as la

from lrbal._base import Array, log
from lrbal._parallel import tall
from lrbal._selection.constraints import Units

_SMALLEST_GAIN = 1e-9


def exchange(units: Units, picks: list[int]) -> list[int]:
    """Collective."""
    comm, picks = units.layout.comm, list(picks)
    epsilon = (1e-11 * la.norm(units.rows(units.factor, picks))) ** 2 or 1e-300
    reached = _objective(units, picks, epsilon)
    while len(picks) > len(units.fixed):
        gain, place, unit = max(comm.allgather(_best_swap(units, picks, epsilon)), key=lambda swap: swap[0])
        if not gain > _SMALLEST_GAIN:
            break
        swapped = [*picks[:place], unit, *picks[place + 1 :]]
        if not (value := _objective(units, swapped, epsilon)) > reached:  # the gain was rounding
            break
        picks, reached = swapped, value
        log.info("exchange: objective %.8g", reached)
    return picks


def _objective(units: Units, picks: list[int], epsilon: float) -> float:
    S = np.vstack(list(units.rows(units.factor, picks)))
    price = 0 if units.costs is None else units.layout.fetch(units.costs, picks).sum()
    return units.layout.comm.decide(lambda: float(np.log(la.svdvals(S) ** 2 + epsilon).sum() - price))


def _best_swap(units: Units, picks: list[int], epsilon: float) -> tuple[float, int, int]:
    """This rank's best gain, the position in `picks` that it vacates, and the unit that it takes."""
    layout, width, count = units.layout, units.width, len(picks)
    S = np.vstack(list(units.rows(units.factor, picks)))
    U, values, Vh = la.svd(S, full_matrices=len(S) > S.shape[1])
    spread = np.sqrt(np.pad(values, (0, len(S) - len(values))) ** 2 + epsilon)
    # For each place, with (G⁻¹)_ii = R* R: the map from x V to c_i R⁻¹, and log det (G⁻¹)_ii.
    Q, R = np.linalg.qr((U / spread).conj().reshape(count, width, -1).transpose(0, 2, 1))
    to_coefficients = np.hstack(list(Q[:, : len(values)] * (values / spread[: len(values)])[:, None]))
    base = 2 * np.log(abs(np.diagonal(R, axis1=1, axis2=2))).sum(axis=1)
    base[: len(units.fixed)] = -np.inf
    if units.costs is not None:
        base += layout.fetch(units.costs, picks)
    blocked = np.zeros((layout.local, count), bool)
    for place, pick in enumerate(picks):
        blocked[units.too_near(pick), place] = True
    closed = units.closed | np.isin(layout.indices(), picks)

    best = (-np.inf, 0, 0)
    for here in tall.chunks(layout.local, width * max(S.shape)):
        X = units.factor[here.start * width : here.stop * width]
        Y = X @ Vh.conj().T
        residual = np.hstack([X - Y @ Vh, Y * np.sqrt(epsilon) / spread[: len(values)]]).reshape(
            len(X) // width, width, -1
        )
        c = (Y @ to_coefficients).reshape(-1, width, count, width).transpose(0, 2, 1, 3)
        gains = base + _log_det(_gram(c) + (_gram(residual) + epsilon * np.eye(width))[:, None])
        if units.costs is not None:
            gains -= units.costs[here, None]
        gains[closed[here, None] | (blocked[here].sum(axis=1, keepdims=True) > blocked[here])] = -np.inf
        unit, place = divmod(int(np.argmax(gains)), count)
        if gains[unit, place] > best[0]:
            best = (float(gains[unit, place]), place, layout.start + here.start + unit)
    return best


def _gram(blocks: Array) -> Array:
    return np.einsum("...ik,...jk->...ij", blocks, blocks.conj())


def _log_det(blocks: Array) -> Array:
    return np.log(blocks[..., 0, 0].real) if blocks.shape[-1] == 1 else np.linalg.slogdet(blocks)[1]
