"""A structure without the degrees of freedom that are held, or on its mode shapes. Everything here is collective."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lrbal._assumptions import assume
from lrbal._backends.operators import Dense, Diagonal, Operator
from lrbal._base import Array
from lrbal._model.boundaries import FREEDOM, Boundary, counted, guessed_boundary
from lrbal._model.condensation import Condensation, Subset
from lrbal._model.geometry import Geometry
from lrbal._model.links import NO_WEIGHTS, quotient, root_of_diagonal, row_sizes
from lrbal._model.record import Model
from lrbal._pair import SIDES, Pair
from lrbal._structures.modal import OnShapes
from lrbal._structures.mode_shapes import typical_square
from lrbal._structures.second_order import SecondOrder


class Supports:
    """The `boundary` among the states of a structure, and the `inner` degrees of freedom, which are the others."""

    def __init__(self, model: SecondOrder, lqg_weights: Pair[Operator | None] = NO_WEIGHTS) -> None:
        self.model, self.lqg_weights, structure = model, lqg_weights, model.structure
        self._whole = Model(structure.K, structure.M, None, None, None, None, Geometry(structure.M.rows))
        found = self._guessed() if model.boundary is None else Boundary.only(model.boundary)
        held, nearly_held = (
            structure.in_both(1.0 * mask[:, None])[:, 0] > 0 for mask in (found.held, found.nearly_held)
        )
        self.boundary = replace(Boundary.only(held), nearly_held=nearly_held)
        self.inner = Subset(self._whole, ~found.held)

    @cached_property
    def statics(self) -> Model:
        """With K for A and M for E, on the inner degrees of freedom."""
        return replace(self.inner.condensed(), from_petsc=self.model.from_petsc)

    def _guessed(self) -> Boundary:
        """M and K show them as E and −A show the boundary rows of a first-order model, unless D links them."""
        model, structure = self.model, self.model.structure
        freedoms, (M, K, D) = structure.M.rows, (structure.M, structure.K, structure.D)
        ones = np.ones((freedoms.local, 1))
        is_empty = np.hstack([X.magnitudes()(ones, adjoint) for X in (M, K, D) for adjoint in SIDES]).sum(axis=1) == 0
        if model.comm.any(is_empty.any()):
            assume(
                f"{counted(is_empty, self._whole, FREEDOM)} empty in M and K, and so taken as fixed. To overrule "
                "that, give them a mass or a stiffness."
            )

        def at_freedoms(sizes: Array) -> Array:
            return structure.positions(sizes[:, None], True) + structure.velocities(sizes[:, None], True)

        ports = model.drivers.map(lambda driver: driver and Dense(at_freedoms(row_sizes(driver, model)), freedoms))
        weights = self.lqg_weights.map(lambda W: W and Diagonal(freedoms, at_freedoms(root_of_diagonal(W))[:, 0] ** 2))
        statics = Model(K.with_entries(-K.matrix.data), M, *ports, None, None, Geometry(freedoms))
        damping = None if structure.damping_ratio else D.with_entries(np.sqrt(typical_square(M, K)) * D.matrix.data)
        found = guessed_boundary(statics, weights, damping, is_structure=True)
        return replace(found, held=found.held | is_empty)


class Supported(Condensation):
    """Of a structure. It is forced and read only at its usual places."""

    def __init__(self, supports: Supports, shapes: OnShapes | None) -> None:
        self._structure, self._shapes, self._supports = supports.model.structure, shapes, supports.boundary
        super().__init__(supports.model.plain(), supports.lqg_weights)

    def _condense(self) -> None:
        if self._shapes is None:
            self._leave_out(self._supports)
            read, forced = self._structure.usual_places
            self.everywhere = Pair(forced[~self.boundary], read[~self.boundary])
            return
        self._take(self._shapes)
        everywhere = np.ones(self.model.states.local, bool)
        self.boundary, self.nearly_held = self._supports.held, self._supports.nearly_held
        self.everywhere = Pair(everywhere, everywhere)

    def held_response(self, R: Array, s: complex) -> Array:
        structure = self._structure
        M, D, K = (X.matrix.diagonal(X.rows.start) for X in (structure.M, structure.D, structure.K))
        q = structure.velocities(R, True) * quotient(np.ones(len(K)), K + s * D + s * s * M)[:, None]
        return structure.positions(q) + structure.velocities(s * q)

    def _closed(self, adjoint: bool) -> tuple[Array, Array]:
        structure = self._structure
        positions = structure.states.indices() < structure.M.rows.size
        needs_velocities = adjoint or structure.measure == "acceleration"
        return self.boundary | (positions & needs_velocities), ~structure.usual_places[adjoint]

    def only_where_usual(self, X: Array, adjoint: bool) -> Array:
        is_weighted = self.original.geometry.weights is not None
        return X if is_weighted else X * self._structure.usual_places[adjoint][:, None]
