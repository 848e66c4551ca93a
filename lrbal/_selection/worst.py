"""The worst of several plants, and the worst after the loss of a place, for any aim. Everything here is collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lrbal._base import Array
from lrbal._parallel.comm import Comm
from lrbal._selection.aim import Aim, Sweeps

_SHARP = 1e-6  # a softness that only tells one worst scenario from several
_SOFTNESSES = (0.3, 0.05)  # of the spread of the scenarios' values


class Scenario(NamedTuple):
    value: float
    part: int
    picks: list[int]  # that are left


def worst_of(aims: Sequence[Aim], failures: int, comm: Comm, references: Sequence[float] | None = None) -> Aim:
    """Each aim's value counts from its reference."""
    if len(aims) == 1 and not failures:
        return aims[0]
    return Worst(aims, np.zeros(len(aims)) if references is None else np.array(references), failures, comm)


def after_failure(picks: list[int], failures: int) -> list[list[int]]:
    """What may be left of the picks."""
    return [picks[:lost] + picks[lost + 1 :] for lost in range(len(picks))] if failures else [picks]


@dataclass(frozen=True)
class Worst(Aim):
    """Its value is the soft minimum −s log Σ exp(−v / s) of the scenarios' values v, which is never above the least."""

    parts: Sequence[Aim]
    references: Array
    failures: int
    comm: Comm
    softness: float = _SHARP

    @property
    def sweeps(self) -> Sweeps:  # type: ignore[override]
        own = self.parts[0].sweeps
        return replace(own, steepest=False, least_gain=max(own.least_gain, _SHARP / 100))

    @property
    def guide(self) -> Aim:
        """A first place is worth nothing once it may be lost, and a second no more than the first."""
        return replace(self, failures=0)

    def smoothed(self, picks: list[int]) -> list[Aim]:
        spread = np.ptp([scenario.value for scenario in self.scenarios(picks)])
        return [replace(self, softness=share * spread) for share in _SOFTNESSES if _SHARP < share * spread < np.inf]

    def rivals(self) -> list[Aim]:
        return list(self.parts) if len(self.parts) > 1 else []

    def scenarios(self, picks: list[int]) -> list[Scenario]:
        """The worst first."""
        found = [Scenario(self._value(part, left), part, left) for part, left in self._cases(picks)]
        return sorted(found, key=lambda scenario: scenario.value)

    def value(self, picks: list[int]) -> float:
        if self.failures and len(picks) <= self.failures:
            return -np.inf
        values = np.array([scenario.value for scenario in self.scenarios(picks)])
        return float(-self.softness * np.logaddexp.reduce(-values / self.softness))

    def offset(self, picks: list[int]) -> float:
        return float(np.min([part.offset(picks) for part in self.parts] - self.references))

    def gains(self, picks: list[int], among: Array) -> Array:
        offset, total = self.offset(picks), np.full(len(among), -np.inf)
        for part, left in self._cases(picks):
            total = np.logaddexp(total, (offset - self._values_beside(part, left, among)) / self.softness)
        for part in range(len(self.parts) if self.failures else 0):  # the new place may be the one that is lost
            total = np.logaddexp(total, (offset - self._value(part, picks)) / self.softness)
        return -self.softness * total

    def contenders(self, picks: list[int], among: Array, least: Array) -> Array:
        """Each scenario has to be good enough, and those that lack most without a further place rule out most."""
        cases = list(self._cases(picks))
        if len(picks) > self.failures:
            cases = [(scenario.part, scenario.picks) for scenario in self.scenarios(picks)]
        if self.failures and picks:
            is_kept = least < min(self._value(part, picks) for part in range(len(self.parts)))
            among, least = among[is_kept], least[is_kept]
        for part, left in cases[:-1]:
            if not self.comm.any(len(among)):
                break
            is_kept = self._values_beside(part, left, among) > least
            among, least = among[is_kept], least[is_kept]
        return among

    def _cases(self, picks: list[int]) -> Iterator[tuple[int, list[int]]]:
        return ((part, left) for part in range(len(self.parts)) for left in after_failure(picks, self.failures))

    def _value(self, part: int, picks: list[int]) -> float:
        return float(self.parts[part].value(picks) - self.references[part])

    def _values_beside(self, part: int, picks: list[int], among: Array) -> Array:
        aim = self.parts[part]
        return aim.gains(picks, among) + (aim.offset(picks) - self.references[part])
