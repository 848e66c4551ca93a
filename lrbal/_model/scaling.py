"""Units for the equations and the states in which norms mean something. Everything here is collective.

With diagonal r and c, the methods work on the pencil (r A c, r E c). The factors are powers of two, so they
round nothing. A model that is well scaled as it stands is left alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from lrbal._backends.factor import Factor, Singular
from lrbal._backends.multigrid import Unscaled
from lrbal._backends.operators import Diagonal, Operator, Sparse, scaled
from lrbal._backends.pencil import Pencil, ShiftedSolve
from lrbal._base import Array
from lrbal._model.links import row_sizes
from lrbal._model.record import Model
from lrbal._model.zeros import prescribed, without_prescribed
from lrbal._pair import Pair
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm

_SWEEPS = 12  # each halves the logarithm of what is left to equilibrate
_SAMPLES = 4  # random columns that give the size of an operator's rows to within a small factor
_HARMLESS_SPREAD = 2.0**8  # of the factors; less than this is not worth a copy of the matrices
# A state is in odd units if it drives the others this much more or less than they drive it, directly.
_ODD_COUPLING = 16
_ODD_RESPONSE = 1e4  # the same in the steady response, where a flow may amplify by 1e3 in good units
_BALANCED, _ROUNDS = 8, 5  # a ratio that is good enough, and how many rounds may be spent on reaching it
_IDLE = 1e-16  # of the largest product of variances: what a state gets that one side does not reach
_ENOUGH = 1e-4  # a residual for solves that only show the sizes of the states
_OFFSETS = (0, 1e-6, 1e-2)  # from the steady state, in typical rates, for a pencil that is singular there


@dataclass(frozen=True)
class Scaling:
    """x = c x̃ on the direct side and z = r z̃ on the adjoint one. `factors` is (c, r), as columns, or None."""

    factors: Pair[Array] | None = None

    def from_state(self, X: Array, adjoint: bool) -> Array:
        """A scaled state in the user's units."""
        return X if self.factors is None else X * self.factors[adjoint]

    def to_state(self, X: Array, adjoint: bool) -> Array:
        return X if self.factors is None else X / self.factors[adjoint]

    def from_right_side(self, R: Array, adjoint: bool) -> Array:
        return self.to_state(R, not adjoint)

    def to_right_side(self, R: Array, adjoint: bool) -> Array:
        return self.from_state(R, not adjoint)

    def restore(self, X: Array, adjoint: bool) -> None:
        """`from_state` in place."""
        if self.factors is not None:
            X *= self.factors[adjoint]

    def driver(self, B: Operator, adjoint: bool) -> Operator:
        """B, or C* for the adjoint side, in the scaled units."""
        return B if self.factors is None else scaled(B, self.factors.opposite(adjoint), None)

    def pencil(self, model: Model, backend: str, budget: float | None, tolerant: bool) -> Pencil:
        unscaled = None
        if self.factors is not None:
            c, r = self.factors
            if isinstance(model.A, Sparse) and isinstance(model.E, Sparse):
                unscaled = Unscaled(model.A, model.E, self.factors)
            preconditioner = model.preconditioner
            if isinstance(preconditioner, Operator):
                preconditioner = scaled(preconditioner, r, c)
            elif preconditioner is not None:
                preconditioner = self._solve(preconditioner)
            solve = None if model.solve is None else self._solve(model.solve)
            A, E = scaled(model.A, r, c), scaled(model.E, r, c)
            model = replace(model, A=A, E=E, solve=solve, preconditioner=preconditioner)
        return model.pencil(backend, budget, tolerant, unscaled)

    def _solve(self, solve: ShiftedSolve) -> ShiftedSolve:
        def scaled_solve(shift: complex, R: Array, adjoint: bool) -> Array:
            X = np.asarray(solve(shift, self.from_right_side(R, adjoint), adjoint))
            return self.to_state(X.reshape(R.shape), adjoint) if X.size == R.size and len(X) == len(R) else X

        return scaled_solve


class _Sizes:
    """The magnitudes in a matrix, as a map of positive columns. Without entries they are sampled."""

    def __init__(self, M: Operator) -> None:
        self._M = M.magnitudes() if isinstance(M, Sparse) else M

    def __call__(self, weights: Array, adjoint: bool = False) -> Array:
        if isinstance(self._M, Sparse):
            return self._M(weights, adjoint)
        signs = np.sign(self._M.rows.random(4 * _SAMPLES, seed=27))
        return _row_sizes(self._M(weights * signs, adjoint))


class Equilibration:
    """Finds the scaling of one model."""

    def __init__(self, model: Model) -> None:
        self._model, self._comm = model, model.comm
        self._mass = without_prescribed(model.A, model.E)
        self._A, self._E = _Sizes(model.A), _Sizes(self._mass)
        self._ones = np.ones((model.states.local, 1))
        self._equations, self._states = self._E(self._ones) > 0, self._E(self._ones, True) > 0  # the differential ones
        self._symmetric = all(isinstance(M, Sparse) and M.is_hermitian for M in (model.A, model.E))

    def by_entries(self) -> Scaling:
        """Rows and columns of E that sum to about 1 (Ruiz 2001). A Hermitian pencil stays so."""
        c = r = self._ones
        for _ in range(1 if isinstance(self._model.E, Diagonal) else _SWEEPS):
            rows, columns = r * self._E(c), c * self._E(r, True)
            r, c = r / _root(rows), c / _root(columns)
        return self._completed(c, r)

    def by_response(self, first: Scaling, pencil: Pencil) -> Scaling:
        """`first`, or if the states are still in odd units, the scaling that balances S = A⁻¹ E.

        Scaling E leaves a similarity transformation free. Balancing A would settle it only between neighbours,
        but S couples all states of a part, so a few products with it and its adjoint do (Bradley and Murray 2011).
        """
        if self._symmetric:
            return first
        c, r = first.factors or Pair(self._ones, self._ones)
        factor = self._steady_factor(pencil, c, r)
        if factor is None:
            return first
        limit = _BALANCED if self._has_odd_couplings(c, r) else _ODD_RESPONSE
        signs = self._signs()
        similarity = self._ones
        for _ in range(_ROUNDS):
            rows = _row_sizes(factor.solve(pencil.E(similarity * signs))) / similarity
            columns = _row_sizes(pencil.E(factor.solve(signs / similarity, True), True)) * similarity
            ratio = _ratio(rows * self._states, columns)
            if _spread(ratio, self._comm) <= limit**2:
                break
            similarity, limit = similarity * np.sqrt(ratio), _BALANCED
        factor.close()
        if similarity is self._ones:
            return first
        c = c * similarity
        return self._completed(c, _ratio(self._ones, self._E(c)), always=True)

    def _signs(self) -> Array:
        """The same on both sides, so that a symmetric S is seen to be balanced."""
        dtype = self._model.dtype
        noise = self._model.states.random(_SAMPLES // 2 if dtype.kind == "c" else _SAMPLES, seed=28, dtype=dtype)
        return noise / abs(noise)

    def _steady_factor(self, pencil: Pencil, c: Array, r: Array) -> Factor | None:
        discrete = self._model.dt is not None
        for offset in _OFFSETS:
            try:
                return pencil.factor(-1 - offset if discrete else -offset * self._rate(c, r)).within(_ENOUGH)
            except Singular:
                continue
        return None  # later steps say what is wrong with it

    def _has_odd_couplings(self, c: Array, r: Array) -> bool:
        A, E = self._model.A, self._mass
        if not isinstance(A, Sparse) or not isinstance(E, Sparse):
            return False
        if E.is_hermitian and not E.is_diagonal:  # a mass matrix, whose symmetry has settled the units
            return False
        c, r = c * self._states, r * self._equations
        rows = r * self._A(c)
        columns = r * self._E(c * c * self._A(r, True))  # of the states that each equation is for
        return _spread(_ratio(rows, columns), self._comm) > _ODD_COUPLING**2

    def _rate(self, c: Array, r: Array) -> float:
        """The geometric mean of the sizes of the differential rows of A."""
        rows = r * self._equations * self._A(c * self._states)
        return tall.geometric_mean(rows[rows > 0], self._comm)

    def _completed(self, c: Array, r: Array, always: bool = False) -> Scaling:
        """With the algebraic rows and columns of A as large as the others.

        A value that an input sets takes its unit from the equations that it enters, since its own may be a penalty.
        """
        if self._comm.any(not self._equations.all() or not self._states.all()):
            rate = self._rate(c, r)
            is_driven = row_sizes(self._model.B, self._model)[:, None] > 0
            entered = ~(prescribed(self._model.A, self._model.E).direct & is_driven) | self._symmetric
            for _ in range(2 * _SWEEPS):
                rows, columns = r * self._A(c) / rate, c * self._A(r * entered, True) / rate
                r, c = r / _root(rows * ~self._equations), c / _root(columns * ~self._states)
        if not always and max(_spread(c, self._comm), _spread(r, self._comm)) <= _HARMLESS_SPREAD:
            return Scaling()
        c, r = np.exp2(np.round(np.log2(c))), np.exp2(np.round(np.log2(r)))
        return Scaling(Pair(c, c if self._symmetric else r))


def balancing_weights(variances: Pair[Array], comm: Comm) -> Array:
    """Weights of a norm in which each state is as controllable as it is observable, whatever the user's units are.

    `variances` are the diagonals of P and of E* Q E.
    """
    p, q = variances
    floor = np.sqrt(_IDLE * comm.max((p * q).max(initial=0.0))) or 1.0
    with np.errstate(all="ignore"):
        cases = [np.sqrt(q) / np.sqrt(p), floor / p, q / floor]
    return np.select([(p > 0) & (q > 0), p > 0, q > 0], cases, 1.0).clip(1e-100, 1e100)


def _row_sizes(X: Array) -> Array:
    return np.sqrt(tall.row_squares(X) / X.shape[1])[:, None]


def _root(sizes: Array) -> Array:
    return np.sqrt(np.where(sizes > 0, sizes, 1))


def _ratio(above: Array, below: Array) -> Array:
    """1 where either is zero, which says nothing."""
    return np.divide(above, below, out=np.ones_like(above), where=(above > 0) & (below > 0))


def _spread(values: Array, comm: Comm) -> float:
    return float(comm.max(values.max(initial=0.0)) / comm.min(values.min(initial=np.inf)))
