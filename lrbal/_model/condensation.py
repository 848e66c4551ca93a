"""A model without its boundary rows and its pressure level, well spread, and the way back. All is collective."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from lrbal._assumptions import assume
from lrbal._backends.operators import Dense, Diagonal, Function, Operator, Sparse, assembled
from lrbal._backends.pencil import ShiftedSolve
from lrbal._base import Array, InputError, log
from lrbal._model.boundaries import Boundary, counted, guessed_boundary
from lrbal._model.geometry import Geometry
from lrbal._model.links import NO_WEIGHTS, quotient
from lrbal._model.partition import Repartition, repartitioned
from lrbal._model.pressure import Level, Pressures
from lrbal._model.record import Model
from lrbal._model.wall_inputs import WallInputs, given_boundary, with_actuated_walls
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout


class Change(Protocol):
    """One step of a condensation. Its methods are those of `Condensation`."""

    def condensed(self) -> Model: ...
    def lift(self, X: Array, adjoint: bool) -> Array: ...
    def restrict(self, R: Array, adjoint: bool) -> Array: ...
    def gram(self, M: Operator, adjoint: bool) -> Operator: ...


class Condensation:
    """`model` is what the methods work on. The masks hold this rank's states of the `original`.

    `lqg_weights` are W and Q of a closed loop, where they are matrices.
    """

    boundary: Array
    everywhere: Pair[Array]  # the states of `model` that are driven, and read, where that is "everywhere"

    def __init__(self, original: Model, lqg_weights: Pair[Operator | None] = NO_WEIGHTS) -> None:
        self.original = self.model = original
        self.lqg_weights = lqg_weights
        self._steps: list[Change] = []
        self.level: Level | None = None
        self.multipliers = self.set_by_inputs = self.nearly_held = np.zeros(original.states.local, bool)
        self._condense()

    def _condense(self) -> None:
        named = self.original.boundary
        if named is None:
            boundary = guessed_boundary(self.model, self.lqg_weights)
        else:
            self.model, boundary = given_boundary(self.model, named, self.lqg_weights.direct)
        if self.original.actuators is not None and self.model.comm.any(boundary.held.any()):
            self.model, boundary = with_actuated_walls(self.model, self.original.actuators, boundary)
        if self.model.comm.any(boundary.driven.any()):
            self.set_by_inputs = boundary.driven
            self._take(WallInputs(self.model, boundary))
        self._leave_out(boundary)
        self._settle_pressures()
        if step := repartitioned(self.model):
            self._take(step)
            self.everywhere = self.everywhere.map(step.layout.from_source)

    def _leave_out(self, boundary: Boundary) -> None:
        self.boundary, self.nearly_held = boundary.held, boundary.nearly_held
        if count := self.model.comm.count(boundary.held):
            log.info("leaving out %d states that are held at zero", count)
            self._take(Subset(self.model, ~boundary.held))

    def _settle_pressures(self) -> None:
        """Multipliers have units of their own, and no force acts on a constraint."""
        pressures = Pressures(self.model)
        others = ~pressures.multipliers
        forced = others & ~self.set_by_inputs[~self.boundary]
        self.multipliers = self.lift(pressures.multipliers[:, None], False)[:, 0]
        if self.model.comm.any(self.multipliers.any()):
            assume(
                f"{counted(self.multipliers, self.original)} taken for pressures or other multipliers: no actuators, "
                "sensors only if `allowed` names them, and part of everywhere only if `weights` say so."
            )
        if self.original.solve is None and self.original.preconditioner is None:
            self.level = pressures.level()
        if self.level is not None:
            step = _WithoutLevel(self.model, self.level)
            forced, others = forced[step.kept], others[step.kept]
            self._take(step)
        if self.level is not None and self.level.kind == "free":
            assume("The flow is enclosed, so its pressures are given a mean of zero. To overrule that, pin one.")
        self.everywhere = Pair(forced, others)

    def _take(self, step: Change) -> None:
        self._steps.append(step)
        self.model = step.condensed()

    @property
    def changes_gramians(self) -> bool:
        """Whether they have other rows than the user's states, or "everywhere" leaves some out."""
        model = self.model
        partly = any(driver is None and not mask.all() for driver, mask in zip(model.drivers, self.everywhere))
        return any(not isinstance(step, Repartition) for step in self._steps) or model.comm.any(
            partly and model.geometry.weights is None
        )

    @property
    def readers(self) -> Pair[Operator | None]:
        """Those of `model` that stand for the user's own outputs and inputs."""
        return each_side(lambda adjoint: self.original.readers[adjoint] and self.model.readers[adjoint])

    def lift(self, X: Array, adjoint: bool) -> Array:
        """States, or adjoint states, in the user's numbering. May be X itself."""
        for step in reversed(self._steps):
            X = step.lift(X, adjoint)
        return X

    def restrict(self, R: Array, adjoint: bool) -> Array:
        """A right-hand side of the original, as one of `model`."""
        for step in self._steps:
            R = step.restrict(R, adjoint)
        return R

    def gram(self, M: Operator, adjoint: bool) -> Operator:
        """A covariance or a cost of the original, as one of `model`."""
        for step in self._steps:
            M = step.gram(M, adjoint)
        return M

    def reader(self, points: Operator, adjoint: bool) -> Operator:
        """With a column for each of the user's states, in place of one for each of those of `model`."""
        if not self._steps:
            return points

        def apply(X: Array, transposed: bool) -> Array:
            return self.lift(points(X, True), adjoint) if transposed else points(self.restrict(X, not adjoint))

        return Function(apply, points.rows, self.original.states, self.model.dtype.kind == "c")

    def closed(self, adjoint: bool) -> tuple[Array | None, Array | None]:
        """The states that are never sensors, or actuators, and those that are only on request. None for none."""
        never, on_request = (mask if self.model.comm.any(mask.any()) else None for mask in self._closed(adjoint))
        return never, on_request

    def _closed(self, adjoint: bool) -> tuple[Array, Array]:
        if adjoint:
            return self.boundary | self.multipliers, self.set_by_inputs
        return self.boundary, self.multipliers | self.set_by_inputs

    def held_response(self, R: Array, s: complex) -> Array:
        """Of the states that are nearly held, each alone, to a right-hand side of the original at the point s."""
        A, E = (M.matrix.diagonal(M.rows.start) for M in (self.original.A, self.original.E))
        return R * quotient(1.0 * self.nearly_held, s * E - A)[:, None]

    def only_where_usual(self, X: Array, adjoint: bool) -> Array:
        """Lifted modes as the reduced C, or B*, of "everywhere"."""
        return X


class Unchanged(Condensation):
    """For a model that is condensed already."""

    def _condense(self) -> None:
        self.boundary = np.zeros(self.model.states.local, bool)
        self.everywhere = Pair(~self.boundary, ~self.boundary)


class Subset:
    """The states that are `kept`. The others are zero."""

    def __init__(self, model: Model, kept: Array) -> None:
        self._model, self.kept = model, kept
        self._layout = Layout.of(int(kept.sum()), model.comm)
        self._numbers = np.where(kept, self._layout.start + np.cumsum(kept) - 1, -1)

    def lift(self, X: Array, adjoint: bool) -> Array:
        whole = np.zeros((len(self.kept), X.shape[1]), X.dtype)
        whole[self.kept] = X
        return whole

    def restrict(self, R: Array, adjoint: bool) -> Array:
        return R[self.kept]

    def condensed(self) -> Model:
        model, geometry = self._model, self._model.geometry
        B, C_adjoint = each_side(lambda adjoint: self._driver(model.drivers[adjoint], adjoint))
        coords, labels = (None if rows is None else rows[self.kept] for rows in (geometry.coords, geometry.labels))
        weights = None if geometry.weights is None else self._square(geometry.weights)
        preconditioner = model.preconditioner
        if isinstance(preconditioner, Operator):
            preconditioner = self._square(preconditioner)
        elif preconditioner is not None:
            preconditioner = self._solve(preconditioner)
        return replace(
            model,
            A=self._square(model.A),
            E=self._square(model.E),
            B=B,
            C_adjoint=C_adjoint,
            geometry=Geometry(self._layout, weights, coords, labels),
            given_coords=model.reader_coords(),
            solve=None if model.solve is None else self._solve(model.solve),
            preconditioner=preconditioner,
            gaussians=None,
            boundary=None,
        )

    def gram(self, M: Operator, adjoint: bool) -> Operator:
        return self._square(M)

    def _square(self, M: Operator) -> Operator:
        layout = self._layout
        if isinstance(M, Diagonal):
            return Diagonal(layout, None if M.values is None else M.values[self.kept])
        if not isinstance(M, Sparse):
            return Function(
                lambda X, adjoint: M(Subset.lift(self, X, adjoint), adjoint)[self.kept], layout, layout, M.is_complex
            )
        rows = np.repeat(self._numbers, np.diff(M.matrix.indptr))
        columns = M.column_values(self._numbers)
        inside = (rows >= 0) & (columns >= 0)
        entries = (M.matrix.data[inside], (rows[inside] - layout.start, columns[inside]))
        return Sparse(sp.csr_array(entries, (layout.local, layout.size)), layout, layout)

    def _driver(self, B: Operator | None, adjoint: bool) -> Operator | None:
        if isinstance(B, Sparse):
            return Sparse(B.matrix[self.kept], self._layout, B.columns)
        if isinstance(B, Dense):
            return Dense(B.matrix[self.kept], self._layout)
        return B and self._composed(B, adjoint)

    def _composed(self, B: Operator, adjoint: bool) -> Operator:
        def apply(X: Array, transposed: bool) -> Array:
            return B(self.lift(X, not adjoint), True) if transposed else self.restrict(B(X), adjoint)

        return Function(apply, self._layout, B.columns, self._model.dtype.kind == "c")

    def _solve(self, solve: ShiftedSolve) -> ShiftedSolve:
        """The pencil is block triangular, so its inverse holds that of the kept block."""

        def solve_kept(shift: complex, R: Array, adjoint: bool) -> Array:
            whole = self.lift(R, adjoint)
            X = np.asarray(solve(shift, whole, adjoint))
            return X.reshape(whole.shape)[self.kept] if X.size == whole.size and len(X) == len(whole) else X

        return solve_kept


class _WithoutLevel(Subset):
    """Pressures count from the first one. That is left out, or stands for the level where the boundary sets it."""

    def __init__(self, model: Model, level: Level) -> None:
        super().__init__(model, ~level.holder & ~(level.first & (level.means is not None)))
        self._level = level
        # The level is a weighted sum of the kept states, and is added to the `raised` ones.
        if level.means is None:
            self._raised = (level.pressures & ~level.first)[:, None]
            self._weights = Pair(level.first, level.first).map(lambda mask: 1.0 * mask[self.kept, None])
        else:
            self._raised = level.pressures[:, None]
            self._weights = level.means.map(lambda mean: -mean[self.kept, None])

    def lift(self, X: Array, adjoint: bool) -> Array:
        level = tall.inner(self._weights[adjoint], X, self._model.comm)
        whole = super().lift(X.astype(level.dtype, copy=False), adjoint)
        whole[self._raised[:, 0]] += level
        return whole

    def restrict(self, R: Array, adjoint: bool) -> Array:
        total = self._model.comm.sum(R[self._raised[:, 0]].sum(axis=0))
        return R[self.kept] + self._weights.opposite(adjoint) * total

    def condensed(self) -> Model:
        weights = self._model.geometry.weights
        if weights is not None and None in self._model.drivers and self._touches_pressures(weights):
            raise InputError(
                f"the pressure level of this flow is {self._level.kind}, and lrbal then measures states by their "
                "velocities alone; give the pressures zero weights, or give B and C."
            )
        model = super().condensed()
        if self._level.means is not None:
            return model
        cancelled = self._level.images.map(np.zeros_like)
        return replace(model, A=self._with_level(model.A, self._level.images), E=self._with_level(model.E, cancelled))

    def gram(self, M: Operator, adjoint: bool) -> Operator:
        if not self._touches_pressures(M):
            return self._square(M)

        def apply(X: Array, _: bool) -> Array:
            return self.restrict(M(self.lift(X, not adjoint)), adjoint)

        return Function(apply, self._layout, self._layout, self._model.dtype.kind == "c")

    def _driver(self, B: Operator | None, adjoint: bool) -> Operator | None:
        return self._composed(B, adjoint) if B and self._touches_pressures(B) else super()._driver(B, adjoint)

    def _touches_pressures(self, M: Operator) -> bool:
        return M.comm.any(M(M.columns.random(1, seed=45))[self._level.pressures].any())

    def _with_level(self, A: Operator, sums: Pair[Array]) -> Sparse:
        """With the sum of the pressures' columns in place of the first one's, and likewise for the rows."""
        layout, first, (column, row) = self._layout, self._level.first, sums
        index = int(layout.comm.max(layout.indices()[first].max(initial=-1)))
        old = sp.coo_array(A.matrix)
        others = ~first[old.row] & (old.col != index)
        rest = sp.csr_array((old.data[others], (old.row[others], old.col[others])), old.shape)
        in_column, in_row = layout.start + np.flatnonzero(column), layout.start + np.flatnonzero(row)
        values = np.r_[column[column != 0], row[row != 0].conj()]
        places = np.r_[in_column, np.full_like(in_row, index)], np.r_[np.full_like(in_column, index), in_row]
        added = assembled(sp.coo_array((values, places), (layout.size, layout.size)), layout)
        return Sparse(rest + added.matrix, layout, layout)
