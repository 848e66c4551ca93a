"""Choosing sensors for the least error of the best linear estimate (A-optimal design). Everything is collective."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from lrbal._balancing.candidates import Readings
from lrbal._balancing.whole_gramian import Prior
from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._progress import progress
from lrbal._selection.constraints import Constraints, Units
from lrbal._selection.estimator import disturbance, split_by

_TIE = 1e-8  # gains this close count as equal, as between mirror images
_SMALLEST_GAIN = 1e-7  # in log error², for a swap; less may be rounding
_NEGLIGIBLE = 1e-14  # of the output's largest direction
_SWEEPS = 20


class LeastError:
    """The objective is log error², plus any costs."""

    def __init__(self, prior: Prior, noise: Array, among: Readings, rules: Constraints, barred: ArrayLike) -> None:
        whitened = prior.readings / disturbance(prior, noise, among.layout)[:, None]
        self.units = Units(replace(among, modes=among.modes[:, :0], factor=whitened), rules, barred)
        self._comm, self._rest = among.layout.comm, prior.rest_energy
        self._total = prior.energy.trace().real + prior.rest_energy
        self._output = self._comm.decide(lambda: _root(prior.energy))

    def error(self, picks: list[int]) -> float:
        return float(np.sqrt(self._left(self._unknown(picks)) / self._total))

    def extended(self, picks: list[int], count: int, target: float = 0.0) -> list[int]:
        """With the best further unit each time, until there are `count`, none fits, or the error is at `target`."""
        picks = list(picks)
        while len(picks) < count and not (picks and target and self.error(picks) <= target):
            pick, _ = self.best_beside(picks)
            if pick is None:
                break
            picks.append(pick)
            progress("choosing sensors", len(picks) / count, f"{len(picks)} of {count}")
        return picks

    def exchanged(self, picks: list[int]) -> list[int]:
        """After swaps, until none helps. The most useful come first."""
        picks = list(picks)
        for _ in range(_SWEEPS):
            before = list(picks)
            for place in range(len(self.units.fixed), len(picks)):
                others = picks[:place] + picks[place + 1 :]
                pick, _ = self.best_beside(others)
                swapped = [*others[:place], picks[place] if pick is None else pick, *others[place:]]
                if self._objective(swapped) < self._objective(picks) - _SMALLEST_GAIN:
                    picks = swapped
            progress("exchange", None, f"error {self.error(picks):.6g}")
            if picks == before:
                break
        ordered, waiting = picks[: len(self.units.fixed)], picks[len(self.units.fixed) :]
        while waiting:
            values = np.array([self._objective([*ordered, pick]) for pick in waiting])
            ordered.append(waiting.pop(int(np.argmax(values < values.min() + _SMALLEST_GAIN))))
        return ordered

    def best_beside(self, picks: list[int]) -> tuple[int | None, float]:
        """The unit that helps most, and the share of the output's variance that it adds to what is explained."""
        units, layout = self.units, self.units.layout
        unknown = self._unknown(picks)
        gains = self._gains(unknown)
        shares = np.minimum(gains / max(self._left(unknown), 1e-300), 1 - _NEGLIGIBLE)
        scores = -np.log1p(-shares) - (0 if units.costs is None else units.costs)
        scores[units.closed | np.isin(layout.indices(), picks)] = -np.inf
        for pick in picks:
            scores[units.too_near(pick)] = -np.inf
        best = self._comm.max(scores.max(initial=-np.inf))
        if best == -np.inf:
            return None, 0.0
        tied = layout.indices()[scores >= best - _TIE * abs(best)]
        pick = int(self._comm.min(tied.min(initial=layout.size)))
        return pick, float(layout.fetch(gains, [pick])[0] / self._total)

    def _unknown(self, picks: list[int]) -> Array:
        rows = self.units.rows(self.units.factor, picks)
        return self._comm.decide(lambda: split_by(rows.reshape(len(picks) * self.units.width, rows.shape[2]))[1])

    def _left(self, unknown: Array) -> float:
        return self._comm.decide(lambda: float(la.norm(self._output.conj().T @ unknown) ** 2) + self._rest)

    def _objective(self, picks: list[int]) -> float:
        price = 0 if self.units.costs is None else self.units.layout.fetch(self.units.costs, picks).sum()
        return float(np.log(max(self._left(self._unknown(picks)), 1e-300)) + price)

    def _gains(self, unknown: Array) -> Array:
        """tr((I + Y Y*)⁻¹ Y O O* Y*) for the rows Y of each unit, and the output O, both in terms of `unknown`."""
        units, width = self.units, self.units.width
        output = unknown.conj().T @ self._output
        gains = np.empty(units.layout.local)
        for here in tall.chunks(len(gains), width * len(unknown)):
            Y = units.factor[here.start * width : here.stop * width] @ unknown
            shared = Y @ output
            if width == 1:
                gains[here] = tall.row_squares(shared) / (1 + tall.row_squares(Y))
                continue
            Y, shared = (X.reshape(len(X) // width, width, -1) for X in (Y, shared))
            stack = np.concatenate([Y.conj().swapaxes(1, 2), np.broadcast_to(np.eye(width), (len(Y), width, width))], 1)
            whitened = np.linalg.solve(np.linalg.qr(stack)[1].conj().swapaxes(1, 2), shared)
            gains[here] = np.sum(abs(whitened) ** 2, axis=(1, 2))
        return gains


def _root(energy: Array) -> Array:
    values, V = la.eigh((energy + energy.conj().T) / 2)
    kept = values > _NEGLIGIBLE * values.max(initial=0)
    return V[:, kept] * np.sqrt(values[kept])
