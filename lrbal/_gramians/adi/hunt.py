"""The hunt for unstable modes among ADI's Ritz values. Everything here is collective."""

from collections.abc import Callable

import numpy as np

from lrbal._base import Array
from lrbal._gramians.adi.ritz import Ritz
from lrbal._gramians.adi.unstable_search import examine
from lrbal._model.dynamics import Dynamics

_HINT_ERROR = 0.02  # relative, of an unstable Ritz value that is worth a search


class FoundUnstable(Exception):
    """Ends a plan half way. The driver goes on with the `dynamics`, which are without those modes."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics


class Hunt:
    """In certified dynamics it does nothing. Its methods raise FoundUnstable."""

    def __init__(self, dynamics: Dynamics, make_room: Callable[[], None]) -> None:
        self._dynamics, self._make_room = dynamics, make_room
        self._searched: list[tuple[complex, float]] = []

    def follow(self, found: Ritz, suspicious: bool) -> Array:
        """Look closely at the Ritz value that is most likely to be unstable. Returns the eigenvalues near it."""
        values, weights = found.values, found.weights
        likely = (values.real > 0) & (found.errors < _HINT_ERROR * abs(values))
        if suspicious:
            likely |= (weights == weights.max(initial=0)) & (values.real > -found.errors)
        if self._dynamics.is_real:  # of each pair, the one that ADI's shifts lie beside
            values = values.real - 1j * abs(values.imag)
        for centre, radius in self._searched:
            likely &= abs(values - centre) > radius / 2
        return self.examine(complex(values[np.argmax(weights * likely)])) if likely.any() else np.empty(0)

    def examine(self, hint: complex) -> Array:
        """The eigenvalues near it, which are all stable."""
        if self._dynamics.certified:
            return np.empty(0)
        self._make_room()
        deflated, eigenvalues = examine(self._dynamics, hint)
        if deflated is not self._dynamics:
            raise FoundUnstable(deflated)
        self._searched.append((hint, min(abs(eigenvalues - hint).max(initial=0), abs(hint))))
        return eigenvalues
