"""A symmetric structure, projected on mode shapes. Everything here is collective.

With q = Φ x₁ and q' = Φ S x₂, where S scales each shape to unit mass, the small system keeps the second-order form,
and so its stability. Its states are in units of the root of their energy.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrbal._backends.operators import Dense, Function, Operator, Sparse
from lrbal._base import Array, InputError
from lrbal._model.algebraic import CANCELLED
from lrbal._model.geometry import Geometry
from lrbal._model.record import Model
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._structures.mode_shapes import Shapes
from lrbal._structures.second_order import Vibratory


class OnShapes:
    """A step of a `Condensation`. The shapes have a row for each of the structure's degrees of freedom."""

    def __init__(self, model: Vibratory, shapes: Shapes, held: Array) -> None:
        """`held` marks the states that are on a boundary."""
        self._model, self._structure, self._shapes, self._comm = model, model.structure, shapes, model.comm
        self._size = len(shapes.masses)
        self._layout = Layout.even(2 * self._size, model.comm)
        massive = shapes.masses > 0
        self._scales = np.where(massive, shapes.masses, shapes.masses[massive].min(initial=1.0))[:, None] ** -0.5
        self._usual = self._structure.usual_places.map(lambda mask: mask & ~held)
        self._inner = 1.0 - self._structure.positions(1.0 * held[:, None], True)
        self._E = np.diag(np.r_[np.ones(self._size), massive])
        self._A = self._small_dynamics()
        self._drivers = each_side(self._small_driver)
        self._D: Array | None = None
        self._velocities = self._drivers.adjoint  # which it reads until it is differentiated
        if self._structure.measure == "acceleration":
            self._differentiate()

    def lift(self, X: Array, adjoint: bool) -> Array:
        structure, whole = self._structure, self._layout.gather(X)
        positions = tall.product(self._shapes.vectors, whole[: self._size])
        velocities = tall.product(self._shapes.vectors, self._scales * whole[self._size :])
        return structure.positions(self._energy(positions) if adjoint else positions) + structure.velocities(velocities)

    def restrict(self, R: Array, adjoint: bool) -> Array:
        return self._projected(R, adjoint)[self._layout.mine]

    def gram(self, M: Operator, adjoint: bool) -> Operator:
        def apply(X: Array, _: bool) -> Array:
            return self.restrict(M(self.lift(X, not adjoint)), adjoint)

        return Function(apply, self._layout, self._layout, False)

    def condensed(self) -> Model:
        return self.small_model(self._comm)

    def small_model(self, comm: Comm) -> Model:
        """Spread over the given ranks. Where the structure has no B or C, a root of B B* or C* C stands there."""
        layout = Layout.even(2 * self._size, comm)
        A, E = (Sparse(sp.csr_array(M[layout.mine]), layout, layout) for M in (self._A, self._E))
        B, C_adjoint = self._drivers.map(lambda M: Dense(M[layout.mine], layout))
        small = Model(A, E, B, C_adjoint, self._D, None, Geometry(layout), from_petsc=self._model.from_petsc)
        if comm is self._comm:
            small = replace(small, given_coords=self._model.reader_coords())
        if self._structure.measure == "acceleration":
            rates = Sparse(sp.csr_array(self._A.T[layout.mine]), layout, layout)
            small = replace(small, point_sensors=rates, velocities=Dense(self._velocities[layout.mine], layout))
        return small.shifted(self._structure.shift) if self._structure.shift else small

    def flexibility_from(self, first: int) -> float:
        """A bound on the static gain of any mode that the shapes from `first` on stand for."""
        size = self._size
        B, C_adjoint = self._drivers
        forces = (B[size:] / self._scales)[first:]
        readings = (C_adjoint[:size] + C_adjoint[size:] / self._scales)[first:]  # one of the two is zero
        return float(np.linalg.norm(forces, 2) * np.linalg.norm(readings, 2))

    def amplitudes(self, modes: Array) -> Array:
        """A column of the small system's states for each of these shapes, as a displacement and as a velocity."""
        return (self._layout.indices()[:, None] % self._size == modes).astype(float)

    def shares(self, modes: Pair[Array]) -> Array:
        """Shapes × modes: how much of each vibration, which is 1, the first 1, 2, … balanced modes hold."""
        direct, adjoint = modes.map(self._layout.gather)
        each = (direct * (self._E @ adjoint).conj()).real
        return np.cumsum(each[: self._size] + each[self._size :], axis=1) / 2

    def _energy(self, X: Array) -> Array:
        structure, X = self._structure, X * self._inner
        return (structure.K(X) + self._shapes.shift * structure.M(X)) * self._inner

    def _projected(self, R: Array, adjoint: bool) -> Array:
        """The whole of a right-hand side of the small system, on every rank."""
        structure, vectors = self._structure, self._shapes.vectors
        positions, velocities = structure.positions(R, True), structure.velocities(R, True)
        upper = tall.inner(vectors, positions if adjoint else self._energy(positions), self._comm)
        return np.vstack([upper, self._scales * tall.inner(vectors, velocities, self._comm)])

    def _small_dynamics(self) -> Array:
        structure, shapes, scales = self._structure, self._shapes, self._scales[:, 0]
        if structure.damping_ratio is not None:
            damping = np.diag(2 * structure.damping_ratio * np.sqrt(abs(shapes.stiffnesses) * shapes.masses))
        elif structure.rayleigh is not None:
            alpha, beta = structure.rayleigh
            damping = np.diag(alpha * shapes.masses + beta * shapes.stiffnesses)
        else:
            damping = tall.inner(shapes.vectors, structure.D(shapes.vectors), self._comm)
            largest = abs(damping).max()
            damping = self._without_rounding(self._without_rounding(damping, largest).T, largest).T
        lower = [-np.diag(scales * shapes.stiffnesses), -self._scales * damping * scales]
        return np.block([[np.zeros_like(damping), np.diag(scales)], lower])

    def _without_rounding(self, rows: Array, largest: Array) -> Array:
        """On a shape without mass, even rounding would change which derivatives the equations have."""
        return np.where((self._shapes.masses[:, None] == 0) & (abs(rows) <= CANCELLED * largest), 0, rows)

    def _small_driver(self, adjoint: bool) -> Array:
        structure, driver = self._structure, self._model.drivers[adjoint]
        if driver is not None:
            shapes, size = self._shapes.vectors, self._size
            rows = np.zeros((2 * size, driver.columns.size))
            if adjoint:  # forces act on q' alone
                rows[:size] = driver.columns.gather(driver(structure.positions(shapes), True)).T
            on_rates = driver.columns.gather(driver(structure.velocities(shapes), True)).T
            rows[size:] = self._scales * self._without_rounding(on_rates, abs(on_rates).max(axis=0))
            return rows
        on_velocities = not adjoint or structure.measure != "displacement"
        half = structure.velocities if on_velocities else structure.positions
        shapes = self._shapes.vectors * half(1.0 * self._usual.opposite(adjoint)[:, None], True)
        gram = tall.inner(shapes, shapes, self._comm)
        root = self._comm.decide(lambda: tall.hermitian_root(gram))
        return np.vstack([0 * root, self._scales * root] if on_velocities else [root, 0 * root])

    def _differentiate(self) -> None:
        """From outputs that read velocities to their rates."""
        if not self._shapes.masses.all():
            raise InputError(
                "degrees of freedom without mass have no bounded acceleration; condense them, give them a mass, or "
                "measure the velocity."
            )
        B, C_adjoint = self._drivers
        self._drivers = Pair(B, self._A.T @ C_adjoint)
        if None not in self._model.drivers:
            self._D = C_adjoint.T @ B
