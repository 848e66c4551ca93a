"""What the user wants placed, and the choice that answers it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from lrbal._balancing.result import Balancing
from lrbal._base import Array, InputError
from lrbal._selection.constraints import Constraints, Units, as_indices
from lrbal._selection.placement import KINDS, Places, pivots, require_available


@dataclass
class Request:
    """Pairs are (sensors, actuators)."""

    counts: list[int]
    candidates: str
    rules: tuple[Constraints | None, Constraints | None]
    separate: bool = False
    refine: bool = False
    given: Sequence[Array] | None = None

    def choose(self, balancing: Balancing, improve: Callable[[Units, list[int]], list[int]] | None) -> list["Choice"]:
        found = [side.candidates[self.candidates] for side in balancing._sides]
        if self.separate and found[0].layout.size != found[1].layout.size:
            raise InputError("sensors and actuators have different candidates here, so there is none to keep apart.")
        choices: list[Choice] = []
        barred: Any = ()
        for side in (1, 0):
            rules, kind = self.rules[side] or Constraints(), KINDS[side]
            if self.separate and side == 1 and self.rules[0] is not None:
                barred = as_indices("fixed", self.rules[0].fixed, found[0].layout.size)
            units = Units(found[side], rules if self.counts[side] else Constraints(), barred)
            if self.given is not None:
                choice = Choice(
                    units, units.containing(as_indices(kind, self.given[side], found[side].layout.size)), None
                )
            else:
                require_available(kind, self.counts[side], units.layout.size)
                picks = pivots(units, self.counts[side], kind) if self.counts[side] else []
                choice = Choice(units, improve(units, picks) if improve and picks else picks, picks)
            barred = units.members(choice.picks) if self.separate else ()
            choices.insert(0, choice)
        return choices


@dataclass
class Choice:
    units: Units
    picks: list[int]
    pivots: list[int] | None  # before refinement, if the bounds of pivoting carry over

    def places(self, balancing: Balancing, kind: str) -> Places:
        return Places.of(self.units, self.picks, balancing._scales, self.pivots, kind) if self.picks else Places.none()
