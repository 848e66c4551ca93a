"""What a search maximises. An aim knows nothing of the constraints, or of how it is searched."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lrbal._base import Array


@dataclass(frozen=True)
class Sweeps:
    """How an exchange goes over the places. It ends sooner if a sweep changes nothing."""

    most: float = np.inf
    least_gain: float = 1e-9  # of a swap; less may be rounding, as between mirror images
    steepest: bool = False  # whether a sweep takes only the best swap of all, and not the best for each place in turn


class Aim(ABC):
    """Picks are units by their global numbers. Values are logarithms, as costs are. Every method is collective."""

    sweeps = Sweeps()

    @abstractmethod
    def value(self, picks: list[int]) -> float:
        """Higher is better. It must be the same on every rank."""

    @abstractmethod
    def gains(self, picks: list[int], among: Array) -> Array:
        """The value with each of these beside the picks, less the `offset`. `among` counts within this rank's units."""

    def offset(self, picks: list[int]) -> float:
        """Small gains are told apart better without the value that they add to."""
        return 0.0

    def swap_gains(self, picks: list[int], places: range, among: Array) -> Array:
        """The same with each in the place of a pick: units × places. Only steepest sweeps ask for several places."""
        (place,) = places
        return self.gains(picks[:place] + picks[place + 1 :], among)[:, None]

    def contenders(self, picks: list[int], among: Array, least: Array) -> Array:
        """Those of `among` that may reach their `least` value beside the picks, if that is quick to tell."""
        return among

    @property
    def guide(self) -> "Aim":
        """What picks are built up by, one after another."""
        return self

    def smoothed(self, picks: list[int]) -> list["Aim"]:
        """For an aim with kinks, at which single swaps get stuck: those to climb first from these picks."""
        return []

    def rivals(self) -> list["Aim"]:
        """For an aim that is a compromise: those between which, since the best for one of them is a good start."""
        return []
