"""The aim of the least error in the best linear estimate (A-optimal design). Everything here is collective."""

import numpy as np
import scipy.linalg as la

from lrbal._balancing.whole_gramian import Prior
from lrbal._base import Array
from lrbal._parallel import tall
from lrbal._selection.aim import Aim, Sweeps
from lrbal._selection.allowed import Allowed
from lrbal._selection.estimator import disturbance, split_by
from lrbal._selection.relaxation import Relaxation
from lrbal._selection.units import Units

_NEGLIGIBLE = 1e-14  # of the output's largest direction
_CANCELLED = 1e-9  # a difference this far below its terms has too few digits
_SURELY_REST = 0.7  # of the rest's energy, which may be known from only a few samples


class LeastError(Aim):
    """Its value is −log error²."""

    sweeps = Sweeps(most=20, least_gain=1e-7)

    def __init__(self, units: Units, prior: Prior, noise: Array) -> None:
        self._units, self._comm = units, units.layout.comm
        sizes = disturbance(prior.readings, noise, units.readings.layout, prior.rest_in_readings)
        self._whitened = units.arranged(np.divide(prior.readings, sizes[:, None], order="C"))
        self._squares = tall.row_squares(self._whitened)
        self._rest, self._total = prior.rest_energy, prior.energy.trace().real + prior.rest_energy
        self._output = self._comm.decide(lambda: _root(prior.energy))
        self._left_by: dict[frozenset[int], float] = {}  # a worst case asks for the same picks many times

    @property
    def reference(self) -> float:
        """Its value without sensors."""
        return -float(np.log(self._total or 1))

    def error(self, picks: list[int]) -> float:
        """As a share of the output's RMS."""
        return float(np.sqrt(self._left(picks) / self._total))

    def value(self, picks: list[int]) -> float:
        return -float(np.log(self._left(picks)))

    def offset(self, picks: list[int]) -> float:
        return self.value(picks)

    def gains(self, picks: list[int], among: Array) -> Array:
        known, unknown = self._split(picks)
        output, explained = unknown.conj().T @ self._output, np.empty(len(among))
        is_left = np.ones(len(among), bool)
        if self._units.width == 1:
            explained, is_left = self._by_difference(known, unknown @ output, among)
        left = np.flatnonzero(is_left)
        for part, X in self._units.in_chunks(self._whitened, among[left], len(unknown)):
            explained[left[part]] = _explained(X @ unknown, output, self._units.width)
        return -np.log1p(-np.minimum(explained / self._left(picks, unknown), 1 - _NEGLIGIBLE))

    def _by_difference(self, known: Array, shared: Array, among: Array) -> tuple[Array, Array]:
        """`_explained` from a thin product, and where that cancels too much. The picks know few directions."""
        explained, variances = np.empty(len(among)), np.empty(len(among))
        for part, X in self._units.in_chunks(self._whitened, among, len(known)):
            variances[part] = 1 + self._squares[among[part]] - tall.row_squares(X @ known)
            explained[part] = tall.row_squares(X @ shared)
        return explained / np.maximum(variances, 1), variances < _CANCELLED * self._squares[among]

    def _split(self, picks: list[int]) -> tuple[Array, Array]:
        rows = self._units.stacked(self._whitened, picks)
        return self._comm.decide(lambda: split_by(rows)[:2])

    def _left(self, picks: list[int], unknown: Array | None = None) -> float:
        """The variance of the output's error. `unknown` is that of `_split`, if it is at hand."""
        key = frozenset(picks)
        if key not in self._left_by:
            root = self._split(picks)[1] if unknown is None else unknown
            self._left_by[key] = self._comm.decide(lambda: float(la.norm(self._output.conj().T @ root) ** 2))
        return self._left_by[key] + self._rest or 1e-300


def error_bound(allowed: Allowed, prior: Prior, noise: Array, picks: list[int]) -> float:
    """No other units, as many and allowed, leave a lower error.

    Sensors are granted to know the rest of the prior, and to explain as much of it as so many readings could.
    """
    units, comm = allowed.units, allowed.units.layout.comm
    output = comm.decide(lambda: _root(prior.energy))
    shares, readings = tall.row_squares(output.T)[::-1], len(picks) * units.width
    # The factor holds the leading directions only roughly, so one of the rest may be as large as its middle one.
    rest = max(_SURELY_REST * prior.rest_energy - readings * np.r_[shares, np.inf][len(shares) // 2], 0)
    unseen = float(shares[readings:].sum())  # k readings explain no more than the k largest directions
    rows = units.arranged(prior.readings / disturbance(prior.readings, noise, units.readings.layout)[:, None])

    def cost(rows: Array) -> tuple[float, Array]:
        R = la.qr(np.vstack([rows, np.eye(len(output))]), mode="raw", check_finite=False)[1]
        left = la.solve_triangular(R, output, trans="C")
        return float(la.norm(left) ** 2), la.solve_triangular(R, left)

    relaxed = Relaxation(allowed, rows, len(picks)).bound(picks, cost, floor=unseen)
    return float(np.sqrt((max(unseen, relaxed) + rest) / (prior.energy.trace().real + prior.rest_energy)))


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
