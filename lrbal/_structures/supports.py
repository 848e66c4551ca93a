"""A structure without the degrees of freedom that are held, or on its mode shapes. Everything here is collective."""

import numpy as np

from lrbal._backends.operators import Dense, Operator, Sparse
from lrbal._base import Array
from lrbal._model.boundaries import boundary_states, driven_sizes
from lrbal._model.condensation import Condensation
from lrbal._model.geometry import Geometry
from lrbal._model.record import Model
from lrbal._pair import Pair
from lrbal._structures.modal import OnShapes
from lrbal._structures.second_order import SecondOrder


def held_freedoms(model: SecondOrder) -> Array:
    """A mask of this rank's. M and K show them as E and −A show the boundary rows of a first-order model."""
    structure = model.structure
    freedoms = structure.M.rows

    def sizes(driver: Operator | None) -> Operator | None:
        rows = driven_sizes(driver, model)[:, None]
        return driver and Dense(structure.positions(rows, True) + structure.velocities(rows, True), freedoms)

    A = Sparse(-structure.K.matrix, freedoms, freedoms)
    return boundary_states(Model(A, structure.M, *model.drivers.map(sizes), None, None, Geometry(freedoms)))


class Supported(Condensation):
    """Of a structure. It is forced and read only at its usual places."""

    def __init__(self, original: SecondOrder, shapes: OnShapes | None) -> None:
        self._structure, self._shapes = original.structure, shapes
        self._held = original.structure.in_both(1.0 * held_freedoms(original)[:, None])[:, 0] > 0
        super().__init__(original.plain())

    def _condense(self) -> None:
        if self._shapes is None:
            self._leave_out(self._held)
            read, forced = self._structure.usual_places
            self.everywhere = Pair(forced[~self._held], read[~self._held])
            return
        self._take(self._shapes)
        everywhere = np.ones(self.model.states.local, bool)
        self.boundary, self.everywhere = self._held, Pair(everywhere, everywhere)

    def _closed(self, adjoint: bool) -> tuple[Array, Array]:
        structure = self._structure
        positions = structure.states.indices() < structure.M.rows.size
        needs_velocities = adjoint or structure.measure == "acceleration"
        return self.boundary | (positions & needs_velocities), ~structure.usual_places[adjoint]

    def only_where_usual(self, X: Array, adjoint: bool) -> Array:
        is_weighted = self.original.geometry.weights is not None
        return X if is_weighted else X * self._structure.usual_places[adjoint][:, None]
