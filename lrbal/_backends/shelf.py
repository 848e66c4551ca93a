"""Factorisations that are kept after their use, for the next step that can do with the same shift."""

from collections.abc import Callable
from dataclasses import replace

from lrbal._backends.factor import Factor
from lrbal._backends.pencil import Pencil
from lrbal._parallel import machine

_MOST_KEPT, _OF_MEMORY = 4, 0.1
_WORTH_RELEASING = 1e8  # bytes on a rank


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
        if shift not in self._kept:
            self._make_room(max((kept.nbytes for kept in self._kept.values()), default=0))
        lent = [self._kept.pop(shift) if shift in self._kept else make()]

        def close() -> None:
            if lent:
                self._keep(shift, lent.pop())

        return replace(lent[0], close=close)

    def _keep(self, shift: complex, factor: Factor) -> None:
        is_cheap = not factor.exact or (self._pencil.choice is not None and self._pencil.choice.is_banded)
        if shift in self._kept or is_cheap:  # to make again
            factor.close()
        else:
            self._kept[shift] = factor
            self._make_room(0)

    def _make_room(self, nbytes: int) -> None:
        room = _OF_MEMORY * self._pencil.memory - nbytes
        while len(self._kept) > _MOST_KEPT or sum(kept.nbytes for kept in self._kept.values()) > room:
            oldest = self._kept.pop(next(iter(self._kept)))
            oldest.close()
            if oldest.nbytes > _WORTH_RELEASING * self._pencil.comm.size:
                machine.release_memory()
