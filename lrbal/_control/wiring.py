"""Places as rows on a truncation, with all that is fed straight through. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lrbal._balancing.fed_through import IMPROPER
from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, InputError
from lrbal._control.problem import Problem, Truncation
from lrbal._control.riccati import h
from lrbal._control.small_loop import around, around_rates
from lrbal._control.small_plant import Plant
from lrbal._model.algebraic import CANCELLED
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

_SAMPLES = 8  # of the disturbances that no kept mode feels; the search needs only their size
_FAINT = 1e-12  # of the strongest direction of a reduced W or Q


def with_all_candidates(problem: Problem, reduction: Truncation) -> tuple[Truncation, Pair[Array], Pair[Array]]:
    """The plant, and this rank's whitened rows on it. There are none where nothing is placed.

    What is fed through beside the plant's own disturbances counts as more noise. The last result says by what factor
    that has shrunk each row.
    """

    def side(adjoint: bool) -> tuple[Array, Array, Array]:
        if not problem.placed[adjoint]:
            return reduction.plant.fed[adjoint], reduction.modes[adjoint][:0], np.empty(0)
        root, fed, rest = _fed_to_candidates(problem, reduction, adjoint)
        rows = problem.rows(reduction, adjoint, fed)
        rows /= np.sqrt(problem.prices[adjoint] + rest)[:, None]
        return root, rows, np.sqrt(1 + rest / problem.prices[adjoint])

    roots, rows, shrunk = (Pair(*parts) for parts in zip(*each_side(side)))
    return replace(reduction, plant=replace(reduction.plant, fed=roots)), rows, shrunk


def _fed_to_candidates(problem: Problem, reduction: Truncation, adjoint: bool) -> tuple[Array, Array, Array | float]:
    """A root of the reduced W or Q, the first block of the rows, and the variance of what that block lacks."""
    instant, forcing, plant = problem.candidates[adjoint].instant, problem.forcings[adjoint], reduction.plant
    layout, duals = problem.candidates[adjoint].reader.columns, reduction.modes.opposite(adjoint)
    D, comm = None if adjoint else problem.through_inputs, problem.comm
    if instant is not None:
        noise = forcing.noise(_SAMPLES, 53, duals.dtype) if adjoint else problem.disturbances(_SAMPLES, 53)
        noise = noise / np.sqrt(_SAMPLES)
        instant = instant if comm.any(instant(noise, True).any()) else None
    if instant is None and D is None:
        return plant.fed[adjoint], np.empty((layout.local, 0)), 0.0
    if forcing.root is not None and (forcing.narrow or D is not None):
        signals = forcing.root.dense()
        fed = (0 if instant is None else instant(signals, True)) + (0 if D is None else D[layout.mine])
        return tall.inner(duals, signals, comm), np.asarray(fed), 0.0
    assert instant is not None
    strengths, U = comm.decide(lambda: la.eigh(plant.Q if adjoint else plant.W))
    felt = strengths > _FAINT * strengths.max(initial=0)
    to_signals = U[:, felt] / np.sqrt(strengths[felt])
    fed = instant(forcing.gram(tall.product(duals, to_signals)), True)
    rest = instant(noise, True) - fed @ (h(to_signals) @ tall.inner(duals, noise, comm))
    return U[:, felt] * np.sqrt(strengths[felt]), fed, tall.row_squares(rest)


@dataclass(frozen=True)
class Setup:
    """Some places: candidates, or Gaussians at `positions` near them. `ends` count the rows of 1, 2, … places."""

    indices: Pair[Array]
    ends: Pair[Array]
    positions: Pair[Array] | None = None

    def columns(self, problem: Problem) -> Pair[Array]:
        """C* and B."""
        gaussians, positions = problem.gaussians, self.positions
        if positions is None or gaussians is None:
            return each_side(lambda adjoint: problem.columns(adjoint, self.indices[adjoint]))
        return each_side(lambda adjoint: gaussians.columns(positions[adjoint], sensors=not adjoint))

    def after_failure(self) -> list[Array]:
        """For the loss of each sensor, a mask of the rows that are left."""
        places = np.searchsorted(self.ends.direct, np.arange(len(self.indices.direct)), "right")
        return [places != lost for lost in range(len(self.ends.direct))]

    def prices(self, problem: Problem) -> Pair[Array]:
        return each_side(
            lambda side: problem.candidates[side].reader.columns.fetch(problem.prices[side], self.indices[side])
        )


@dataclass(frozen=True)
class Wired:
    """A small plant with some places on it, on every rank. Its methods are not collective."""

    plant: Plant
    rows: Pair[Array]
    prices: Pair[Array]
    D: Array  # from the inputs to the readings
    rate: Array | None  # from the inputs' rates of change, as from blowing to a pressure

    def truncated(self, rank: int) -> "Wired":
        plant = self.plant.truncated(rank)
        return replace(self, plant=plant, rows=each_side(lambda side: self.rows[side][:, : plant.width(side)]))

    def with_sensors(self, kept: Array) -> "Wired":
        """Only the rows in that mask."""
        rows, prices = (both.replaced(False, both.direct[kept]) for both in (self.rows, self.prices))
        return Wired(self.plant, rows, prices, self.D[kept], None if self.rate is None else self.rate[kept])

    def ports(self) -> Pair[Array]:
        """C and B*, in the user's units."""
        return each_side(lambda side: self.plant.split(self.rows[side], side)[1] * np.sqrt(self.prices[side])[:, None])

    def for_the_user(self, K: StateSpace) -> StateSpace:
        """A controller like those of `Design.controller`, for the true readings and inputs."""
        K = around(self._in_units(K, -1), -self.D, bool(self.plant.period))
        return K if self.rate is None else around_rates(K, -self.rate)

    def whitened(self, K: StateSpace) -> StateSpace:
        """The way back."""
        K = K if self.rate is None else around_rates(K, self.rate)
        return self._in_units(around(K, self.D, bool(self.plant.period)), 1)

    def _in_units(self, K: StateSpace, power: int) -> StateSpace:
        V, R = self.prices
        readings = (V / (self.plant.period or 1)) ** (power / 2) if len(V) else 1.0
        inputs = R[:, None] ** (power / 2) if len(R) else 1.0
        return StateSpace(K.A, K.B * readings, inputs * K.C, inputs * K.D * readings, K.dt)


class Wiring:
    """Of one setup, for truncations of any size."""

    def __init__(self, problem: Problem, setup: Setup) -> None:
        self._problem, self._setup = problem, setup
        self.columns, self._prices = setup.columns(problem), setup.prices(problem)
        self._D, self._rate = problem.feedthrough_between(setup.indices, self.columns)
        if self._rate is not None and problem.dynamics.discrete:
            raise InputError(IMPROPER)
        if problem.period:  # the inputs are held, and change only after a reading
            self._rate = None
        self._instant = each_side(self._instant_columns)

    def on(self, reduction: Truncation) -> Wired:
        roots, rows = (Pair(*parts) for parts in zip(*each_side(lambda side: self._side(reduction, side))))
        return Wired(replace(reduction.plant, fed=roots), rows, self._prices, self._D, self._rate)

    def _side(self, reduction: Truncation, adjoint: bool) -> tuple[Array, Array]:
        size, comm = reduction.plant.size, self._problem.comm
        seen = tall.inner(self.columns[adjoint], reduction.modes[adjoint], comm)
        root = np.empty((size + len(seen), 0))
        if (instant := self._instant[adjoint]) is not None:
            gram = self._joint_gram(tall.side_by_side([reduction.modes.opposite(adjoint), instant]), adjoint)
            if gram[size:].any():
                root = comm.decide(lambda: tall.hermitian_root(gram))
        return root[:size], np.hstack([root[size:], seen]) / np.sqrt(self._prices[adjoint])[:, None]

    def _joint_gram(self, functionals: Array, adjoint: bool) -> Array:
        """The covariance of what these read of the disturbances, of which the last also pass through D."""
        problem, indices = self._problem, self._setup.indices.direct
        forcing = problem.forcings[adjoint]
        if adjoint or problem.through_inputs is None or forcing.root is None:
            return forcing.projected(functionals, problem.comm)
        read = forcing.root(functionals, True)
        through = h(problem.through_inputs[indices])[forcing.root.columns.mine]
        read = read + np.pad(through, ((0, 0), (read.shape[1] - len(indices), 0)))
        return tall.inner(read, read, problem.comm)

    def _instant_columns(self, adjoint: bool) -> Array | None:
        problem, indices = self._problem, self._setup.indices[adjoint]
        instant = problem.candidates[adjoint].instant
        if not len(indices):
            return None
        if instant is None:
            return None if adjoint or problem.through_inputs is None else np.zeros_like(self.columns.direct)
        if problem.dynamics.algebraic.is_constrained:
            self._require_no_derivatives(adjoint)
        return instant.take(indices)

    def _require_no_derivatives(self, adjoint: bool) -> None:
        problem = self._problem
        derivative = problem.system.instant(self.columns[adjoint], not adjoint)[1]
        net, possible = (
            problem.forcings[adjoint].lengths(X, problem.comm).max() for X in (derivative, abs(derivative))
        )
        if problem.comm.any(net > CANCELLED * possible):
            cause = (
                "an actuator enters a constraint, and Q weighs"
                if adjoint
                else "W enters a constraint, and a sensor reads"
            )
            raise InputError(
                f"{cause} its multiplier, which then follows the derivative of a signal, so H2 is infinite. Give those "
                f"states no weight in a matrix `LQG({'Q' if adjoint else 'W'}=…)`, such as the velocities' mass matrix."
            )
