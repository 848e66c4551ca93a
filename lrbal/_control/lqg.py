"""LQG control of a small dense plant, on one rank.

A side without rows is perfect: the state is known, or can be set at no cost. That leaves full-information control, or
the Kalman filter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array
from lrbal._control.riccati import feedback, h, lyapunov, riccati
from lrbal._control.small_plant import Plant
from lrbal._pair import Pair, each_side


class Regulator:
    """One side's Riccati solution: the controller's X, or as its dual the filter's Y. Raises NoSolution.

    It is in the time of the controller. `feedback` is F, or L*, for the whitened rows. It is `rows @ gain`.
    """

    def __init__(self, plant: Plant, rows: Array, adjoint: bool) -> None:
        self._map, self._reads_first = plant.timed.maps[adjoint], plant.timed.reads_first and not adjoint
        plant, rows = plant.timed.plant, rows @ self._map
        self._dt, self._root = plant.dt, h(plant.fed[adjoint])
        self._A, constant = (plant.A, plant.Q) if adjoint else (h(plant.A), plant.W)
        self._fed, self.seen = plant.split(rows, adjoint)
        self._price = np.eye(len(rows)) + self._fed @ h(self._fed)
        A, seen, cancelling, whitener = self._A, self.seen, np.zeros_like(self.seen), np.eye(len(rows))
        if self._fed.size:  # first cancel as much of what is fed through as is worth its price
            whitener, cancelling, left = _without_cross_term(self._fed, self._root)
            A, seen, constant = A - h(seen) @ cancelling, whitener @ seen, h(left) @ left
        self.solution = riccati(A, seen, constant, self._dt)
        self.feedback = h(whitener) @ feedback(A, seen, self.solution, self._dt) + cancelling
        self.closed = self._A - h(self.seen) @ self.feedback

    @property
    def gain(self) -> Array:
        of_state = self.solution @ self.closed if self._dt else self.solution
        return np.vstack([self._root - h(self._fed) @ self.feedback, of_state])

    @cached_property
    def price(self) -> Array:
        """Of the inputs, with what they do to the cost at once. For a filter it is the innovations' covariance."""
        return self._price + (self.seen @ self.solution @ h(self.seen) if self._dt else 0)

    @cached_property
    def correction(self) -> Array:
        """K, by which the readings of a moment correct the estimate for that same moment. A predictor has none."""
        if not self._reads_first:
            return np.zeros_like(h(self.seen))
        return h(np.linalg.solve(self.price, self.seen @ self.solution))

    @cached_property
    def final(self) -> Array:
        """The solution, which for a filter is the error's covariance, after that correction."""
        if not self._reads_first:
            return self.solution
        K, left = self.correction, self._left_by_correction()
        return left @ self.solution @ h(left) + K @ h(K)

    @cached_property
    def effort(self) -> Array:
        """F* R F, or the covariance L V L* by which the readings move the estimate."""
        moves = h(self.correction) if self._reads_first else self.feedback
        return h(moves) @ self.price @ moves

    def rates(self, weight: Array) -> Array:
        """M, for which a weak further row r lowers tr(weight · final) by r M r*."""
        gain, closed = self.gain, self.closed
        if self._reads_first:
            gain, closed = self.final, self._A @ h(self._left_by_correction())
        gain = self._map @ gain
        return gain @ lyapunov(closed, weight, self._dt) @ h(gain)

    def spread(self) -> Array:
        """M, for which r M r* is the variance of the error that is left in what the row r reads."""
        return self._map @ la.block_diag(np.zeros((len(self._root),) * 2), self.final) @ h(self._map)

    def _left_by_correction(self) -> Array:
        return np.eye(len(self._A)) - self.correction @ self.seen


def _without_cross_term(fed: Array, root: Array) -> tuple[Array, Array, Array]:
    """T, F and H that complete the square: ‖root x + fed* u‖² + ‖u‖² = ‖H x‖² + ‖v‖², where u = T* v − F x."""
    count = len(fed)
    Q, R = la.qr(np.vstack([h(fed), np.eye(count)]))
    whitener = h(la.inv(R[:count]))
    parts = h(Q[: len(root)]) @ root
    return whitener, h(whitener) @ parts[:count], parts[count:]


@dataclass(frozen=True)
class Design:
    plant: Plant
    regulators: Pair[Regulator | None]

    @classmethod
    def of(cls, plant: Plant, rows: Pair[Array]) -> "Design":
        """Raises NoSolution."""
        return cls(plant, each_side(lambda side: Regulator(plant, rows[side], side) if len(rows[side]) else None))

    def cost(self) -> float:
        """H2² = tr(W X) + tr(F* R F Y); of the filter alone tr(Q Y)."""
        estimator, controller = self.regulators
        of_control = 0.0 if controller is None else np.vdot(self.plant.timed.plant.W, controller.solution).real
        of_estimation = 0.0 if estimator is None else np.vdot(self._weight(False), estimator.final).real
        return float(of_control + of_estimation)

    def _weight(self, adjoint: bool) -> Array:
        """What multiplies one side's solution in H2²."""
        other, plant = self.regulators.opposite(adjoint), self.plant.timed.plant
        if other is not None:
            return other.effort
        return plant.W if adjoint else plant.Q

    def rates(self, adjoint: bool) -> Array:
        """M, for which a weak further place with the row r lowers H2² by r M r*."""
        own = self.regulators[adjoint]
        assert own is not None
        return own.rates(self._weight(adjoint))

    def drift(self) -> Array:
        """A − B F."""
        controller = self.regulators.adjoint
        return self.plant.timed.plant.A if controller is None else controller.closed

    def controller(self) -> StateSpace:
        """From whitened readings to whitened inputs, for actuators that feed nothing into the readings.

        For a side without rows, the plant's state takes the place of those.
        """
        (estimator, controller), timed = self.regulators, self.plant.timed
        output, dt = timed.view if controller is None else -controller.feedback, timed.plant.dt
        if estimator is None:
            return StateSpace(
                np.empty((0, 0)), np.empty((0, self.plant.size)), output[:, :0], output @ timed.view.T, dt
            )
        drift, K, C = self.drift(), estimator.correction, estimator.seen
        L = drift @ K if timed.reads_first else h(estimator.feedback)
        return StateSpace(drift - L @ C, L, output - output @ K @ C, output @ K, dt)
