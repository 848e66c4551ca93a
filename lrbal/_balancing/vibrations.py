"""The natural frequencies that a structure's reduced plant keeps, and their shapes at some sensors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lrbal._base import Array

HELD = 0.25  # of a vibration: one of its two balanced modes holds a half


class Seen(NamedTuple):
    frequencies: Array  # rising
    shapes: Array  # sensors × frequencies

    @classmethod
    def of_model(cls, A: Array, C: Array, shift: float, weights: tuple[Array, Array, int] | None = None) -> "Seen":
        """From its damped modes. With `weights` (W, Q, count), only from so many that add most to the cost."""
        values, left, right = la.eig(A, left=True) if len(A) else (np.empty(0), A, A)
        kept = np.flatnonzero(values.imag > 0)
        if weights is not None:
            W, Q, count = weights
            excited, felt, overlap = (
                np.sum(X.conj() * Y, axis=0) for X, Y in ((left, W @ left), (right, Q @ right), (left, right))
            )
            costs = abs(excited * felt) / np.maximum(abs(overlap**2 * values.real), 1e-300)
            kept = kept[np.argsort(-costs[kept])[:count]]
        kept = kept[np.argsort(abs(values[kept] + shift))]
        return cls(abs(values[kept] + shift), C @ right[:, kept])

    @property
    def mac(self) -> Array:
        """The modal assurance criterion: the squared cosine between each two shapes. NaN for one that is not seen."""
        lengths = np.linalg.norm(self.shapes, axis=0)
        units = self.shapes / np.where(lengths > 0, lengths, np.nan)
        return abs(units.conj().T @ units) ** 2


@dataclass(frozen=True, eq=False)
class Vibrations:
    """Of a structure. The arrays are there if it was reduced through its mode shapes, which the readings then have."""

    shift: float = 0.0
    frequencies: Array | None = None
    shares: Array | None = None  # of each, that the first 1, 2, … balanced modes hold

    def seen(self, A: Array, modes: Array, shapes: Array | None) -> Seen:
        """For the reduced A, and some sensors' readings of its modes and of the shapes."""
        if self.frequencies is None or self.shares is None or shapes is None:
            return Seen.of_model(A, modes, self.shift)
        shares = self.shares[:, len(A) - 1]
        kept = np.sort(np.argsort(-shares, kind="stable")[: min((len(A) + 1) // 2, np.count_nonzero(shares > HELD))])
        return Seen(self.frequencies[kept], shapes[:, kept])
