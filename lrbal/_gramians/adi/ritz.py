"""Ritz values from the last ADI iterates, which say where in the spectrum a residual lies."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lrbal._backends.operators import by_parts
from lrbal._base import Array
from lrbal._gramians.adi.shifts import Shifts
from lrbal._model.dynamics import Dynamics

_DEPTH = 32  # iterates that are kept
_ROWS = 4093  # of the sketch; a prime, so that the rows of a grid do not fall on each other
_INDEPENDENT = 1e-12  # a Gram matrix resolves squared lengths down to this
_RATE_RANGE = 1e4  # the Ritz values have about as many digits, beside the fastest iterate


@dataclass(frozen=True)
class Ritz:
    values: Array
    weights: Array  # the size of the residual along each Ritz vector
    errors: Array  # ‖A x − θ E x‖ / ‖E x‖


class RecentIterates:
    """One column u = E x from each of the last steps, beside its image A x. Every method is collective.

    Long columns are summed into a few rows with random signs, which keeps their lengths and angles to about a tenth.
    """

    def __init__(self, dynamics: Dynamics, adjoint: bool, units: Array | None) -> None:
        self._dynamics, self._adjoint, layout = dynamics, adjoint, dynamics.layout
        signs = np.sign(layout.random(1, seed=73)[:, 0]) * (1 if units is None else units)
        entries = signs, (layout.indices() % _ROWS).astype(np.int32), np.arange(layout.local + 1, dtype=np.int32)
        self._sketch = sp.csc_array(entries, (min(layout.size, _ROWS), layout.local))
        self._pairs: deque[Array] = deque(maxlen=_DEPTH)

    def add(self, shifts: Shifts, R: Array, solutions: list[Array]) -> None:
        right = self._mixed(R)
        for shift, X in zip(shifts, solutions):
            u = self._mixed(X, times_E=True)
            pair = np.hstack([u, right - (np.conj(shift) if self._adjoint else shift) * u])
            self._pairs.extend([pair] if u.dtype == R.dtype else [pair.real, pair.imag])

    def _mixed(self, X: Array, times_E: bool = False) -> Array:
        """The sketch of one fixed combination, which is an ADI sequence in its own right."""
        x = (X @ (np.sqrt(2) * np.cos(np.arange(1, X.shape[1] + 1) ** 2.0)))[:, None]
        x = self._dynamics.E(x, self._adjoint) if times_E else x
        return self._dynamics.comm.sum(by_parts(self._sketch.dot, x))

    def ritz(self, R: Array) -> Ritz:
        """Estimates of the direct side's eigenvalues, with the size of R along each."""
        r = self._mixed(R)
        found = self._dynamics.comm.decide(lambda: _ritz_pairs(*self._usable_pairs(), r))
        return replace(found, values=found.values.conj()) if self._adjoint else found

    def _usable_pairs(self) -> tuple[Array, Array]:
        """Iterates far faster than the newest would drown its rates in rounding."""
        U, images = np.transpose(self._pairs)
        rates = la.norm(images, axis=0) / np.maximum(la.norm(U, axis=0), 1e-150)
        usable = rates <= _RATE_RANGE * rates[-1]
        return U[:, usable], images[:, usable]


def _ritz_pairs(U: Array, images: Array, r: Array) -> Ritz:
    """Of A E⁻¹ on the span of U, which has those images."""
    both, k = np.hstack([U, images]), U.shape[1]
    gram, projected = both.conj().T @ both, U.conj().T @ r
    scale = 1 / np.sqrt(np.maximum(np.diag(gram)[:k].real, 1e-300))
    squares, V = la.eigh(gram[:k, :k] * scale * scale[:, None])
    keep = squares > _INDEPENDENT * squares[-1]
    basis = scale[:, None] * V[:, keep] / np.sqrt(squares[keep])
    values, S = la.eig(basis.conj().T @ gram[:k, k:] @ basis)
    weights = la.norm(la.lstsq(S, basis.conj().T @ projected)[0], axis=1)
    X = basis @ S
    images = np.einsum("ij,ij->j", X.conj(), gram[k:, k:] @ X).real
    return Ritz(values, weights, np.sqrt(np.maximum(images - abs(values) ** 2, 0)))
