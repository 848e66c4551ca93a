"""The aim of the least error in the best linear estimate (A-optimal design). Everything here is collective."""

import numpy as np
import scipy.linalg as la

from lrbal._balancing.whole_gramian import Prior
from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.aim import Aim, Sweeps
from lrbal._selection.estimator import disturbance, split_by
from lrbal._selection.units import Units

_NEGLIGIBLE = 1e-14  # of the output's largest direction


class LeastError(Aim):
    """Its value is −log error²."""

    sweeps = Sweeps(most=20, least_gain=1e-7, reorders=True)

    def __init__(self, units: Units, prior: Prior, noise: Array) -> None:
        self._units, self._comm = units, units.layout.comm
        self._whitened = units.arranged(prior.readings / disturbance(prior, noise, units.readings.layout)[:, None])
        self._rest, self._total = prior.rest_energy, prior.energy.trace().real + prior.rest_energy
        self._output = self._comm.decide(lambda: _root(prior.energy))

    def error(self, picks: list[int]) -> float:
        """As a share of the output's RMS."""
        return float(np.sqrt(self._left(self._unknown(picks)) / self._total))

    def value(self, picks: list[int]) -> float:
        return -float(np.log(self._left(self._unknown(picks))))

    def gains(self, picks: list[int], among: Array) -> Array:
        unknown = self._unknown(picks)
        output, explained = unknown.conj().T @ self._output, np.empty(len(among))
        for part, X in self._units.in_chunks(self._whitened, among, len(unknown)):
            explained[part] = _explained(X @ unknown, output, self._units.width)
        return -np.log1p(-np.minimum(explained / self._left(unknown), 1 - _NEGLIGIBLE))

    def _unknown(self, picks: list[int]) -> Array:
        rows = self._units.stacked(self._whitened, picks)
        return self._comm.decide(lambda: split_by(rows)[1])

    def _left(self, unknown: Array) -> float:
        return self._comm.decide(lambda: float(la.norm(self._output.conj().T @ unknown) ** 2) + self._rest) or 1e-300


def _explained(Y: Array, output: Array, width: int) -> Array:
    """tr((I + Y Y*)⁻¹ Y O O* Y*) for the rows Y of each unit, and the output O, both in terms of what is unknown."""
    shared = Y @ output
    if width == 1:
        return tall.row_squares(shared) / (1 + tall.row_squares(Y))
    Y, shared = (X.reshape(len(X) // width, width, -1) for X in (Y, shared))
    stack = np.concatenate([Y.conj().swapaxes(1, 2), np.broadcast_to(np.eye(width), (len(Y), width, width))], 1)
    whitened = np.linalg.solve(np.linalg.qr(stack)[1].conj().swapaxes(1, 2), shared)
    return np.sum(abs(whitened) ** 2, axis=(1, 2))


def _root(energy: Array) -> Array:
    values, V = la.eigh((energy + energy.conj().T) / 2)
    kept = values > _NEGLIGIBLE * values.max(initial=0)
    return V[:, kept] * np.sqrt(values[kept])
