"""A structure without the degrees of freedom that are held, or on its mode shapes. Everything here is collective."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from lrbal._assumptions import assume
from lrbal._backends.operators import Dense, Diagonal, Operator, Sparse, scaled
from lrbal._base import Array
from lrbal._model.boundaries import FREEDOM, Boundary, counted, guessed_boundary
from lrbal._model.condensation import Condensation, Subset
from lrbal._model.geometry import Geometry
from lrbal._model.links import NO_WEIGHTS, Links, inputs_acting, quotient, root_of_diagonal, row_sizes
from lrbal._model.record import Model
from lrbal._pair import SIDES, Pair
from lrbal._structures.modal import OnShapes
from lrbal._structures.mode_shapes import typical_square
from lrbal._structures.second_order import SecondOrder, Vibratory
from lrbal._structures.structure import SYMMETRIC


class Supports:
    """The `boundary` among the states of a structure, and the `inner` degrees of freedom, which are the others."""

    def __init__(self, model: SecondOrder, lqg_weights: Pair[Operator | None] = NO_WEIGHTS) -> None:
        self.model, self.lqg_weights, structure = model, lqg_weights, model.structure
        self._whole = Model(structure.K, structure.M, None, None, None, None, Geometry(structure.M.rows))
        found = self._guessed() if model.boundary is None else Boundary.only(model.boundary)
        self._warn_of_moved_supports(found)
        held, nearly_held = (
            structure.in_both(1.0 * mask[:, None])[:, 0] > 0 for mask in (found.held, found.nearly_held)
        )
        self.boundary = replace(Boundary.only(held), nearly_held=nearly_held)
        self.inner = Subset(self._whole, ~found.held)

    @cached_property
    def statics(self) -> Model:
        """With K for A and M for E, on the inner degrees of freedom."""
        return replace(self.inner.condensed(), from_petsc=self.model.from_petsc)

    def condensed(self, shapes: OnShapes | None = None) -> "Supported":
        return Supported(self.model, self.boundary, shapes, self.lqg_weights)

    def _guessed(self) -> Boundary:
        """M and K show them as E and −A show the boundary rows of a first-order model, unless D links them."""
        model, structure = self.model, self.model.structure
        freedoms, (M, K), D = structure.M.rows, (structure.M, structure.K), self._linking_damping()
        ones = np.ones((freedoms.local, 1))
        sizes = [X.magnitudes()(ones, adjoint) for X in (M, K, D) if X is not None for adjoint in SIDES]
        is_empty = np.hstack(sizes).sum(axis=1) == 0
        if model.comm.any(is_empty.any()):
            assume(
                f"{counted(is_empty, self._whole, FREEDOM)} empty in M and K, and so taken as fixed. To overrule "
                "that, give them a mass or a stiffness."
            )
        ports = model.drivers.map(lambda side: side and Dense(self._at_freedoms(row_sizes(side, model)), freedoms))
        weights = self.lqg_weights.map(
            lambda W: W and Diagonal(freedoms, self._at_freedoms(root_of_diagonal(W))[:, 0] ** 2)
        )
        statics = Model(K.with_entries(-K.matrix.data), M, *ports, None, None, Geometry(freedoms))
        damping = D and D.with_entries(np.sqrt(typical_square(M, K)) * D.matrix.data)
        found = guessed_boundary(statics, weights, damping, is_structure=True)
        return replace(found, held=found.held | is_empty)

    def _at_freedoms(self, values: Array) -> Array:
        structure = self.model.structure
        return structure.positions(values[:, None], True) + structure.velocities(values[:, None], True)

    def _linking_damping(self) -> Sparse | None:
        """D, as far as its links show real freedoms. It may be as it was assembled, before K's rows were replaced."""
        structure, count = self.model.structure, self.model.comm.count
        if structure.damping_ratio or any(structure.rayleigh or ()):
            return None
        K, D = Links(structure.K), Links(structure.D)
        without_springs = K.in_row == 0
        lone = without_springs & (D.in_column > 0) & (D.summed(~without_springs) > 0)
        if not 0 < 2 * count(lone) < count(~without_springs):
            return structure.D
        # A real spring acts both ways, and a real damper makes the damping of the others uneven.
        is_even = structure.D.is_hermitian_within(SYMMETRIC) and structure.fitted_rayleigh(~without_springs)
        replaced = lone if is_even else lone & (K.in_column > 0)
        is_a_joint = (D.summed(~without_springs) == 1) & (Links(structure.M).diagonal == 0)
        if count(marked := lone & ~replaced & ~is_a_joint & (K.diagonal == 1)) > 1:
            assume(
                f"{counted(marked, self._whole, FREEDOM)} kept as real, since D has links there, beside rows of the "
                "identity in K. For supports, name them in `boundary`. If there are none, `boundary=False` says so.",
                doubtful=True,
            )
        kept = 1.0 - replaced[:, None]
        return cast(Sparse, scaled(structure.D, kept, kept))

    def _warn_of_moved_supports(self, found: Boundary) -> None:
        """The modes leave a support out, or hold it with a spring so stiff that rounding hides its motion."""
        B, comm, structure = self.model.B, self.model.comm, self.model.structure
        if B is None or not comm.any((found.held | found.driven).any()):
            return
        held = structure.in_both(1.0 * found.held[:, None])[:, 0] > 0
        only_on_supports = inputs_acting(B, held) & ~inputs_acting(B, ~held)
        on_a_penalty = comm.any(found.driven.any()) and (found.driven & (Links(structure.K).in_row > 0)).any()
        if comm.any(only_on_supports.any() or on_a_penalty):
            assume(
                "An input acts on a support, whose motion a structure's results do not hold. For a moving base, take "
                "the motion relative to it: the input is its acceleration, and B is −M times its rigid displacement.",
                doubtful=True,
            )


class Supported(Condensation):
    """Of a structure. It is forced and read only at its usual places."""

    def __init__(
        self, model: Vibratory, supports: Boundary, shapes: OnShapes | None, lqg_weights: Pair[Operator | None]
    ) -> None:
        self._structure, self._shapes, self._supports = model.structure, shapes, supports
        super().__init__(model.plain(), lqg_weights)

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
        never, on_request = self._structure.closed(adjoint)
        return self.boundary | never, on_request

    def only_where_usual(self, X: Array, adjoint: bool) -> Array:
        is_weighted = self.original.geometry.weights is not None
        return X if is_weighted else X * self._structure.usual_places[adjoint][:, None]
