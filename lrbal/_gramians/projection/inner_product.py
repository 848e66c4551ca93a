"""The inner product x* M y of the projection, which turns adjoint states into states and back. All is collective.

The test vector of a state x is w = E⁻* M x. The projection is stable, and converges steadily, if the system
loses energy in this inner product, as a finite-element model does in that of its mass matrix.
"""

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Factor
from lrbal._backends.operators import Diagonal, Operator, Sparse, assembled
from lrbal._base import Array
from lrbal._gramians.projection.mechanical import mechanical_energy
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._model.scaling import balancing_weights
from lrbal._model.zeros import without_prescribed
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm

# ‖Z‖ ‖L‖ over the least that any units give it. Beyond this, rounding would blur the smaller HSVs.
_IMBALANCE = 100.0
# With inputs and outputs everywhere the HSVs fall slowly, so more can be borne. Other weights would be a loss there:
# they are as rough as the noise that they come from, and diffusion does not lose energy in a rough norm.
_WIDE_IMBALANCE = 1e4
_TRACE = 1e-8  # of the variance of the stable modes
_SAME = 1e-10  # a relative difference that is only rounding


def diagonal_for(dynamics: Dynamics, forcings: Pair[Forcing], variances: Pair[Array]) -> Array | None:
    """The diagonal of M, or None if E serves. `variances` are the diagonals of P and E* Q E."""
    comm, E = dynamics.comm, dynamics.pencil.E
    differential = dynamics.algebraic.differential[:, 0]
    p, q = (variance * differential for variance in variances)
    if unstable := dynamics.unstable:  # states that only these modes hold would get their weights from rounding
        p, q = _with_a_trace(p, unstable.bases.direct, comm), _with_a_trace(q, unstable.images.adjoint, comm)
    weights = _weights(dynamics, differential)
    if weights is not None or _is_an_energy(dynamics):
        sizes = weights if weights is not None else abs(E.matrix.diagonal(dynamics.layout.start))
        sizes = np.where(differential, sizes, 1)
        direct, adjoint, least = comm.sum(np.array([p @ sizes, q @ (1 / sizes), np.sqrt(p) @ np.sqrt(q)]))
        allowed = _IMBALANCE if any(forcing.narrow for forcing in forcings) else _WIDE_IMBALANCE
        if np.sqrt(direct * adjoint) <= allowed * least:
            return weights
    return balancing_weights(Pair(p, q), comm) * differential


def _with_a_trace(variances: Array, modes: Array, comm: Comm) -> Array:
    squares = tall.row_squares(modes)
    return variances + _TRACE * comm.sum(variances.sum()) / comm.sum(squares.sum()) * squares


def _weights(dynamics: Dynamics, differential: Array) -> Array | None:
    """The user's, where E is diagonal and so says nothing of the mesh."""
    weights, comm = dynamics.model.geometry.weights, dynamics.comm
    if not isinstance(weights, Sparse) or not _is_diagonal(dynamics.pencil.E) or dynamics.pencil.hermitian:
        return None
    diagonal = abs(weights.matrix.diagonal(dynamics.layout.start))[:, None]
    diagonal = dynamics.scaling.from_state(dynamics.scaling.from_state(diagonal, False), False)[:, 0] * differential
    if not comm.all(diagonal[differential].all()):
        return None
    ratios = diagonal[differential] / abs(dynamics.pencil.E.matrix.diagonal(dynamics.layout.start))[differential]
    same_as_E = comm.max(ratios.max(initial=0.0)) <= (1 + _SAME) * comm.min(ratios.min(initial=np.inf))
    return None if same_as_E and _is_an_energy(dynamics) else diagonal


def _is_diagonal(E: Operator) -> bool:
    return isinstance(E, Sparse) and E.is_diagonal


def _mass(dynamics: Dynamics) -> Operator:
    return without_prescribed(dynamics.pencil.A, dynamics.pencil.E)


def _is_an_energy(dynamics: Dynamics) -> bool:
    """Whether E is Hermitian with a positive diagonal, and both sides meet the same constraints."""
    E, algebraic, comm = _mass(dynamics), dynamics.algebraic, dynamics.comm
    if not isinstance(E, Sparse) or not E.is_hermitian:
        return False
    diagonal = E.matrix.diagonal(dynamics.layout.start).real
    if not comm.all(np.all(diagonal[~algebraic.equations.direct[:, 0]] > 0)):
        return False
    if algebraic.index < 2:
        return True
    R = E(dynamics.layout.random(1, seed=33))
    direct, adjoint = algebraic.project(R), algebraic.project(R, True)
    return tall.norm((direct - adjoint) * algebraic.differential, comm) <= _SAME * tall.norm(direct, comm)


def _is_algebraic(dynamics: Dynamics, forcing: Forcing, adjoint: bool) -> bool:
    """Whether it enters an algebraic equation."""
    forced = forcing.gram(dynamics.layout.random(1, seed=38))
    return dynamics.comm.any((forced * dynamics.algebraic.equations[adjoint]).any())


class InnerProduct:
    """With the energy of a structure for M; else with the given diagonal, or with E."""

    def __init__(self, dynamics: Dynamics, forcings: Pair[Forcing], diagonal: Array | None) -> None:
        self._energy = mechanical_energy(dynamics)
        diagonal = None if self._energy else diagonal
        self._dynamics, self.diagonal = dynamics, diagonal
        layout, E, index = dynamics.layout, dynamics.pencil.E, dynamics.algebraic.index
        self.weigh: Operator = _mass(dynamics) if diagonal is None else Diagonal(layout, diagonal)
        self.forces_constraints = bool(index) and any(
            each_side(lambda side: _is_algebraic(dynamics, forcings[side], side))
        )
        # The pressures of a flow cost solves, and matter only to what reads them. They are then left out.
        self._bare = (
            index == 2 and not dynamics.algebraic.has_explicit and diagonal is None and not self.forces_constraints
        )
        # E⁻* M, where that needs no solve, so that test vectors need not be stored.
        self.to_test: Operator | None = None
        if self._energy:
            self.weigh, self.to_test = self._energy.weigh, self._energy.to_test
        elif self._bare or (not index and diagonal is None):
            self.to_test = Diagonal(layout)
        elif not index and diagonal is not None and _is_diagonal(E):
            self.to_test = Diagonal(layout, diagonal / E.matrix.diagonal(layout.start).conj())
        if diagonal is not None:
            self._inverse = Diagonal(layout, np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0))
        self._constraints = self._factored_constraints() if index == 2 and diagonal is not None else None

    def close(self) -> None:
        for held in (self._constraints, self._energy):
            if held is not None:
                held.close()

    def test_vectors(self, X: Array) -> Array:
        if self.to_test is not None:
            return self.to_test(X)
        return self._dynamics.algebraic.state(self.weigh(X), True)

    def states(self, W: Array) -> Array:
        """The states whose test vectors are the adjoint states W, but for their algebraic parts. May be W itself."""
        if self._energy:
            return self._energy.states(W)
        pencil = self._dynamics.pencil
        if self.diagonal is None:
            return W if self.weigh is pencil.E else W * self._dynamics.algebraic.differential
        X = self._inverse(pencil.E(W, True))
        if self._constraints is None:
            return X
        violation = pencil.A(X) * self._dynamics.algebraic.joint_constraints
        return X - self._inverse(pencil.A(self._constraints.solve(violation), True))

    def completed(self, X: Array) -> Array:
        """With the algebraic states that belong to the others, and free of rounding across the constraints."""
        algebraic = self._dynamics.algebraic
        if not algebraic.index:
            return X
        R = self._dynamics.pencil.E(X)
        return algebraic.differential_state(R) if self._bare else algebraic.state(R)

    def whole(self, X: Array, adjoint: bool) -> Array:
        """A combination of the basis, or of its test vectors, with all its algebraic states."""
        return self._dynamics.algebraic.state(self._dynamics.pencil.E(X, adjoint), adjoint) if self._bare else X

    def _factored_constraints(self) -> Factor:
        """G M⁻¹ G* for the constraints G x = 0, filled up with the identity."""
        pencil, layout = self._dynamics.pencil, self._dynamics.layout
        is_constraint = self._dynamics.algebraic.joint_constraints
        G = sp.coo_array(pencil.A.matrix.multiply(is_constraint))
        shape = (layout.size, layout.size)
        own_columns = assembled(sp.coo_array((G.data.conj(), (G.col, G.row + layout.start)), shape), layout).matrix
        products = sp.coo_array(own_columns.conj().T @ own_columns.multiply(self._inverse.row_sums()[:, None]))
        padding = Diagonal(layout, 1.0 - is_constraint[:, 0]).matrix
        return pencil.invert(Sparse(assembled(products, layout).matrix + padding, layout, layout))
