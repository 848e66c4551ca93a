"""The method of Manohar, Kutz and Brunton: balance the LQG controller that has every candidate."""

from dataclasses import dataclass, replace

import numpy as np

from lrbal._balancing.candidates import Readings
from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.reduced_plant import Origin, Port, ReducedPlant, Side
from lrbal._base import Array, InputError, log, warn
from lrbal._control.candidate_paths import with_candidates
from lrbal._control.lqg import Design
from lrbal._control.problem import SIZES, Problem, Truncation
from lrbal._control.riccati import NoSolution, h
from lrbal._control.small_plant import Plant
from lrbal._control.wiring import with_all_candidates
from lrbal._facade import record_of
from lrbal._methods import balance_model
from lrbal._model.as_given import require_faithful
from lrbal._model.condensation import Unchanged
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._selection.evidence import log_determinant
from lrbal._selection.pivoting import greedy
from lrbal._settings import NoResponse, Order, Settings
from lrbal._system import System

_MODES_A_PLACE = 3  # smaller plants are not worth trying
# Two designs agree if their HSVs do, relatively or beside the largest, and so do their log determinants a mode.
_HSV_TOLERANCE, _HSV_FLOOR, _LOGDET_TOLERANCE = 0.01, 1e-4, 0.02


@dataclass(frozen=True)
class Settled:
    """A reduced plant that is large enough for the design, with the `rows` of all candidates on it."""

    reduction: Truncation
    is_balanced: bool  # whether its modes come in their order from the disturbances to the cost
    rows: Pair[Array]
    shrunk: Pair[Array]  # as `with_all_candidates` gives it
    balanced: ReducedPlant  # the controller's, or with one kind of place the plant's


def settled_design(problem: Problem, order: Order) -> Settled:
    """Collective."""
    smallest = min(_MODES_A_PLACE * (order.rank or 0), SIZES[-1])
    reductions, at_most = with_candidates(problem), replace(order, at_most_all=True)
    for size in (size for size in SIZES if size >= smallest):
        reduction = reductions.of_size(size)
        reduction = replace(reduction, exact=reduction.exact and reductions.has_all_paths)
        reduction, rows, shrunk = with_all_candidates(problem, reduction)
        everyone, rank = _AllCandidates(problem, reduction.plant, rows), reduction.plant.size
        fine = everyone.basis(rank, order)
        has_run_out = reduction.exact or rank < size
        coarser = max(3 * rank // 4, reduction.plant.unstable)
        is_whole = has_run_out and reductions.has_all_paths
        has_settled = is_whole or _agree(problem, rows, fine, everyone.basis(coarser, at_most))
        if has_settled or has_run_out:
            break
        log.info("the placement has not settled with %d plant modes", rank)
    if not has_settled:
        warn(
            f"the pivots and the HSVs have not settled with {rank} plant modes, so they are rough. H2 and the "
            "stability are checked all the same. More sensor noise V makes fine scales matter less."
        )
    # Beside the candidates' paths, a weak response from the disturbances to the cost would go unchecked.
    own = problem.reduce(SIZES[0]) if reductions.is_extended else reduction
    require_faithful(problem.system.condensation, own.modes, problem.forcings, own.plant.A)
    is_balanced = not (reductions.is_extended or problem.dense)
    return Settled(reduction, is_balanced, rows, shrunk, _lifted(problem, reduction, rows, fine))


@dataclass(frozen=True)
class _Pivoted:
    """The balancing that the pivots are taken from, in the reduced plant's states.

    The controller (A − B F − L C, L, −F) reads the sensors, so they are rows of L* Φ, and the actuators rows of F Ψ.
    Without `gains` it is the plant's own balancing, and they are rows of C Ψ and of B* Φ.
    """

    balanced: ReducedPlant
    gains: Pair[Array] | None  # which give L* and F from the rows
    first: Pair[int]  # the column of the rows at which C, or B*, begins

    def candidates(self, problem: Problem, rows: Pair[Array], adjoint: bool, part: str) -> Array:
        """This rank's rows of their `modes` or their `factor`."""
        states = self.balanced.sides.map(lambda side: getattr(side.readings["states"], part))
        if self.gains is None:
            return rows[adjoint][:, self.first[adjoint] :][:, : len(states[adjoint])] @ states[adjoint]
        small = self.gains[adjoint] @ states.opposite(adjoint)
        lifted = rows[adjoint][:, : len(small)] @ small
        lifted /= np.sqrt(problem.prices[adjoint])[:, None]
        return lifted


class _AllCandidates:
    """They enter the design only through small matrices, of which a smaller plant takes the leading blocks."""

    def __init__(self, problem: Problem, plant: Plant, rows: Pair[Array]) -> None:
        self._comm, self._placed = problem.comm, problem.placed
        self._plant = replace(plant, period=None)  # pivots are a start, for which the continuous design serves

        def gram(adjoint: bool, weights: Array | float) -> Array:
            total = np.zeros((plant.width(adjoint),) * 2, rows[adjoint].dtype)
            if problem.placed[adjoint]:
                weights = np.broadcast_to(weights, (len(rows[adjoint]), 1))
                for part in tall.chunks(*rows[adjoint].shape):
                    total += h(rows[adjoint][part]) @ (rows[adjoint][part] * weights[part])
            return self._comm.sum(total)

        self._grams = each_side(lambda side: gram(side, problem.candidates[side].shares))
        self._signals = each_side(
            lambda side: gram(side, problem.candidates[side].shares / problem.prices[side][:, None])
        )
        self._coupling = np.zeros(each_side(plant.width))  # C* V⁻¹ D R⁻¹ B*
        if (fed := problem.feedthrough) is not None:
            priced = each_side(lambda side: rows[side] / np.sqrt(problem.prices[side])[:, None])
            C, B_adjoint = each_side(lambda side: problem.candidates[side].reader.columns.gather(priced[side]))
            self._coupling = h(C) @ fed.D @ B_adjoint

    def basis(self, size: int, order: Order) -> _Pivoted:
        return self._comm.decide(lambda: self._basis(size, order))

    def _basis(self, size: int, order: Order) -> _Pivoted:
        plant = self._plant.truncated(size)
        kept = each_side(lambda side: slice(plant.width(side)))

        def root(grams: Pair[Array], adjoint: bool) -> Array:
            return tall.hermitian_root(grams[adjoint][kept[adjoint], kept[adjoint]])

        try:
            design = Design.of(
                plant, each_side(lambda side: h(root(self._grams, side))[: None if self._placed[side] else 0])
            )
        except NoSolution:
            raise InputError(
                "even all candidates together cannot stabilise the plant: an unstable or marginal mode is out of "
                "their reach. Add candidates (`candidates='states'`), or give other LQG weights."
            ) from None
        estimator, controller = design.regulators
        if estimator is None or controller is None:
            # A filter with every candidate undoes their blur, so its largest HSVs belong to the finest scales.
            return _of_the_plant(plant, order)
        gains = Pair(estimator.gain, controller.gain)
        ports = each_side(lambda side: h(gains[side]) @ root(self._signals, side))
        A = design.controller().A + h(gains.direct) @ self._coupling[kept] @ gains.adjoint
        try:
            return _Pivoted(_balanced(A, ports, plant.dt, order), gains, Pair(0, 0))
        except NoResponse:  # the best feedback is none, as for a pure delay
            return _of_the_plant(plant, order)


def _of_the_plant(plant: Plant, order: Order) -> _Pivoted:
    """From the disturbances to the cost."""
    roots = Pair(plant.W, plant.Q).map(tall.hermitian_root)
    balanced = _balanced(plant.off_the_axis(), roots, plant.dt, replace(order, at_most_all=True))
    return _Pivoted(balanced, None, plant.fed.map(lambda root: root.shape[1]))


def _balanced(A: Array, ports: Pair[Array], dt: float | None, order: Order) -> ReducedPlant:
    """For the columns of B and of C*, on one rank."""
    system = System(A, ports.direct, h(ports.adjoint), dt=dt, comm=Comm())
    return balance_model(Unchanged(record_of(system)), order, Settings("dense"))


def _agree(problem: Problem, rows: Pair[Array], fine: _Pivoted, coarse: _Pivoted) -> bool:
    """Whether the coarse pivots do as well as the fine ones. Indices would differ between mirror images."""
    hsv, others, rank = fine.balanced.hsv, coarse.balanced.hsv, fine.balanced.rank
    if coarse.balanced.rank < rank:
        return False
    count = min(rank - len(fine.balanced.unstable), len(others))
    if not np.allclose(hsv[:count], others[:count], rtol=_HSV_TOLERANCE, atol=_HSV_FLOOR * hsv.max(initial=0)):
        return False
    for adjoint in (side for side in SIDES if problem.placed[side]):
        layout = problem.candidates[adjoint].reader.columns
        modes = [basis.candidates(problem, rows, adjoint, "modes") for basis in (fine, coarse)]
        picks = [greedy(X, min(rank, layout.size), layout) for X in modes]
        best, reached = (log_determinant(layout.fetch(modes[0], chosen)) for chosen in picks)
        if layout.comm.any(abs(best - reached) > _LOGDET_TOLERANCE * rank):
            return False
    return True


def _lifted(problem: Problem, reduction: Truncation, rows: Pair[Array], basis: _Pivoted) -> ReducedPlant:
    """In the full plant's states, and among its candidates."""
    small, condensation = basis.balanced, problem.system.condensation

    assert small.model is not None
    small_ports, states, geometry = small.model.ports, condensation.original.states, condensation.original.geometry

    def readings(adjoint: bool) -> Readings:
        if not problem.placed[adjoint]:
            nothing = np.empty((0, small.rank), rows[adjoint].dtype)
            return Readings(Catalogue(Layout.even(0, problem.comm)), nothing, nothing)
        modes, factor = (basis.candidates(problem, rows, adjoint, part) for part in ("modes", "factor"))
        return Readings(problem.candidates[adjoint].catalogue, modes, factor)

    seen = each_side(readings)

    def port(adjoint: bool) -> Port:
        if basis.gains is None:
            return Port.spread(small_ports[adjoint].rows, states)
        other = seen.opposite(adjoint)
        return Port(other.modes if adjoint else -other.modes, other.layout)

    def side(adjoint: bool) -> Side:
        modes = condensation.lift(reduction.modes[adjoint] @ small.sides[adjoint].modes, adjoint)
        at_states = Readings(Catalogue.of_states(geometry, adjoint, *condensation.closed(adjoint)), modes, modes)
        return Side.with_only(seen[adjoint], modes, states).with_readings(unit=at_states)  # for pictures

    backend = problem.dynamics.pencil.backend
    return replace(
        small,
        error_bound=small.error_bound if reduction.exact else None,
        sides=each_side(side),
        model=replace(small.model, ports=each_side(port)),
        covariance=None,
        origin=Origin(problem.subspace.method, backend, small.history, geometry.on_mesh, geometry.outline),
    )
