"""Factorisations that are kept after their use, for the next step that can do with the same shift."""

from collections.abc import Callable
from dataclasses import replace

from lrbal._backends.factor import Factor
from lrbal._backends.pencil import Pencil

_MOST_KEPT, _OF_MEMORY = 4, 0.1


class Shelf:
    """It closes those that have waited longest, and the pencil closes the rest. Collective."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._kept: dict[complex, Factor] = {}

    @property
    def shifts(self) -> list[complex]:
        return list(self._kept)

    def lend(self, shift: complex, make: Callable[[], Factor]) -> Factor:
        """Closing it brings it back."""
        lent = [self._kept.pop(shift) if shift in self._kept else make()]

        def close() -> None:
            if lent:
                self._keep(shift, lent.pop())

        return replace(lent[0], close=close)

    def _keep(self, shift: complex, factor: Factor) -> None:
        if shift in self._kept or not factor.exact:  # an iteration has little to keep
            factor.close()
            return
        self._kept[shift] = factor
        room = _OF_MEMORY * self._pencil.memory
        while len(self._kept) > _MOST_KEPT or sum(kept.nbytes for kept in self._kept.values()) > room:
            self._kept.pop(next(iter(self._kept))).close()
