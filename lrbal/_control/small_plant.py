"""The small dense plant that a loop is designed on, and what it is to sensors that are read at intervals.

Estimation is the direct side, with the sensors, and control is its adjoint, with the actuators. A place is a *row*,
whitened by its noise or its price: V^-½ [D_w, C] for a sensor that reads C x + D_w w, and R^-½ [D_z*, B*] for an
actuator whose input u adds D_z u to the root of the cost. The first block is empty where nothing is fed through.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._control.riccati import MARGINAL, growth, h, lyapunov
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

_OFF_AXIS = 1e-2  # of the slowest other rate


@dataclass(frozen=True)
class Plant:
    """x' = A x + G w, with the covariance W = G G* and the cost x* Q x. The first `unstable` modes stand apart."""

    A: Array
    W: Array
    Q: Array
    fed: Pair[Array]  # G and a root of Q, with a column for each one in the first block of that side's rows
    dt: float | None
    unstable: int = 0
    period: float | None = None  # between the readings, if a plant in continuous time is sampled

    @property
    def size(self) -> int:
        return len(self.A)

    def split(self, rows: Array, adjoint: bool) -> tuple[Array, Array]:
        """Their two blocks."""
        first = self.fed[adjoint].shape[1]
        return rows[:, :first], rows[:, first:]

    def with_root(self, rows: Array, adjoint: bool) -> tuple[Array, Array, Array]:
        """A root of W or of Q, and the two blocks of the rows, the first with a column for each of the root's."""
        fed, seen = self.split(rows, adjoint)
        if fed.shape[1]:
            return self.fed[adjoint], fed, seen
        return tall.hermitian_root(self.Q if adjoint else self.W), np.zeros_like(seen), seen

    def truncated(self, rank: int) -> "Plant":
        kept = np.s_[:rank, :rank]
        return replace(self, A=self.A[kept], W=self.W[kept], Q=self.Q[kept], fed=self.fed.map(lambda G: G[:rank]))

    def width(self, adjoint: bool) -> int:
        """Of a row. A truncation takes the first so many entries."""
        return self.fed[adjoint].shape[1] + self.size

    def projected(self, modes: Pair[Array]) -> tuple["Plant", Pair[Array]]:
        """On biorthogonal modes, with the matrices that take rows there."""
        V, W = modes
        fed = each_side(lambda side: h(modes.opposite(side)) @ self.fed[side])
        plant = replace(self, A=h(W) @ self.A @ V, W=h(W) @ self.W @ W, Q=h(V) @ self.Q @ V, fed=fed, unstable=0)
        return plant, each_side(lambda side: la.block_diag(np.eye(fed[side].shape[1]), modes[side]))

    def variance(self) -> float:
        """Of the output without feedback, if it decays."""
        return float(np.vdot(self.Q, lyapunov(self.A, self.W, self.dt)).real)

    def decays(self) -> bool:
        """Whether every mode does, so that the state has a variance."""
        rounding = tall.ROUNDING * (1 if self.dt else la.norm(self.A, 1))
        return not self.unstable and bool(np.all(growth(la.eigvals(self.A), self.dt) < -rounding))

    def off_the_axis(self) -> Array:
        """A, with a little damping if it has marginal modes, so that it can be balanced."""
        rates = abs(growth(np.linalg.eigvals(self.A), self.dt))
        is_marginal = rates <= MARGINAL * (1 if self.dt else np.linalg.norm(self.A, 1))
        if not is_marginal.any():
            return self.A
        margin = _OFF_AXIS * (1.0 if is_marginal.all() else rates[~is_marginal].min())
        return self.A / (1 + margin) if self.dt else self.A - margin * np.eye(self.size)

    def lost_by_truncating(self, rank: int) -> float:
        """What the disturbances in the later modes add to H2², uncontrolled."""
        stable = slice(self.unstable, None)
        X = lyapunov(h(self.A[stable, stable]), self.Q[stable, stable], self.dt)
        return float(np.vdot(X[rank - self.unstable :, rank - self.unstable :], self.W[rank:, rank:]).real)

    @cached_property
    def timed(self) -> "Timed":
        if self.period is None:
            return Timed(self, each_side(lambda side: np.eye(self.width(side))), np.eye(self.size), False)
        return _sampled(self, self.period)


@dataclass(frozen=True)
class Timed:
    """A plant in the time of its controller."""

    plant: Plant
    maps: Pair[Array]  # take rows to it
    view: Array  # takes its state to that of the plant that it was made from
    reads_first: bool  # whether an estimate uses the readings of its own moment, and is no prediction


def _sampled(plant: Plant, period: float) -> Timed:
    """Inputs are held between the readings. A sensor reads the mean of what was fed through since the last one.

    Those means of the disturbances are the first states.
    """
    G, cost_root = plant.fed
    means, size = G.shape[1], plant.size
    step, integral, W = held(plant.A, plant.W, period)
    view = np.eye(means + size)[means:]
    shared = integral @ G / period
    W = np.block([[np.eye(means) / period, h(shared)], [shared, W]])
    fed = Pair(np.empty((means + size, 0)), view.T @ cost_root)
    discrete = Plant(view.T @ step @ view, W, view.T @ plant.Q @ view, fed, period)
    # V is a spectral density, so a reading has the variance V / period.
    sensors = np.sqrt(period) * np.eye(means + size)
    actuators = la.block_diag(np.eye(cost_root.shape[1]), h(integral) @ view)
    return Timed(discrete, Pair(sensors, actuators), view, True)


def held(A: Array, W: Array, period: float) -> tuple[Array, Array, Array]:
    """exp(A t) at the end of the period, its integral, and that of exp(A t) W exp(A* t) (Van Loan 1978).

    They are doubled up from a short time, over which a stiff A does not overflow.
    """
    size, zero = len(A), np.zeros_like(A)
    doublings = int(np.ceil(np.log2(max(la.norm(A, 1) * period, 1))))
    short, strength = period / 2**doublings, la.norm(W, 1) or 1
    step, integral = np.hsplit(la.expm(np.block([[A * short, np.eye(size)], [zero, zero]]))[:size], 2)
    corner = la.expm(np.block([[A * short, W / strength], [zero, -h(A) * short]]))[:size, size:]
    integral, covariance = short * integral, short * strength * corner @ h(step)
    for _ in range(doublings):
        integral, covariance = integral + step @ integral, covariance + step @ covariance @ h(step)
        step = step @ step
    return step, integral, (covariance + h(covariance)) / 2
