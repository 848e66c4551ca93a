"""The closed-loop H2 norm of a placement for the full system, and its controller."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, ConvergenceError, log, warn
from lrbal._control.discarded import discarded_cost
from lrbal._control.lqg import Design, Plant
from lrbal._control.problem import SIZES, Problem, Truncation
from lrbal._control.riccati import NoSolution, h, is_stable, sorted_schur
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall

_SETTLED = 0.01  # of H2², between a plant and three quarters of it
_PRECISE, _CHEAP_STATES = 3e-4, 2000  # what is aimed at instead, on a plant so small that more modes cost little
_UNREACHED = 1e-11  # a cosine that is only the error of the unstable modes
_LEAST_SIZE = 1e-4  # of the plant's rates, for a block of integrators, whose entries are only rounding
_LARGEST_FILTER = 5e7  # entries of the matrix that leads from a filter's state to the plant's, on every rank


@dataclass(frozen=True)
class Setup:
    """Some places: candidates, or Gaussians at `positions` near them. `ends` count the rows of 1, 2, … places."""

    indices: Pair[Array]
    ends: Pair[Array]
    positions: Pair[Array] | None = None

    def columns(self, problem: Problem) -> Pair[Array]:
        """C* and B. Collective."""
        gaussians, positions = problem.gaussians, self.positions
        if positions is None or gaussians is None:
            return each_side(lambda adjoint: problem.columns(adjoint, self.indices[adjoint]))
        return each_side(lambda adjoint: gaussians.columns(positions[adjoint], sensors=not adjoint))

    def prices(self, problem: Problem) -> Pair[Array]:
        """Collective."""
        return each_side(
            lambda side: problem.candidates[side].reader.columns.fetch(problem.prices[side], self.indices[side])
        )


@dataclass(frozen=True)
class Performance:
    h2_curve: Array  # with the first 1, 2, … places of each kind; infinite where they cannot stabilise the plant
    controller: StateSpace | None = None
    discarded: float = 0.0  # the part of H2² that the reduced plant lacked

    @property
    def h2(self) -> float:
        return float(self.h2_curve[-1])


def performance(problem: Problem, setup: Setup) -> Performance:
    """Collective."""
    comm, columns, prices = problem.comm, setup.columns(problem), setup.prices(problem)
    reduce = problem.reductions_including(columns)
    if not _reach_unstable_modes(problem, columns):
        return Performance(np.full(max(setup.ends.map(len)), np.inf))
    D = problem.feedthrough_between(setup.indices, columns)

    def on_plant(size: int) -> Performance | None:
        """None if that is too small."""
        reduction = reduce(size)
        plant = reduction.plant
        is_last = size == SIZES[-1] or plant.size < size or reduction.exact
        rows = each_side(lambda side: tall.inner(columns[side], reduction.modes[side], comm))
        rows = each_side(lambda side: rows[side] / np.sqrt(prices[side])[:, None])
        cost, coarse, controller = comm.decide(lambda: _judge(plant, rows, prices, D, reduction.exact))
        is_cheap = problem.dynamics.layout.size <= _CHEAP_STATES and size < SIZES[2] and not is_last
        allowed, difference = _PRECISE if is_cheap else _SETTLED, abs(coarse - cost)
        if controller is not None and (difference <= allowed * cost or (coarse < np.inf and not is_cheap)):
            discarded = discarded_cost(problem, reduction, cost)
            if comm.all(difference <= allowed * (cost + discarded)):
                costs = comm.decide(lambda: _with_fewer_places(plant, rows, setup.ends))
                curve = np.sqrt(np.r_[costs, cost] + discarded)
                return Performance(curve, _for_the_user(problem, reduction, controller), discarded)
        if is_last:
            raise _too_weak() if controller is None else _unsettled(plant.size)
        log.info("the H2 norm has not settled with %d plant modes", plant.size)
        return None

    return next(filter(None, map(on_plant, SIZES)))


def _too_weak() -> ConvergenceError:
    return ConvergenceError(
        "these places reach every unstable mode, but so weakly that their H2 norm is beyond double precision. "
        "Move them nearer to those modes, or use `refine=True`."
    )


def _unsettled(size: int) -> ConvergenceError:
    return ConvergenceError(
        f"the closed-loop H2 norm has not settled with {size} plant modes: the loop depends on very fine scales. "
        "Raise the sensor noise V or the input cost R."
    )


def _reach_unstable_modes(problem: Problem, columns: Pair[Array]) -> bool:
    """The test of Popov, Belevitch and Hautus: whether each unstable eigenvector is touched by more than rounding."""
    comm, dynamics = problem.comm, problem.dynamics
    for adjoint in (side for side in SIDES if problem.placed[side]):
        X = _unstable_basis(problem, adjoint)
        if not X.shape[1]:
            continue
        M = dynamics.scaling.to_right_side(columns[adjoint], not adjoint)
        touches = tall.inner(M, X, comm) / np.maximum(tall.column_norms(M, comm), 1e-300)[:, None]
        EX = dynamics.pencil.E(X, adjoint)
        A, E = (tall.inner(EX, image, comm) for image in (dynamics.pencil.A(X, adjoint), EX))
        rate = dynamics.spectrum.rate  # collective
        if comm.decide(lambda: _least_touched(la.solve(E, A), touches, rate)) <= _UNREACHED:
            return False
    return True


def _unstable_basis(problem: Problem, adjoint: bool) -> Array:
    """Orthonormal, in the scaled units. It has the marginal modes too."""
    dynamics, comm = problem.dynamics, problem.comm
    X = dynamics.unstable.bases[adjoint]
    if problem.dense:
        bases = problem.subspace.modes(0).vectors
        A = tall.inner(bases[adjoint], dynamics.pencil.A(bases.opposite(adjoint), not adjoint), comm)
        _, U, stable = comm.decide(lambda: sorted_schur(A, dynamics.model.dt))
        X = bases[adjoint] @ U[:, stable:]
    return tall.orthonormal(X, comm, 0) if X.shape[1] else X


def _least_touched(A: Array, touches: Array, rate: float) -> float:
    size = max(la.norm(A, 2), _LEAST_SIZE * rate) or 1
    tests = (np.vstack([(A - value * np.eye(len(A))) / size, touches]) for value in la.eigvals(A))
    return float(min(la.svdvals(test)[-1] for test in tests))


def _judge(
    plant: Plant, rows: Pair[Array], prices: Pair[Array], D: Array, exact: bool
) -> tuple[float, float, StateSpace | None]:
    """H2², the same from three quarters of the modes if that controller works too, and the controller."""
    try:
        design = Design.of(plant, rows)
    except NoSolution:
        return np.inf, 0.0, None
    cost, controller = design.cost(), design.controller(prices, D)
    if exact:
        return cost, cost, controller
    rank = max(3 * plant.size // 4, plant.unstable)
    try:
        coarse = Design.of(plant.truncated(rank), rows.map(lambda M: M[:, :rank]))
    except NoSolution:
        return cost, np.inf, controller
    if all(rows.map(len)):
        K = coarse.controller(prices, D)
        C, B_adjoint = each_side(lambda side: rows[side] * np.sqrt(prices[side])[:, None])
        if not is_stable(np.block([[plant.A, h(B_adjoint) @ K.C], [K.B @ C, K.A + K.B @ D @ K.C]]), plant.dt):
            return cost, np.inf, controller
    return cost, coarse.cost() + plant.lost_by_truncating(rank), controller


def _with_fewer_places(plant: Plant, rows: Pair[Array], ends: Pair[Array]) -> list[float]:
    """H2² with the first 1, 2, … places of each kind, short of all."""

    def cost(count: int) -> float:
        kept = ends.map(lambda own: own[:count].max(initial=0))
        try:
            return Design.of(plant, each_side(lambda side: rows[side][: kept[side]])).cost()
        except NoSolution:
            return np.inf

    return [cost(count) for count in range(1, max(ends.map(len)))]


def _for_the_user(problem: Problem, reduction: Truncation, controller: StateSpace) -> StateSpace:
    """A filter gives the user's states, and a full-information gain takes them."""
    condensation = problem.system.condensation
    model = condensation.original
    if not problem.placed.direct:
        gain = model.E(condensation.lift(reduction.modes.adjoint @ h(controller.D), True), True)
        return replace(controller, B=np.empty((0, model.states.size)), D=h(model.states.gather(gain)))
    if problem.placed.adjoint:
        return controller
    if model.states.size * reduction.plant.size > _LARGEST_FILTER:
        warn("the plant is too large for the filter to give its whole state; it gives a root of the cost Q instead.")
        C = h(tall.hermitian_root(reduction.plant.Q))
    else:
        C = model.states.gather(condensation.lift(reduction.modes.direct, False))
    return replace(controller, C=C, D=np.zeros((len(C), controller.B.shape[1])))
