"""The hunt for unstable modes among ADI's Ritz values. Everything here is collective."""

import numpy as np

from lrbal._base import EPS, Array
from lrbal._gramians.adi import stability
from lrbal._gramians.adi.ritz import Ritz
from lrbal._gramians.task import Unsettled
from lrbal._model.dynamics import Dynamics

# A Ritz value hints at an unstable mode if it is not clearly stable, is accurate, and carries some of the residual.
_HINT_DAMPING, _HINT_ERROR, _HINT_WEIGHT = 1e-7, 0.02, 1e-3
_AS_GOOD_AS_ZERO = EPS**2  # of the typical rate; Ritz values run towards an exact zero eigenvalue without end
_MOST_UNSTABLE = 8  # modes that are split off one by one, where the sign of A looks wrong


class FoundUnstable(Exception):
    """Ends a step half way. The driver starts again on the `dynamics`, which are without those modes."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics


class Hunt:
    """In certified dynamics it does nothing. Its methods raise FoundUnstable."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._searched: list[tuple[complex, float]] = []

    def follow(self, found: Ritz, suspicious: bool) -> Array:
        """Look closely at the Ritz value that is most likely to be unstable. Returns the eigenvalues near it."""
        values, weights = found.values, found.weights
        likely = values.real > -_HINT_DAMPING * abs(values)
        likely &= found.errors < _HINT_ERROR * abs(values)
        likely |= abs(values) < _AS_GOOD_AS_ZERO * self._dynamics.spectrum.rate
        likely &= weights > _HINT_WEIGHT * weights.max(initial=0)
        if suspicious:
            likely |= (weights == weights.max(initial=0)) & (values.real > -found.errors)
        for centre, radius in self._searched:
            likely &= abs(values - centre) > radius / 2
        return self.examine(complex(values[np.argmax(weights * likely)])) if likely.any() else np.empty(0)

    def examine(self, hint: complex) -> Array:
        """The eigenvalues near it, which are all stable."""
        if self._dynamics.certified:
            return np.empty(0)
        deflated, eigenvalues = stability.examine(self._dynamics, hint if hint.imag else hint.real)
        if len(deflated.unstable) > _MOST_UNSTABLE and deflated.spectrum.has_wrong_sign():
            raise Unsettled("the search for unstable modes finds more and more.")
        if deflated is not self._dynamics:
            raise FoundUnstable(deflated)
        self._searched.append((hint, float(abs(eigenvalues - hint).max(initial=0))))
        return deflated.comm.broadcast(eigenvalues)
