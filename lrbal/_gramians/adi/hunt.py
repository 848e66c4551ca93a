"""The hunt for unstable modes among ADI's Ritz values. Everything here is collective."""

import numpy as np

from lrbal._base import EPS, Array
from lrbal._gramians.adi.ritz import Ritz
from lrbal._gramians.adi.unstable_search import examine
from lrbal._model.dynamics import Dynamics

# A Ritz value hints at an unstable mode if it is not clearly stable, is accurate, and carries some of the residual.
_HINT_DAMPING, _HINT_ERROR, _HINT_WEIGHT = 1e-7, 0.02, 1e-3
_AS_GOOD_AS_ZERO = EPS**2  # of the typical rate; Ritz values run towards an exact zero eigenvalue without end


class FoundUnstable(Exception):
    """Ends a plan half way. The driver goes on with the `dynamics`, which are without those modes."""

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
        deflated, eigenvalues = examine(self._dynamics, hint)
        if deflated is not self._dynamics:
            raise FoundUnstable(deflated)
        self._searched.append((hint, float(abs(eigenvalues - hint).max(initial=0))))
        return eigenvalues
