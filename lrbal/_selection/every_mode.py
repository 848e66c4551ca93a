"""The aim of a few shakers that are to excite many vibrations: none may be left out. Everything is collective."""

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._selection.aim import Aim, Sweeps
from lrbal._selection.allowed import Allowed

_POWER = 2  # of the reciprocal of a vibration's share; the higher it is, the more the weakest alone counts
_FLOOR = 1e-6  # of its best share, so that a vibration which no place reaches yet does not hide the others


class EveryMode(Aim):
    """A vibration's share is the sum of the squares of its shape at the picks, over the most that one unit gives."""

    sweeps = Sweeps(most=20, least_gain=1e-7)

    def __init__(self, allowed: Allowed, A: Array) -> None:
        """A is that of the reduced model."""
        units, comm = allowed.units, allowed.units.layout.comm
        values, left = comm.decide(lambda: la.eig(A.conj().T))
        shapes = units.modes @ left[:, values.imag >= 0]
        shares = (abs(shapes) ** 2).reshape(units.layout.local, units.width, shapes.shape[1]).sum(axis=1)
        best = comm.max(shares[~allowed.closed].max(axis=0, initial=0))
        self._layout, self._shares = units.layout, shares / np.where(best > 0, best, 1)

    def value(self, picks: list[int]) -> float:
        return float(_value(self._together(picks)))

    def gains(self, picks: list[int], among: Array) -> Array:
        return _value(self._together(picks) + self._shares[among])

    def _together(self, picks: list[int]) -> Array:
        return _FLOOR + self._layout.fetch(self._shares, picks).sum(axis=0)


def _value(shares: Array) -> Array:
    return -np.log(np.sum(shares**-_POWER, axis=-1)) / _POWER
