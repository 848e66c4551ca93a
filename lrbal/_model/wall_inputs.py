"""Inputs that set Dirichlet values, such as a wall's temperature or blowing and suction. All is collective.

Their states stay in the model, with the algebraic equations 0 = a x + B u, which `algebraic.py` solves.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrbal._assumptions import assume
from lrbal._backends.operators import Diagonal, Operator, Sparse, add, scaled
from lrbal._base import Array, InputError
from lrbal._model.boundaries import ORDINARY, PENALTY, Boundary, counted
from lrbal._model.links import Links, inputs_acting, root_of_diagonal, row_sizes
from lrbal._model.record import Model
from lrbal._model.zeros import prescribed


def given_boundary(model: Model, named: Array, W: Operator | None) -> tuple[Model, Boundary]:
    """For the states that the user has `named`, whose rows may be as they were assembled.

    B's entries in such a row are then loads that the wall takes up, unless their input acts nowhere else. The returned
    model has the row 0 = −x + B u for those.
    """
    written = named & prescribed(model.A, model.E).direct[:, 0]
    if isinstance(model.A, Sparse) and model.comm.any(written.any()):
        named = named & ~(written & (Links(model.A).in_row > 0))  # those follow a lag, and are not at zero
    loaded = named & (row_sizes(model.B, model) > 0)
    if model.B is None or not model.comm.any(loaded.any()):
        return model, Boundary.only(named)
    A, B = model.A, model.B
    only_there = 1.0 - inputs_acting(B, ~named)
    if not isinstance(A, Sparse) or not isinstance(model.E, Sparse):
        if model.comm.any(only_there.any()):
            raise InputError("an input that sets a boundary value needs the entries of A and E; give sparse matrices.")
        return model, Boundary.only(named)
    links, masses = Links(A), Links(model.E)
    if model.dt is not None:  # x[k+1] = B u[k] sets the value too, with a delay that must stay
        named = named & ~(loaded & (links.in_row + masses.in_row == 0) & (masses.diagonal != 0))
    intact = named & _are_intact(links)
    if model.comm.any((intact & loaded).any()):
        B = add(scaled(B, 1.0 - intact[:, None], None), 1, scaled(B, 1.0 * intact[:, None], only_there))
        assume(
            "An input that acts only on the `boundary` sets the values there, x = B u; the others do not act on it. "
            "To say otherwise, replace those rows of A by the Dirichlet conditions yourself."
        )
    driven = named & (row_sizes(B, model) > 0)
    A = _with_only_diagonal(A, intact & driven, -np.ones(len(named)))
    amended = replace(model, A=A, B=B, given_coords=model.reader_coords())
    noise = np.zeros(len(named)) if W is None else root_of_diagonal(W)
    noisy = driven & (noise**2 > ORDINARY * model.comm.max(noise[~named].max(initial=0.0)) ** 2)
    return amended, Boundary(named & ~driven, driven, noisy, np.zeros_like(named))


def with_actuated_walls(model: Model, actuators: Operator, boundary: Boundary) -> tuple[Model, Boundary]:
    """A candidate that acts only on held states sets their values, as an input would. B does not act there."""
    only_there = 1.0 - inputs_acting(actuators, ~boundary.held)
    moved = boundary.held & (actuators(actuators.columns.random(1, seed=64) * only_there)[:, 0] != 0)
    A = model.A
    if not model.comm.any(moved.any()) or not isinstance(A, Sparse) or not isinstance(model.E, Sparse):
        return model, boundary
    assume(
        f"{counted(moved, model)} not held after all, since some candidates for actuators act only there, and so set "
        "their values. To hold them, leave out those candidates."
    )
    A = _with_only_diagonal(A, moved & _are_intact(Links(A)), -np.ones(len(moved)))
    amended = replace(model, A=A, B=model.B and scaled(model.B, 1.0 - moved[:, None], None))
    held, nearly_held = boundary.held & ~moved, boundary.nearly_held & ~moved
    return amended, replace(boundary, held=held, driven=boundary.driven | moved, nearly_held=nearly_held)


def _are_intact(links: Links) -> Array:
    """Whether each row is as it was assembled, and not a Dirichlet condition."""
    return (abs(links.diagonal) < PENALTY * links.in_row) | (links.diagonal == 0)


class WallInputs:
    """A step of a `Condensation` that keeps all states, and makes the driven rows algebraic."""

    def __init__(self, model: Model, boundary: Boundary) -> None:
        self._model, self._driven = model, boundary.driven
        self._quiet = boundary.driven & ~boundary.noisy

    def lift(self, X: Array, adjoint: bool) -> Array:
        return X

    def restrict(self, R: Array, adjoint: bool) -> Array:
        return R

    def gram(self, M: Operator, adjoint: bool) -> Operator:
        """A W for all states means no noise on these values, as on those that are held."""
        if adjoint or not self._model.comm.any(row_sizes(M, self._model)[self._quiet].any()):
            return M
        assume(
            f"{counted(self._quiet, self._model)} set by the inputs alone, and W does not act there. For noise on "
            "those values, give a W that is far larger there than elsewhere, or a number."
        )
        kept = 1.0 - self._quiet[:, None]
        return scaled(M, kept, kept)

    def condensed(self) -> Model:
        model = self._model
        assert isinstance(model.A, Sparse) and isinstance(model.E, Sparse)
        whole_rows = self._driven & (Links(model.A).in_row + model.E.row_sums() > 0)
        if not model.comm.any(whole_rows.any()):
            return model
        if model.boundary is None:
            assume(
                f"{counted(whole_rows, model)} taken for a boundary whose values the inputs set through a penalty. To "
                "have fast states there instead, give `boundary=False`."
            )
        A = _with_only_diagonal(model.A, self._driven, model.A.matrix.diagonal(model.states.start))
        return replace(model, A=A, E=_with_only_diagonal(model.E, self._driven, np.zeros(len(self._driven))))


def _with_only_diagonal(M: Sparse, rows: Array, values: Array) -> Sparse:
    others = M.matrix.multiply(1.0 - rows[:, None])
    return Sparse(sp.csr_array(others) + Diagonal(M.rows, values * rows).matrix, M.rows, M.rows)
