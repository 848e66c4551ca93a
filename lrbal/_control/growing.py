"""The subspace of a plant with many disturbances and a cost on many states. Everything here is collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lrbal._base import Array, ConvergenceError
from lrbal._control.plant_modes import (
    EMPHASIS,
    SMALLEST_HSV,
    Modes,
    nonzero,
    respond,
    unit_columns,
)
from lrbal._gramians.projection.leading_modes import Paused, Projection
from lrbal._gramians.projection.small_system import SmallSystem, balance_small
from lrbal._gramians.task import Task, Unsettled
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall
from lrbal._settings import Order

_SCOUTED_MODES = 8  # that are made sure of; the noise that finds them has also shown every smaller one's frequency
_KEPT_IN_A_PAUSE = 1.5  # modes, for each that has converged
_BASIS_GOAL = 1e-4  # of ADI's residual for the chosen places; a projection squares its errors
_NEW_IN_RESPONSE = 1e-3  # a response with less than this share outside the basis adds nothing
_HELD_COLUMNS, _HELD_ENTRIES = (20, 80), 2**23  # of responses, before they are added to the basis


class Growing:
    """The basis of the matrix-free method. It grows with the modes that are asked for, and by the places' responses."""

    method = "matrix-free"

    def __init__(self, task: Task, paused: Paused | None = None) -> None:
        order = Order(_SCOUTED_MODES, at_least_unstable=True, at_most_all=True)
        task = replace(task, order=order).in_scaled_units()
        self._projection = Projection(task, paused)
        self._small = self._projection.converge() if paused else self._projection.settle()
        self.dynamics = self._projection.dynamics
        self._task = task.on(self.dynamics)
        self._converged = 0  # modes

    def modes(self, count: int) -> Modes:
        self._grow(count)
        return self._leading(self._small, count)

    def paused(self) -> Callable[[Task], "Growing"]:
        projection, count = self._projection, int(_KEPT_IN_A_PAUSE * max(self._converged, _SCOUTED_MODES))
        vectors = self._leading(self._small, count).vectors
        return partial(Growing, paused=Paused(vectors, projection.basis.product.diagonal, projection.progress.width))

    def including(self, columns: Pair[Array]) -> Callable[[int], Modes]:
        columns = columns.map(lambda M: unit_columns(M, self.dynamics))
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
            length = EMPHASIS * (np.linalg.norm(own, 2) if own.any() else 1)
            return np.hstack([own, tested[adjoint] * length / nonzero(np.linalg.norm(tested[adjoint], axis=0))])

        def balance() -> SmallSystem:
            pole = self._small.best_pole(len(self._small.hsv)) if len(self._small.hsv) else rate
            return balance_small(basis.A, each_side(root), Pair(True, True), pole, dynamics.discrete, None)

        return dynamics.comm.decide(balance) if basis.size else self._small

    def _extend(self, columns: Pair[Array]) -> None:
        """By the responses to the columns at all frequencies, each with the same weight."""
        basis = self._projection.basis
        held: Pair[list[Array]] = Pair([], [])
        most = np.clip(_HELD_ENTRIES // self.dynamics.layout.size, *_HELD_COLUMNS)

        def add(adjoint: bool) -> None:
            if held[adjoint]:
                basis.extend_by_new(tall.side_by_side(held[adjoint]), adjoint, _NEW_IN_RESPONSE)
            held[adjoint].clear()

        def sink(adjoint: bool) -> Callable[[Array], None]:
            def hold(block: Array) -> None:
                held[adjoint].append(block)
                if sum(block.shape[1] for block in held[adjoint]) >= most:
                    add(adjoint)

            return hold

        respond(self._task, columns, _BASIS_GOAL, each_side(sink))
        for adjoint in SIDES:
            add(adjoint)

    def _leading(self, small: SmallSystem, count: int) -> Modes:
        """Without those that belong to unstable Ritz values, which the plant does not have."""
        sound = np.flatnonzero((small.hsv > SMALLEST_HSV * small.hsv.max(initial=0)) & (small.growing < 0.5))
        added = self._projection.basis.size - len(small.modes.direct)  # vectors, since it was balanced
        coefficients = small.modes.map(lambda modes: np.pad(modes[:, sound[:count]], ((0, added), (0, 0))))
        vectors = each_side(lambda side: self._projection.expanded(coefficients[side], side))
        dynamics = self.dynamics
        is_all = min(count, len(sound)) == dynamics.algebraic.finite - len(dynamics.unstable)
        return Modes(vectors, is_all)
