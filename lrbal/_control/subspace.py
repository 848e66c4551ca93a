"""The subspace that a plant is reduced on. It is found once, and then only extended. All is collective.

Its modes lead from the disturbances to the cost. High-gain feedback also needs the paths through its own sensors and
actuators, which the discarded modes would otherwise couple, so the chosen ones are added as outputs and inputs.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg as la

from lrbal import _methods
from lrbal._backends.operators import Dense
from lrbal._base import Array, ConvergenceError, log
from lrbal._gramians.adi.driver import shrink
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.residual import Residual
from lrbal._gramians.dense.full_factors import state_space
from lrbal._gramians.factors import Gramians, Solution
from lrbal._gramians.projection.leading_modes import Projection
from lrbal._gramians.projection.small_system import SmallSystem, balance_small
from lrbal._gramians.task import Task, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import machine, tall
from lrbal._settings import Order

_SCOUTED_MODES = 8  # that are made sure of; the noise that finds them has also shown every smaller one's frequency
_SMALLEST_HSV = 1e-11  # of the largest; modes below are too inexact for a stable reduced plant
_EMPHASIS = 30.0  # of a chosen place, over the strongest disturbance or cost
_FACTOR_GOAL, _BASIS_GOAL = 1e-6, 1e-4  # of ADI's residual for the chosen places; a projection squares its errors
_LEADING, _MIXED, _STAND_IN_GOAL = 12, 6, 1e-4  # columns that stand for a wide forcing, and ADI's goal for them
_FAINT = 1e-13  # of the energy in its first direction
_NEW_IN_RESPONSE = 1e-3  # a response with less than this share outside the basis adds nothing
_HELD_COLUMNS = 20  # of responses, before they are added to the basis


class Modes(NamedTuple):
    """Stable modes in the scaled units, the most important first."""

    vectors: Pair[Array]
    exact: bool  # whether those left out do not matter at all


class Subspace(Protocol):
    method: str
    dynamics: Dynamics  # without the modes that were split off

    def modes(self, count: int) -> Modes:
        """Up to `count` of them, for the disturbances and the cost alone."""

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        """The same with these admissible columns of B and of C*. It holds until the next call."""


def find_subspace(task: Task) -> Subspace:
    """The unstable and the marginal modes are split off. The forcings are in the user's units."""
    dynamics, asked = task.dynamics, task.settings.method
    if asked in ("auto", "adi") and task.forcings.direct.narrow != task.forcings.adjoint.narrow:
        wide = task.forcings.direct.narrow
        sketch = Forcing.from_root(Dense(task.forcings[wide].noise(1, 61, dynamics.dtype), dynamics.layout))
        sketched = replace(task, forcings=task.forcings.replaced(wide, sketch), order=replace(task.order, rank=1))
        found, method = _methods.gramians(sketched, "adi")
        if found.gramians.complete:
            return HalfFactored(task, found, method)
    elif (_methods.iterative(task.forcings) if asked == "auto" else asked) == "adi":
        found, method = _methods.gramians(task, "adi")
        if found.gramians.complete:
            return Factored(task, found, method)
    try:
        return Growing(task)
    except Unsettled as failure:
        if asked != "auto" or not _methods.has_last_resort(dynamics):
            raise ConvergenceError(str(failure)) from None
    log.info("the projection gives up")
    return Factored(task, *_methods.gramians(task, "dense"))


class Whole:
    """All finite modes, the unstable ones among them, in no order."""

    method = "dense"

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self._modes = dynamics, Modes(state_space(dynamics), True)

    def modes(self, count: int) -> Modes:
        return self._modes

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        return self.modes


class Factored:
    """From complete factors of both gramians. Those of further columns are simply set beside them."""

    def __init__(self, task: Task, solution: Solution, method: str) -> None:
        self.dynamics, found = solution
        self._task, self.method = task.on(self.dynamics).in_scaled_units(), method
        scaling = self.dynamics.scaling
        self._found = replace(found, factors=each_side(lambda side: scaling.to_state(found.factors[side], side)))

    def modes(self, count: int) -> Modes:
        return _leading(self._found, count)

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        dynamics = self.dynamics
        blocks = self._found.factors.map(lambda factor: [factor])
        _respond(self._task, _emphasised(self._task, columns), _FACTOR_GOAL, blocks.map(lambda held: held.append))
        Z, L = blocks.map(tall.side_by_side)
        joined = Gramians.of(Z, L, dynamics.pencil.E)
        return lambda count: _leading(joined, count)

    def left_out(self, modes: Pair[Array]) -> float:
        return _left_out(self._task, self._found.factors.direct, modes, False)


class HalfFactored:
    """Where only one side has few columns, and so a complete factor. The other is wanted only on its span.

    There a few columns stand for the wide forcing: its leading directions (Rowley 2005), and mixtures of the rest. They
    only decide which modes come first, since the complete factor alone makes a truncation stable and its rest known.
    """

    def __init__(self, task: Task, solution: Solution, method: str) -> None:
        self.dynamics, self.method, self._wide = solution.dynamics, method, task.forcings.direct.narrow
        self._task = task.on(self.dynamics).in_scaled_units()
        self._factor = self.dynamics.scaling.to_state(solution.gramians.factors.opposite(self._wide), not self._wide)
        self._found = self._balanced([self._factor], self._factor[:, :0])

    def modes(self, count: int) -> Modes:
        return _leading(self._found, count)._replace(exact=False)

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        starts, blocks = _emphasised(self._task, columns), [self._factor]
        responses = tall.Columns(self.dynamics.layout.local, self.dynamics.dtype, self._factor.shape[1])
        sink = partial(responses.append_compressing, comm=self.dynamics.comm)
        _respond(self._task, starts.replaced(self._wide, self._factor[:, :0]), _FACTOR_GOAL, Pair(sink, sink))
        if responses.count:
            blocks.append(responses.array)
        joined = self._balanced(blocks, starts[self._wide])
        return lambda count: _leading(joined, count)._replace(exact=False)

    def left_out(self, modes: Pair[Array]) -> float:
        return _left_out(self._task, self._factor, modes, not self._wide)

    def _balanced(self, blocks: list[Array], further: Array) -> Gramians:
        """For the narrow side's factor in these blocks, and with `further` columns on the wide side."""
        dynamics, comm, wide = self.dynamics, self.dynamics.comm, self._wide
        factor = tall.side_by_side(blocks)
        tested = tall.orthonormal(dynamics.pencil.E(factor, not wide), comm)  # else the HSVs would be squared
        image = np.zeros(tested.shape, dynamics.dtype, order="F")  # the wide side's gramian times `tested`

        def add(block: Array) -> None:
            tall.subtract_product(image, block, -tall.inner(block, tested, comm))

        start = np.hstack([self._stand_ins(blocks), further])
        _respond(self._task, Pair(start[:, :0], start[:, :0]).replaced(wide, start), _STAND_IN_GOAL, Pair(add, add))
        gram = tall.inner(tested, image, comm)
        squares, V = comm.decide(lambda: la.eigh((gram + gram.conj().T) / 2))
        sure = squares > tall.ROUNDING * squares.max(initial=0)
        other = tall.product(image, V[:, sure] / np.sqrt(squares[sure]))
        return Gramians.of(*Pair(factor, factor).replaced(wide, other), dynamics.pencil.E)

    def _stand_ins(self, blocks: list[Array]) -> Array:
        """Each block counts alike."""
        forcing, comm = self._task.forcings[self._wide], self.dynamics.comm
        factor = tall.side_by_side([block / (la.norm(forcing.lengths(block, comm)) or 1) for block in blocks])
        gram = forcing.projected(factor, comm)
        energies, V = comm.decide(lambda: la.eigh(gram))
        felt = energies > _FAINT * energies.max(initial=0)
        mixtures = (V[:, felt] / np.sqrt(energies[felt]))[:, ::-1]
        if mixtures.shape[1] > _LEADING + _MIXED:
            signs = np.random.default_rng(62).choice([-1, 1], (mixtures.shape[1] - _LEADING, _MIXED))
            mixtures = np.hstack([mixtures[:, :_LEADING], mixtures[:, _LEADING:] @ signs / np.sqrt(_MIXED)])
        return self.dynamics.admissible(forcing.gram(tall.product(factor, mixtures)), self._wide)


class Growing:
    """The basis of the matrix-free method. It grows with the modes that are asked for, and by the places' responses."""

    method = "matrix-free"

    def __init__(self, task: Task) -> None:
        order = Order(_SCOUTED_MODES, at_least_unstable=True, at_most_all=True)
        task = replace(task, order=order).in_scaled_units()
        self._projection = Projection(task)
        self._small = self._projection.settle()
        self.dynamics = self._projection.dynamics
        self._task = task.on(self.dynamics)
        self._converged = 0  # modes

    def modes(self, count: int) -> Modes:
        self._grow(count)
        return self._leading(self._small, count)

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        columns = columns.map(lambda M: _unit_columns(M, self.dynamics))
        self._extend(columns)
        if self._projection.basis.product.diagonal is None:
            joined = self._joined(columns)
            return lambda count: self._leading(joined, count)

        def after_converging(count: int) -> Modes:
            """In a norm that is not the system's energy, modes may seem larger than they are until they converge."""
            self._converged = 0
            self._grow(count)
            return self._leading(self._joined(columns), count)

        return after_converging

    def _grow(self, count: int) -> None:
        if count > self._converged and not self._projection.is_whole:
            try:
                self._small, self._converged = self._projection.grow(count), count
            except Unsettled as failure:
                raise ConvergenceError(str(failure)) from None

    def _joined(self, columns: Pair[Array]) -> SmallSystem:
        """The small system with the columns as further inputs and outputs."""
        basis, dynamics = self._projection.basis, self.dynamics
        tested = each_side(lambda side: basis.tested(columns[side], side))
        rate = dynamics.spectrum.rate  # collective

        def root(adjoint: bool) -> Array:
            own = basis.forcings[adjoint] if basis.rooted[adjoint] else tall.hermitian_root(basis.forcings[adjoint])
            length = _EMPHASIS * (np.linalg.norm(own, 2) if own.any() else 1)
            return np.hstack([own, tested[adjoint] * length / _nonzero(np.linalg.norm(tested[adjoint], axis=0))])

        def balance() -> SmallSystem:
            pole = self._small.best_pole(len(self._small.hsv)) if len(self._small.hsv) else rate
            return balance_small(basis.A, each_side(root), Pair(True, True), pole, dynamics.discrete, None)

        return dynamics.comm.decide(balance) if basis.size else self._small

    def _extend(self, columns: Pair[Array]) -> None:
        """By the responses to the columns at all frequencies, each with the same weight."""
        basis = self._projection.basis
        held: Pair[list[Array]] = Pair([], [])

        def add(adjoint: bool) -> None:
            if held[adjoint]:
                basis.extend_by_new(tall.side_by_side(held[adjoint]), adjoint, _NEW_IN_RESPONSE)
            held[adjoint].clear()

        def sink(adjoint: bool) -> Callable[[Array], None]:
            def hold(block: Array) -> None:
                held[adjoint].append(block)
                if sum(block.shape[1] for block in held[adjoint]) >= _HELD_COLUMNS:
                    add(adjoint)

            return hold

        _respond(self._task, columns, _BASIS_GOAL, each_side(sink))
        for adjoint in SIDES:
            add(adjoint)

    def _leading(self, small: SmallSystem, count: int) -> Modes:
        """Without those that belong to unstable Ritz values, which the plant does not have."""
        sound = np.flatnonzero((small.hsv > _SMALLEST_HSV * small.hsv.max(initial=0)) & (small.growing < 0.5))
        added = self._projection.basis.size - len(small.modes.direct)  # vectors, since it was balanced
        coefficients = small.modes.map(lambda modes: np.pad(modes[:, sound[:count]], ((0, added), (0, 0))))
        vectors = each_side(lambda side: self._projection.expanded(coefficients[side], side))
        dynamics = self.dynamics
        is_all = min(count, len(sound)) == dynamics.algebraic.finite - len(dynamics.unstable)
        return Modes(vectors, is_all)


def _leading(found: Gramians, count: int) -> Modes:
    significant = int(np.sum(found.hsv > _SMALLEST_HSV * found.hsv.max(initial=0)))
    return Modes(each_side(lambda side: found.modes(min(count, significant), side)), significant <= count)


@machine.one_thread()
def _respond(task: Task, starts: Pair[Array], goal: float, sinks: Pair[Callable[[Array], None]]) -> None:
    """Give each side's sink the blocks of a factor of the gramian of its columns."""
    dynamics = task.dynamics
    sizes = starts.map(lambda R: tall.norm(R, dynamics.comm))
    residuals = [
        Residual(dynamics, starts[side], side, goal * sizes[side], sinks[side]) for side in SIDES if sizes[side]
    ]
    shrink(residuals, dynamics, Terms("responses of the places", task.settings.max_steps))


def _left_out(task: Task, factor: Array, modes: Pair[Array], adjoint: bool) -> float:
    """The energy of one side's complete factor outside the modes, which are in the user's units."""
    dynamics = task.dynamics
    factor = dynamics.scaling.from_state(factor, adjoint)
    kept = tall.inner(modes.opposite(adjoint), dynamics.model.E(factor, adjoint), dynamics.comm)
    rest = dynamics.scaling.to_state(factor - tall.product(modes[adjoint], kept), adjoint)
    return float(np.sum(task.forcings.opposite(adjoint).lengths(rest, dynamics.comm) ** 2))


def _emphasised(task: Task, columns: Pair[Array]) -> Pair[Array]:
    lengths = task.forcings.map(lambda forcing: _EMPHASIS * _strength(forcing, task.dynamics))
    return each_side(lambda side: _unit_columns(columns[side], task.dynamics) * lengths[side])


def _unit_columns(M: Array, dynamics: Dynamics) -> Array:
    return M / _nonzero(tall.column_norms(M, dynamics.comm))


def _nonzero(lengths: Array) -> Array:
    return np.where(lengths > 0, lengths, 1)


def _strength(forcing: Forcing, dynamics: Dynamics) -> float:
    """‖B‖, or ‖C‖, roughly."""
    X = dynamics.layout.random(2, seed=40)
    for _ in range(2):
        X = forcing.gram(X / (tall.norm(X, dynamics.comm) or 1))
    return float(np.sqrt(tall.norm(X, dynamics.comm))) or 1.0
