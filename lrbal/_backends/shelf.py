"""Factorisations that are kept after their use, for the next step that can do with the same shift."""

from collections.abc import Callable
from dataclasses import replace

from lrbal._backends.factor import Factor
from lrbal._backends.pencil import Pencil
from lrbal._parallel import machine

_MOST_KEPT, _OF_MEMORY = 4, 0.1
_WORTH_RELEASING = 1e8  # bytes on a rank


class Shelf:
    """Those that are lent out count against its room too. Collective.

    It closes those that it has no room for, and the pencil closes the rest.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._kept: dict[complex, Factor] = {}
        self._lent: dict[object, Factor] = {}

    @property
    def shifts(self) -> list[complex]:
        return list(self._kept)

    def lend(self, shift: complex, make: Callable[[], Factor]) -> Factor:
        """Closing it brings it back."""
        if shift not in self._kept:
            self._make_room(max(self._sizes, default=0))
        ticket = object()
        self._lent[ticket] = self._kept.pop(shift) if shift in self._kept else make()

        def close() -> None:
            if ticket in self._lent:
                self._keep(shift, self._lent.pop(ticket))

        return replace(self._lent[ticket], close=close)

    def _keep(self, shift: complex, factor: Factor) -> None:
        is_cheap = not factor.exact or (self._pencil.choice is not None and self._pencil.choice.is_banded)
        if shift in self._kept or is_cheap:  # to make again
            factor.close()
        else:
            self._kept[shift] = factor
            self._make_room()

    @property
    def _sizes(self) -> list[int]:
        return [factor.nbytes for factor in (*self._lent.values(), *self._kept.values())]

    def _make_room(self, *coming: int) -> None:
        """For further factors with so many bytes. The oldest real one goes first, as it is cheaper to make again."""
        while self._kept and not self._has_room([*self._sizes, *coming]):
            leaving = self._kept.pop(min(self._kept, key=lambda shift: self._kept[shift].is_complex))
            leaving.close()
            if leaving.nbytes > _WORTH_RELEASING * self._pencil.comm.size:
                machine.release_memory()

    def _has_room(self, sizes: list[int]) -> bool:
        return len(sizes) <= _MOST_KEPT and sum(sizes) <= _OF_MEMORY * self._pencil.memory
