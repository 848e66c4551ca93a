"""The constant terms of the Lyapunov equations, and what "everywhere" means for them. All is collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._backends.iterative import definite_sign
from lrbal._backends.operators import Dense, Diagonal, Function, Map, Operator, Sparse, scaled
from lrbal._backends.pencil import Pencil
from lrbal._base import Array, InputError
from lrbal._model.record import Model
from lrbal._model.scaling import Scaling
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout

# Each step of ADI solves for every column. With more than this, the matrix-free method takes fewer solves.
_MOST_NARROW_COLUMNS = 40
_OVERSAMPLING = 8  # further random columns, which show that a rank is no higher
_NO_RANK = 1e-12  # of the largest eigenvalue, with a unit diagonal: what is only rounding
_ROOT_DEGREE = 24  # of the polynomial for a square root, on a spectrum that spans up to two decades
_LEAST_MASS = 0.12  # of its diagonal: what the mass matrix of usual elements stays above
_POWER_STEPS, _ABOVE_THE_ESTIMATE = 12, 1.5  # for the largest eigenvalue of an operator, which it must cover


@dataclass(frozen=True)
class Forcing:
    """B B* or C* C as the map `gram`, and its root B or C* where that is known.

    `rough_root` stands in for an unknown root: closely for white noise, and else only in the sizes of its rows.
    """

    gram: Map
    root: Operator | None = None
    rough_root: Operator | None = None

    @classmethod
    def from_root(cls, root: Operator) -> "Forcing":
        return cls(lambda X: root(root(X, True)), root)

    @classmethod
    def from_gram(cls, M: Operator) -> "Forcing":
        if not isinstance(M, Diagonal):
            return cls(M, rough_root=Diagonal(M.rows, np.sqrt(_diagonal(M))))
        return cls(M, M if M.values is None else Diagonal(M.rows, np.sqrt(M.values)))

    @classmethod
    def narrowed(cls, M: Operator) -> "Forcing":
        """The same, with a few columns for a root if M has entries and a low rank (Nyström)."""
        if not isinstance(M, Sparse):
            return cls.from_gram(M)
        sizes = np.sqrt(_diagonal(M))[:, None]
        units = 1 / np.where(sizes > 0, sizes, np.inf)
        trace, square = M.comm.sum(
            np.array([np.count_nonzero(sizes), np.sum(abs(scaled(M, units, units).matrix.data) ** 2)])
        )
        if trace**2 > (_MOST_NARROW_COLUMNS + 1) * square:  # which bounds the rank from below
            return cls.from_gram(M)
        tests = units * M.rows.random(_MOST_NARROW_COLUMNS + _OVERSAMPLING, seed=67)
        images = M(tests)
        gram = tall.inner(tests, images, M.comm)
        squares, V = M.comm.decide(lambda: np.linalg.eigh(gram))
        felt = squares > _NO_RANK * squares[-1]
        if felt.sum() > _MOST_NARROW_COLUMNS or not felt.any():
            return cls.from_gram(M)
        return cls.from_root(Dense(tall.product(images, V[:, felt] / np.sqrt(squares[felt])), M.rows))

    def times(self, factor: float) -> "Forcing":
        root = self.root
        if factor == 1:
            return self
        if isinstance(root, Diagonal):
            return Forcing.from_gram(Diagonal(root.rows, factor * root.row_sums() ** 2))
        if root is None:
            rough = self.rough_root and scaled(
                self.rough_root, np.full((self.rough_root.rows.local, 1), factor**0.5), None
            )
            if isinstance(self.gram, Sparse):
                return Forcing(self.gram.with_entries(factor * self.gram.matrix.data), rough_root=rough)
            return Forcing(lambda X: factor * self.gram(X), rough_root=rough)

        def apply(X: Array, adjoint: bool) -> Array:
            return factor**0.5 * root(X, adjoint)

        return Forcing.from_root(Function(apply, root.rows, root.columns, root.is_complex))

    def in_units(self, scaling: Scaling, adjoint: bool) -> "Forcing":
        if scaling.factors is None:
            return self
        if self.root is not None:
            return Forcing.from_root(scaling.driver(self.root, adjoint))
        factors = scaling.factors.opposite(adjoint)
        rough = self.rough_root and scaling.driver(self.rough_root, adjoint)
        if isinstance(self.gram, Sparse):
            return Forcing(scaled(self.gram, factors, factors), rough_root=rough)
        return Forcing(lambda X: factors * self.gram(factors * X), rough_root=rough)

    def projected(self, X: Array, comm: Comm) -> Array:
        """X* B B* X, or X* C* C X."""
        if self.root is None:
            return tall.inner(X, self.gram(X), comm)
        rows = self.root(X, True)
        return tall.inner(rows, rows, comm)

    def lengths(self, X: Array, comm: Comm) -> Array:
        """‖B* x‖, or ‖C x‖, for each column x."""
        if self.root is not None:
            return tall.column_norms(self.root(X, True), comm)
        return np.sqrt(abs(comm.sum(tall.column_products(X, self.gram(X)))))

    def noise(self, count: int, seed: int, dtype: np.dtype) -> Array:
        """Random columns whose covariance is about B B*, or C* C."""
        root = self.root or self.rough_root
        assert root is not None
        return root(root.columns.random(count, seed, dtype))

    def floor(self) -> Array | None:
        """A diagonal root that `noise` is no weaker than in any direction, if one is known."""
        root, M = self.root or self.rough_root, self.gram
        if isinstance(root, Diagonal):
            return root.row_sums()
        if not isinstance(M, Sparse):
            return None
        diagonal = _diagonal(M)
        lowered = M.plus(1, Diagonal(M.rows, np.where(diagonal > 0, -_LEAST_MASS * diagonal, 1)))
        return np.sqrt(_LEAST_MASS * diagonal) if definite_sign(lowered) == 1 else None

    @property
    def narrow(self) -> bool:
        """Whether it has few enough columns for low-rank ADI."""
        if self.root is None or isinstance(self.root, Diagonal):
            return False
        return self.root.columns.size <= _MOST_NARROW_COLUMNS

    def columns(self, layout: Layout) -> Array:
        """A dense root."""
        if self.root is not None and (self.narrow or self.root.columns.size <= layout.size):
            return self.root.dense()
        G = layout.collect(self.gram(layout.unit_columns(np.arange(layout.size))))
        return layout.scatter(layout.comm.on_root(lambda: tall.hermitian_root(G)))


def _diagonal(M: Operator) -> Array:
    """Of a positive semidefinite matrix. Without entries, its mean stands for it."""
    if isinstance(M, Sparse):
        return abs(M.matrix.diagonal(M.rows.start))
    noise = M.rows.random(1, seed=32)
    return np.full(M.rows.local, abs(tall.inner(noise, M(noise), M.comm).item()) / M.rows.size)


def approximate_root(M: Operator) -> Operator:
    """R with R R* = M to about three digits for a mass matrix, from a polynomial in M with a unit diagonal."""
    sizes = np.sqrt(_diagonal(M))[:, None]
    if isinstance(M, Sparse) and M.is_diagonal:
        return Diagonal(M.rows, sizes[:, 0])
    inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    unit = scaled(M, inverse, inverse)
    x = M.rows.random(1, seed=52)
    for _ in range(_POWER_STEPS):
        x = unit(x / (tall.norm(x, M.comm) or 1))
    largest = _ABOVE_THE_ESTIMATE * (tall.norm(x, M.comm) or 1)
    if isinstance(unit, Sparse):
        largest = M.comm.max(unit.row_sums().max(initial=0)) or 1
    coefficients = np.polynomial.Chebyshev.interpolate(np.sqrt, _ROOT_DEGREE, (0, largest)).coef

    def polynomial(X: Array) -> Array:
        """By Clenshaw's recurrence."""
        following = after = np.zeros_like(X)
        for coefficient in coefficients[:0:-1]:
            following, after = coefficient * X + 4 / largest * unit(following) - 2 * following - after, following
        return coefficients[0] * X + 2 / largest * unit(following) - following - after

    def apply(X: Array, adjoint: bool) -> Array:
        return polynomial(sizes * X) if adjoint else sizes * polynomial(X)

    return Function(apply, M.rows, M.rows, M.is_complex)


class Ports:
    """The model's own inputs and outputs, and those at every state, which take the weights M into account."""

    def __init__(self, model: Model, pencil: Pencil, everywhere: Pair[Array]) -> None:
        self._model, self._pencil = model, pencil
        self._plain = everywhere.map(
            lambda mask: Diagonal(model.states, None if model.comm.all(mask.all()) else 1.0 * mask)
        )

    @cached_property
    def forcings(self) -> Pair[Forcing]:
        """B B* and C* C."""
        B, C_adjoint = self._model.drivers
        return Pair(
            self._white_noise() if B is None else Forcing.from_root(B),
            self._norm() if C_adjoint is None else Forcing.from_root(C_adjoint),
        )

    @cached_property
    def point_readers(self) -> Pair[Operator]:
        """C* of a sensor at every state, which reads a value, and B of an actuator there, a delta function."""
        states, E = self._model.states, self._model.E
        identity = Diagonal(states)
        if self._model.geometry.weights is None:
            return Pair(self._model.point_sensors or identity, identity)

        weighted = (_diagonal(E) > 0)[:, None] if self._weights_are_E else None

        def delta(X: Array, adjoint: bool) -> Array:
            if weighted is not None:
                return X * weighted
            return self._inverse_weights(E(X, True)) if adjoint else E(self._inverse_weights(X))

        return Pair(identity, Function(delta, states, states, self._model.dtype.kind == "c"))

    @property
    def weighs_points(self) -> bool:
        """Whether an actuator at a state is other than a unit column of B."""
        return self._model.geometry.weights is not None and not self._weights_are_E

    def _norm(self) -> Forcing:
        return Forcing.from_gram(self._model.geometry.weights or self._plain.adjoint)

    def _white_noise(self) -> Forcing:
        """E M⁻¹ E*, or the identity without weights."""
        E = self._model.E
        if self._model.geometry.weights is None:
            return Forcing.from_gram(self._plain.direct)
        if self._weights_are_E:
            return Forcing(E, rough_root=approximate_root(E))
        if isinstance(self._inverse_weights, Diagonal) and isinstance(E, Diagonal):
            return Forcing.from_gram(self._inverse_weights)
        weights_root = approximate_root(self._model.geometry.weights)

        def root(X: Array, adjoint: bool) -> Array:
            if adjoint:
                return weights_root(self._inverse_weights(E(X, True)), True)
            return E(self._inverse_weights(weights_root(X)))

        rough = Function(root, E.rows, E.rows, self._model.dtype.kind == "c")
        return Forcing(lambda X: E(self._inverse_weights(E(X, True))), rough_root=rough)

    @cached_property
    def _weights_are_E(self) -> bool:
        """As a mass matrix, whose inverse then cancels."""
        M, E = self._model.geometry.weights, self._model.E
        if not isinstance(M, Sparse) or not isinstance(E, Sparse) or M.is_diagonal:
            return False
        return M.comm.all(not (M.matrix != E.matrix).nnz)

    @cached_property
    def _inverse_weights(self) -> Operator:
        """M⁻¹ on the states that have a weight, and zero on the others."""
        M = self._model.geometry.weights
        assert M is not None
        if isinstance(M, Diagonal) and M.values is not None:
            return Diagonal(M.rows, np.divide(1, M.values, out=np.zeros_like(M.values), where=M.values > 0))
        weighted = np.ones(M.rows.local, bool)
        if isinstance(M, Sparse):
            weighted = M.row_sums() > 0
            M = Sparse(M.matrix + Diagonal(M.rows, 1.0 - weighted).matrix, M.rows, M.rows)
        try:
            factor = self._pencil.invert(M)
        except Singular:
            raise InputError("the matrix of weights is singular; give a positive definite one.") from None
        return Function(lambda X, _: factor.solve(X * weighted[:, None]), M.rows, M.rows, M.is_complex)
