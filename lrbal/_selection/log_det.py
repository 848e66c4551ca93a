"""The aim log det(S S*), with S the chosen rows of a gramian's factor (D-optimal design).

A swap is two rank-one updates, so the determinant lemma prices all of them at once. With G = S S*, a
candidate x that has the coefficients c = x S* G⁻¹ and the residual r multiplies the determinant by
‖r‖² (G⁻¹)_ii + |c_i|² when it replaces row i. For groups these are small blocks. A tiny multiple of the
identity in G makes the same formula hold with more places than the factor has columns.
"""

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.aim import Aim, Sweeps
from lrbal._selection.units import Units

_REGULARISATION = 1e-11  # of ‖S‖: well above the rounding in its singular values, and yet negligible
_LEAST_EPSILON = 1e-300  # for S = 0, so that the logarithms stay finite


class LogDet(Aim):
    """`start` are picks of the usual size, such as the pivots.

    Each eigenvalue counts over the regularisation, so more places are always better, in any units.
    """

    sweeps = Sweeps(steepest=True)

    def __init__(self, units: Units, start: list[int]) -> None:
        self._units = units
        self._epsilon = (_REGULARISATION * la.norm(units.rows(units.factor, start))) ** 2 or _LEAST_EPSILON

    def value(self, picks: list[int]) -> float:
        S = self._rows(picks)
        return self._units.layout.comm.decide(lambda: float(np.log1p(la.svdvals(S) ** 2 / self._epsilon).sum()))

    def offset(self, picks: list[int]) -> float:
        return self.value(picks)

    def gains(self, picks: list[int], among: Array) -> Array:
        gains, lemma = np.empty(len(among)), self._lemma(picks)
        for part, X in self._units.in_chunks(self._units.factor, among, lemma.size):
            gains[part] = lemma.of_adding(X)
        return gains - self._units.width * np.log(self._epsilon)

    def swap_gains(self, picks: list[int], places: range, among: Array) -> Array:
        gains, lemma = np.empty((len(among), len(places))), self._lemma(picks)
        for part, X in self._units.in_chunks(self._units.factor, among, lemma.size):
            gains[part] = lemma.of_swapping(X)[:, places.start : places.stop]
        return gains

    def _lemma(self, picks: list[int]) -> "_DeterminantLemma":
        return _DeterminantLemma(self._rows(picks), self._units.width, self._epsilon)

    def _rows(self, picks: list[int]) -> Array:
        units = self._units
        return units.stacked(units.factor, picks) if picks else np.zeros((units.width, units.factor.shape[1]))


class _DeterminantLemma:
    """By how much log det G rises."""

    def __init__(self, S: Array, width: int, epsilon: float) -> None:
        self.size = max(S.shape)
        self._width = width
        self._epsilon = epsilon
        self._places = len(S) // width
        U, values, self._Vh = la.svd(S, full_matrices=len(S) > S.shape[1])
        rank = len(values)
        roots = np.sqrt(np.pad(values, (0, len(S) - rank)) ** 2 + epsilon)  # of the eigenvalues of G
        self._roots = roots[:rank]
        # For each place, with (G⁻¹)_ii = R* R: the map from x V to c_i R⁻¹, and log det (G⁻¹)_ii.
        inverse_root = (U / roots).conj().reshape(self._places, width, -1)
        Q, R = np.linalg.qr(inverse_root.transpose(0, 2, 1))
        maps = Q[:, :rank] * (values / self._roots)[:, None]
        self._to_coefficients = np.hstack(list(maps))
        self._log_det_inverse = 2 * np.log(abs(np.diagonal(R, axis1=1, axis2=2))).sum(axis=1)

    def of_adding(self, X: Array) -> Array:
        """For the units whose rows are X."""
        residual = self._residual(X, X @ self._Vh.conj().T)
        if self._width == 1:
            return np.log(tall.row_squares(residual[:, 0]) + self._epsilon)
        squares = np.linalg.svd(residual, compute_uv=False) ** 2  # a Gram matrix would round off the regularisation
        return np.log(squares + self._epsilon).sum(axis=1) + (self._width - squares.shape[1]) * np.log(self._epsilon)

    def of_swapping(self, X: Array) -> Array:
        """log (G⁻¹)_ii + log(‖r‖² + |c_i|² / (G⁻¹)_ii): units × places."""
        Y = X @ self._Vh.conj().T
        coefficients = (Y @ self._to_coefficients).reshape(-1, self._width, self._places, self._width)
        coefficients = coefficients.transpose(0, 2, 1, 3)
        return self._log_det_inverse + _log_det(_gram(coefficients) + self._residual_gram(X, Y)[:, None])

    def _residual_gram(self, X: Array, Y: Array) -> Array:
        return _gram(self._residual(X, Y)) + self._epsilon * np.eye(self._width)

    def _residual(self, X: Array, Y: Array) -> Array:
        residual = np.hstack([X - Y @ self._Vh, Y * np.sqrt(self._epsilon) / self._roots])
        return residual.reshape(len(X) // self._width, self._width, -1)


def _gram(blocks: Array) -> Array:
    return np.einsum("...ik,...jk->...ij", blocks, blocks.conj())


def _log_det(blocks: Array) -> Array:
    if blocks.shape[-1] == 1:
        return np.log(blocks[..., 0, 0].real)
    _, log_det = np.linalg.slogdet(blocks)
    return log_det
