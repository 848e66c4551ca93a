"""The energy of a structure that is given in first order. Everything here is collective.

With the states (q, v), the equations are E_q q' = N v and M v' = −K q − D v, where E_q and N have one entry in a
row. No diagonal norm of such a system falls, but v* M v + q* K q does.
"""

from dataclasses import dataclass

import numpy as np

from lrbal._backends.factor import Factor, Singular
from lrbal._backends.operators import Function, Operator, Sparse
from lrbal._base import Array
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import tall

_SYMMETRIC = 1e-9  # a relative difference that rounding, or a file's digits, explain


@dataclass(frozen=True)
class Energy:
    """In the scaled units."""

    weigh: Operator
    to_test: Operator  # E⁻* times `weigh`
    _dynamics: Dynamics
    _positions: Array
    _steady: Factor

    def states(self, W: Array) -> Array:
        """The inverse of `to_test`."""
        model, scaling, positions = self._dynamics.model, self._dynamics.scaling, self._positions
        W = scaling.from_state(W, True)
        forces = model.A(W * positions, True) * ~positions
        displaced = -self._steady.solve(scaling.to_right_side(forces, False))
        return displaced * positions + scaling.to_state(W * ~positions, False)

    def close(self) -> None:
        self._steady.close()


def mechanical_energy(dynamics: Dynamics) -> Energy | None:
    """None unless the system has that form, with M and K Hermitian and, as far as noise shows, positive."""
    model, scaling, layout, comm = dynamics.model, dynamics.scaling, dynamics.layout, dynamics.comm
    A, E = model.A, model.E
    positions = _positions(dynamics)
    if positions is None:
        return None
    squares = np.where(positions, abs(A.matrix).sum(axis=1)[:, None] ** 2, 1)

    def to_test(X: Array, adjoint: bool) -> Array:
        """w_v = v and w_q = N⁻* K q, where N⁻* = (N N*)⁻¹ N."""
        if adjoint:
            X = scaling.from_right_side(X, False)
            stiff = -A(A(X * positions / squares, True), True) * positions
            return scaling.to_right_side(stiff + X * ~positions, True)
        X = scaling.from_state(X, False)
        stiff = -A(A(X * positions)) * positions / squares
        return scaling.to_state(stiff + X * ~positions, True)

    def weigh(X: Array, _adjoint: bool) -> Array:
        return dynamics.pencil.E(to_test(X, False), True)

    for part in (positions, ~positions):
        noise = layout.random(2, seed=45) * part
        G = tall.inner(noise, weigh(noise, False), comm)
        if comm.any(abs(G - G.conj().T).max() > _SYMMETRIC * abs(G).max() or np.diag(G).real.min() <= 0):
            return None
    try:
        steady = dynamics.pencil.factor(0.0)
    except Singular:
        return None
    is_complex = A.is_complex or E.is_complex
    operators = (Function(apply, layout, layout, is_complex) for apply in (weigh, to_test))
    return Energy(next(operators), next(operators), dynamics, positions, steady)


def _positions(dynamics: Dynamics) -> Array | None:
    """The mask of q, if half of the equations only say that another state is the rate of theirs."""
    A, E, layout, comm = dynamics.model.A, dynamics.model.E, dynamics.layout, dynamics.comm
    if dynamics.discrete or dynamics.algebraic.index or not isinstance(A, Sparse) or not isinstance(E, Sparse):
        return None
    lone = ((A.matrix != 0).sum(axis=1) == 1) & ((E.matrix != 0).sum(axis=1) == 1)
    positions = (lone & (A.matrix.diagonal(layout.start) == 0) & (E.matrix.diagonal(layout.start) != 0))[:, None]
    if 2 * comm.count(positions) != layout.size:
        return None
    read = A.magnitudes()(positions * 1.0, True) > 0
    return positions if comm.all(np.array_equal(read, ~positions)) else None
